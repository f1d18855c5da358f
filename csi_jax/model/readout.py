"""From a query's neighbours to its position."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from csi_jax.model import linear
from csi_jax.model.familiarity import Familiarity
from csi_jax.model.radius import Radius
from csi_jax.neighbours import inverse_weights, weighted_mean

KERNEL_FORMS = ("mean", "median")
_MEDIAN_STEPS = 16
_MEDIAN_SMOOTHING = 0.25  # of the neighbours' mean distance from the estimate


class Levels(NamedTuple):
    """How gain and delay count in the search."""

    gain: Any  # factors that make their differences comparable with those of the embeddings
    delay: Any
    slack: Any  # how much farther, in squared distance, they may put the nearest point
    alone: Any = 0.0  # 1 where the embedding tells new places apart no better than chance


@dataclasses.dataclass(frozen=True, kw_only=True)
class Readout:
    """How neighbours become an estimate. Static under jit.

    `form` is "inverse" (the paper's weighted mean), "direct" (the embedding is the position), or
    the "mean" or geometric "median" under a kernel with a `width` and a `ridge`. Neighbours are
    found by a vector's first `size` entries, the embedding, and by any `levels`. A kernel form
    interpolates among them by its `detail`: the "embedding", the "channel", or the "sketch" that
    follows the embedding in a model of format 1. It makes one point of a position's samples, so
    that repeats cannot fill its neighbours, unless it `keeps_repeats`: that serves returns to a
    few positions whose channels change from day to day.
    """

    VARYING: ClassVar = ("width", "ridge", "levels", "radius", "familiarity")

    form: str
    neighbours: int
    size: int
    width: Any = 0.0
    ridge: Any = 0.0
    detail: str = "embedding"
    keeps_repeats: bool = False
    levels: Levels | None = None
    radius: Radius | None = None
    familiarity: Familiarity | None = None

    @property
    def of_search(self) -> "Readout":
        """With only what the search depends on, so that one program serves many read-outs."""
        form = KERNEL_FORMS[0] if self.form in KERNEL_FORMS else self.form
        return dataclasses.replace(
            self, form=form, keeps_repeats=False, radius=None, familiarity=None
        )


class Found(NamedTuple):
    """Each query's k neighbours, and how well they fit it."""

    embeddings: Array  # [q, d], of the queries
    distance: Array  # [q, k]
    gram: Array  # [q, k, k], of the offsets from the query to each neighbour, in the detail
    positions: Array  # [q, k, 2 or 3]
    rows: Array  # [q, k]
    closest: Array  # [q]: the distance to the nearest embedding, without levels
    damage: Array  # [q, 2]: how much of the antennas, and of the band, is missing
    excess: Array  # [q]: how much farther the levels put the nearest point, in squared distance
    doubted: Array  # [q]: whether the levels were not taken as measured


def estimate(readout: Readout, found: Found) -> Array:
    """Positions [q, 2 or 3]."""
    if readout.form == "direct":
        return found.embeddings
    count = readout.neighbours
    distance, points = found.distance[:, :count], found.positions[:, :count]
    if readout.form == "inverse":
        return weighted_mean(points, inverse_weights(distance))
    weights = kernel_weights(readout.width, readout.ridge, distance, found.gram[:, :count, :count])
    return (weighted_mean if readout.form == "mean" else geometric_median)(points, weights)


def kernel_weights(width: Any, ridge: Any, distance: Array, gram: Array) -> Array:
    """The neighbours' weights [q, k] in both `KERNEL_FORMS`. Some may be negative."""
    return jax.vmap(_linear_weights, (0, 0, None))(gram, _kernel(distance, width), ridge)


def _kernel(distance: Array, width: Any) -> Array:
    """A Gaussian over inverse square distance, so that an exact match takes all the weight."""
    square = distance**2
    return (
        jnp.exp((square.min(axis=1, keepdims=True) - square) / width)
        * inverse_weights(distance) ** 2
    )


def _linear_weights(gram: Array, weights: Array, ridge: Any) -> Array:
    """Weights [k] under which the neighbours' vectors best average to the query's.

    This is kernel-weighted local linear regression, so it reaches between and past the surveyed
    points. As the ridge grows it becomes the kernel's plain mean.
    """
    gram *= jnp.outer(jnp.sqrt(weights), jnp.sqrt(weights))
    gram = gram / jnp.maximum(jnp.trace(gram), 1e-30) + ridge * jnp.eye(len(gram))
    return jnp.sqrt(weights) * linear.solve(gram, jnp.sqrt(weights))[:, 0]


def geometric_median(points: Array, weights: Array) -> Array:
    """Weiszfeld's iteration, smoothed a little so that it does not stick to a surveyed point.

    A negative weight counts as none.
    """
    weights = jnp.maximum(weights, 0)
    axes = list(jnp.moveaxis(points, -1, 0))  # a CPU is slow along an axis of two or three

    def mean(values: Array, by: Array) -> Array:
        return (values * by).sum(axis=1, keepdims=True) / by.sum(axis=1, keepdims=True)

    def improve(_: Array, centre: list[Array]) -> list[Array]:
        square = functools.reduce(
            jnp.add, [(a - c) ** 2 for a, c in zip(axes, centre, strict=True)]
        )
        smoothing = _MEDIAN_SMOOTHING * mean(jnp.sqrt(square), weights)
        pull = weights * inverse_weights(jnp.sqrt(square + smoothing**2))
        return [mean(axis, pull) for axis in axes]

    start = [mean(axis, weights) for axis in axes]
    return jnp.concatenate(lax.fori_loop(0, _MEDIAN_STEPS, improve, start), axis=1)

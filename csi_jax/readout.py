"""From an embedding to a position and its radius, by way of the nearest surveyed points."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from csi_jax.neighbours import inverse_weights, nearest, weighted_mean

_SPREAD_NEIGHBOURS = 16
_MEDIAN_STEPS = 16


class Index(NamedTuple):
    """The surveyed points: embeddings [n, d], and positions [n, 2 or 3] from the origin."""

    embeddings: Any
    positions: Any


class Found(NamedTuple):
    """Each query's neighbours, nearest first: distances [q, k] and positions [q, k, 2 or 3]."""

    embeddings: Array  # of the queries
    distance: Array
    positions: Array


class Radius(NamedTuple):
    """radius90 = exp(offset + slopes . log(signs + floors)), the signs being those of `doubt`."""

    offset: float
    slopes: tuple[float, ...]
    floors: tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class Readout:
    """How neighbours become an estimate. Static under jit.

    `form` is "inverse" (the paper's weighted mean), "mean" or "median" (under a kernel of the
    given `width`), or "direct" (the embedding is the position).
    """

    form: str
    neighbours: int
    width: float = 0.0
    radius: Radius | None = None


def find(index: Index, embeddings: Array, neighbours: int) -> Found:
    """The neighbours that an estimate and its radius need."""
    count = min(max(neighbours, _SPREAD_NEIGHBOURS), len(index.embeddings))
    distance, rows = nearest(embeddings, index.embeddings, count)
    return Found(embeddings, distance, jnp.asarray(index.positions)[rows])


def estimate(found: Found, form: str, neighbours: int, width: Any) -> Array:
    """Positions [q, 2 or 3]."""
    if form == "direct":
        return found.embeddings
    distance, points = found.distance[:, :neighbours], found.positions[:, :neighbours]
    if form == "inverse":
        return weighted_mean(points, inverse_weights(distance))
    weights = _kernel(distance, width)
    mean = weighted_mean(points, weights)
    return mean if form == "mean" else _geometric_median(points, weights, mean)


def doubt(found: Found, position: Array) -> Array:
    """Two signs [q, 2] of a large error: scattered neighbours, and no close match."""
    distance = found.distance[:, :_SPREAD_NEIGHBOURS]
    gaps = jnp.linalg.norm(found.positions[:, :_SPREAD_NEIGHBOURS] - position[:, None], axis=-1)
    spread = weighted_mean(gaps[..., None], inverse_weights(distance) ** 2)[:, 0]
    return jnp.stack([spread, distance[:, 0]], axis=-1)


def read(readout: Readout, index: Index, embeddings: Array) -> tuple[Array, Array]:
    """Positions [q, 2 or 3] from the origin, and radii [q], which are NaN if not calibrated."""
    found = find(index, embeddings, readout.neighbours)
    position = estimate(found, readout.form, readout.neighbours, readout.width)
    if readout.radius is None:
        return position, jnp.full(position.shape[0], jnp.nan, jnp.float32)
    offset, slopes, floors = (jnp.asarray(part, jnp.float32) for part in readout.radius)
    return position, jnp.exp(offset + (slopes * jnp.log(doubt(found, position) + floors)).sum(1))


def _kernel(distance: Array, width: Any) -> Array:
    """A Gaussian over inverse square distance, so that an exact match takes all the weight."""
    square = distance**2
    return jnp.exp((square[:, :1] - square) / width) * inverse_weights(distance) ** 2


def _geometric_median(points: Array, weights: Array, start: Array) -> Array:
    """Weiszfeld's iteration, smoothed a little so that it does not stick to a surveyed point."""

    def gaps(centre: Array) -> Array:
        return jnp.linalg.norm(points - centre[:, None], axis=-1)

    def improve(_: Array, centre: Array) -> Array:
        gap = gaps(centre)
        smoothing = 0.25 * weighted_mean(gap[..., None], weights)
        return weighted_mean(points, weights * inverse_weights(jnp.hypot(gap, smoothing)))

    return lax.fori_loop(0, _MEDIAN_STEPS, improve, start)

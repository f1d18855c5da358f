"""From an embedding to a position and its radius, by way of the nearest surveyed points."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from csi_jax.model.index import Index
from csi_jax.neighbours import inverse_weights, nearest, weighted_mean

KERNEL_FORMS = ("mean", "median")
_SPREAD_NEIGHBOURS = 16
_MEDIAN_STEPS = 16
_MEDIAN_SMOOTHING = 0.25  # of the neighbours' mean distance from the estimate


class Found(NamedTuple):
    """Each query's k neighbours, nearest first."""

    embeddings: Array  # [q, d], of the queries
    distance: Array  # [q, k]
    offsets: Array  # [q, k, d], from the query's embedding and detail to each neighbour's
    positions: Array  # [q, k, 2 or 3]


class Radius(NamedTuple):
    """radius90 = exp(offset + slopes . log(signs + floors)), the signs being those of `doubt`."""

    offset: float
    slopes: tuple[float, ...]
    floors: tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class Readout:
    """How neighbours become an estimate. Static under jit.

    `form` is "inverse" (the paper's weighted mean), "direct" (the embedding is the position), or
    the "mean" or geometric "median" under a kernel with a `width` and a `ridge`. Neighbours are
    found by a vector's first `size` entries, the embedding. With `detail`, a kernel form
    interpolates among them by the remaining entries.
    """

    form: str
    neighbours: int
    size: int
    width: Any = 0.0
    ridge: Any = 0.0
    detail: bool = False
    radius: Radius | None = None

    def used(self, vectors: Any) -> Any:
        """The part of the vectors [n, d] that this read-out looks at."""
        return vectors if self.detail else vectors[:, : self.size]


def find(readout: Readout, index: Index, embeddings: Array) -> Found:
    """The neighbours that an estimate and its radius need."""
    count = min(max(readout.neighbours, _SPREAD_NEIGHBOURS), len(index.embeddings))
    references, positions = map(jnp.asarray, index)
    distance, rows = nearest(embeddings[:, : readout.size], references[:, : readout.size], count)
    offsets = references[rows] - embeddings[:, None, : references.shape[1]]
    return Found(
        embeddings=embeddings, distance=distance, offsets=offsets, positions=positions[rows]
    )


def estimate(readout: Readout, found: Found) -> Array:
    """Positions [q, 2 or 3]."""
    if readout.form == "direct":
        return found.embeddings
    distance = found.distance[:, : readout.neighbours]
    offsets = found.offsets[:, : readout.neighbours]
    points = found.positions[:, : readout.neighbours]
    if readout.form == "inverse":
        return weighted_mean(points, inverse_weights(distance))
    offsets = offsets[..., readout.size :] if readout.detail else offsets[..., : readout.size]
    kernel = _kernel(distance, readout.width)
    weights = jax.vmap(_linear_weights, (0, 0, None))(offsets, kernel, readout.ridge)
    if readout.form == "median":
        return _geometric_median(points, jnp.maximum(weights, 0))
    return weighted_mean(points, weights)


def doubt(found: Found, position: Array) -> Array:
    """Two signs [q, 2] of a large error: scattered neighbours, and no close match."""
    distance = found.distance[:, :_SPREAD_NEIGHBOURS]
    gaps = jnp.linalg.norm(found.positions[:, :_SPREAD_NEIGHBOURS] - position[:, None], axis=-1)
    spread = weighted_mean(gaps[..., None], inverse_weights(distance) ** 2)[:, 0]
    return jnp.stack([spread, distance[:, 0]], axis=-1)


def read(readout: Readout, index: Index, embeddings: Array) -> tuple[Array, Array]:
    """Positions [q, 2 or 3] from the origin, and radii [q], which are NaN if not calibrated."""
    found = find(readout, index, embeddings)
    position = estimate(readout, found)
    if readout.radius is None:
        return position, jnp.full(position.shape[0], jnp.nan, jnp.float32)
    offset, slopes, floors = (jnp.asarray(part, jnp.float32) for part in readout.radius)
    return position, jnp.exp(offset + (slopes * jnp.log(doubt(found, position) + floors)).sum(1))


def _kernel(distance: Array, width: Any) -> Array:
    """A Gaussian over inverse square distance, so that an exact match takes all the weight."""
    square = distance**2
    return jnp.exp((square[:, :1] - square) / width) * inverse_weights(distance) ** 2


def _linear_weights(offsets: Array, weights: Array, ridge: Any) -> Array:
    """Weights [k] under which the neighbours' vectors best average to the query's.

    This is kernel-weighted local linear regression, so it reaches between and past the surveyed
    points. As the ridge grows it becomes the kernel's plain mean.
    """
    scaled = offsets * jnp.sqrt(weights)[:, None]
    gram = jnp.matmul(scaled, scaled.T, precision="highest")
    gram = gram / jnp.maximum(jnp.trace(gram), 1e-30) + ridge * jnp.eye(len(gram))

    # Elimination by hand: an exported model should not depend on each platform's LAPACK.
    def eliminate(at: Array, system: Array) -> Array:
        row = system[at] / system[at, at]
        return (system - system[:, at, None] * row).at[at].set(row)

    system = jnp.column_stack([gram, jnp.sqrt(weights)])
    return jnp.sqrt(weights) * lax.fori_loop(0, len(gram), eliminate, system)[:, -1]


def _geometric_median(points: Array, weights: Array) -> Array:
    """Weiszfeld's iteration, smoothed a little so that it does not stick to a surveyed point."""

    def gaps(centre: Array) -> Array:
        return jnp.linalg.norm(points - centre[:, None], axis=-1)

    def improve(_: Array, centre: Array) -> Array:
        gap = gaps(centre)
        smoothing = _MEDIAN_SMOOTHING * weighted_mean(gap[..., None], weights)
        return weighted_mean(points, weights * inverse_weights(jnp.hypot(gap, smoothing)))

    return lax.fori_loop(0, _MEDIAN_STEPS, improve, weighted_mean(points, weights))

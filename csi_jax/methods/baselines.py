"""The paper's untrained methods, and their search. `csi_jax.baselines` is the public face.

Each similarity is a falling function of the Euclidean distance between two feature vectors, so
one exact neighbour search serves all three.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from csi_jax._batching import call_on_csi
from csi_jax.errors import InputError
from csi_jax.features import unit_covariance, unit_power
from csi_jax.neighbours import nearest, weighted_mean
from csi_jax.survey import stream
from csi_jax.survey.survey import Survey, labelled_rows, positions_of

_QUERY_BYTES, _REFERENCE_BYTES = 1 << 28, 1 << 27


class Baseline(NamedTuple):
    """An untrained method."""

    name: str
    feature: Callable[[Array], Array]
    similarity: Callable[[Array], Array]  # of the features' distance


class Block(NamedTuple):
    """The features of some usable samples."""

    rows: np.ndarray
    features: np.ndarray


@jax.jit
def _leading_direction(csi: Array) -> Array:
    h = unit_power(csi)
    covariance = jnp.matmul(h, h.conj().swapaxes(-1, -2), precision="highest")
    _, vectors = jnp.linalg.eigh(covariance)
    return unit_covariance(vectors[..., -1:])


@jax.jit
def _magnitudes(csi: Array) -> Array:
    return abs(csi).reshape(*csi.shape[:-2], -1)


def _cosine(distance: Array) -> Array:
    """Between two unit vectors at this distance."""
    return jnp.maximum(1 - distance**2 / 2, 1e-12)


CMD = Baseline("cmd", jax.jit(unit_covariance), _cosine)
_ALL = (
    CMD,
    Baseline("svd", _leading_direction, lambda distance: _cosine(distance) ** 0.5),
    Baseline("magn", _magnitudes, lambda distance: distance**-2.0),
)


def named(name: str) -> Baseline:
    """The baseline of this name."""
    by_name = {baseline.name: baseline for baseline in _ALL}
    if name not in by_name:
        raise InputError(f"the baseline must be one of {', '.join(by_name)}, not {name!r}")
    return by_name[name]


def estimate(
    baseline: Baseline, train: Survey, test: Survey, neighbours: int, dimensions: int
) -> np.ndarray:
    """Positions [test samples, dimensions]. Both surveys are read in pieces."""
    position, unit = positions_of(train, dimensions), stream.unit(stream.probe(train))
    known = np.isfinite(position).all(axis=1)
    found = np.full((len(test), dimensions), np.nan)
    for queries in blocks(baseline, test, unit):
        best, usable = _Best(queries.features, neighbours), np.zeros(len(train), bool)
        for rows, features in blocks(baseline, train, unit, _REFERENCE_BYTES):
            usable[rows] = True
            best.consider(Block(rows[known[rows]], features[known[rows]]))
        origin = position[labelled_rows(position, usable, baseline.name, neighbours)].mean(axis=0)
        offset = similarity_mean(baseline, best.distance, position[best.rows] - origin)
        found[queries.rows] = origin + np.asarray(offset)
    return found


@functools.partial(jax.jit, static_argnums=0)
def similarity_mean(baseline: Baseline, distance: Array, points: ArrayLike) -> Array:
    """The mean of points [q, k, d] weighted by similarity; exact matches take all the weight."""
    weights = baseline.similarity(distance)
    exact = jnp.isinf(weights)
    weights = jnp.where(exact.any(axis=1, keepdims=True), exact, weights)
    return weighted_mean(jnp.asarray(points), weights)


def blocks(
    baseline: Baseline, survey: Survey, unit: float = 1.0, size: int = _QUERY_BYTES
) -> Iterator[Block]:
    """The features of the usable samples, about `size` bytes at a time."""
    rows, parts, held = [], [], 0
    for chunk in stream.chunks(survey, baseline.name):
        rows.append(chunk.rows.start + np.flatnonzero(chunk.usable))
        parts.append(call_on_csi(baseline.feature, chunk.csi * np.float32(1 / unit))[chunk.usable])
        held += parts[-1].nbytes
        if held >= size or (held and chunk.rows.stop == len(survey)):
            yield Block(np.concatenate(rows), np.concatenate(parts))
            rows, parts, held = [], [], 0


class _Best:
    """Each query's nearest references among those seen so far."""

    def __init__(self, queries: np.ndarray, count: int) -> None:
        self._queries, self._count = queries, count
        self.distance = np.empty((len(queries), 0), np.float32)
        self.rows = np.empty((len(queries), 0), int)

    def consider(self, block: Block) -> None:
        if len(block.rows) == 0:
            return
        gap, at = nearest(self._queries, block.features, min(self._count, len(block.rows)))
        distance, rows = np.hstack([self.distance, gap]), np.hstack([self.rows, block.rows[at]])
        best = np.argsort(distance, axis=1, kind="stable")[:, : self._count]
        self.distance = np.take_along_axis(distance, best, axis=1)
        self.rows = np.take_along_axis(rows, best, axis=1)

"""The paper's untrained baselines: CMD, SVD and Magn.

Each similarity is a falling function of the Euclidean distance between two feature vectors, so
one exact neighbour search serves all three.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from csi_jax._batching import call_on_csi, padded_call
from csi_jax.errors import InputError
from csi_jax.features import unit_covariance, unit_power
from csi_jax.neighbours import nearest, weighted_mean
from csi_jax.recipes import PAPER
from csi_jax.survey import stream
from csi_jax.survey.survey import Survey, labelled_rows, positions_of

__all__ = ["baseline_estimate", "similarity"]

_STORED_BYTES = 1 << 28  # the most that a model keeps for CMD
_QUERY_BYTES, _REFERENCE_BYTES = 1 << 28, 1 << 27


def _leading_direction(csi: Array) -> Array:
    h = unit_power(csi)
    vectors = jnp.linalg.eigh(jnp.matmul(h, h.conj().swapaxes(-1, -2), precision="highest"))[1]
    return unit_covariance(vectors[..., -1:])


def _cosine(distance: Array) -> Array:
    return jnp.maximum(1 - distance**2 / 2, 1e-12)


class _Baseline(NamedTuple):
    feature: Callable[[Array], Array]
    similarity: Callable[[Array], Array]  # of the features' distance


_BASELINES = {
    "cmd": _Baseline(jax.jit(unit_covariance), _cosine),
    "svd": _Baseline(jax.jit(_leading_direction), lambda distance: _cosine(distance) ** 0.5),
    "magn": _Baseline(
        jax.jit(lambda csi: abs(csi).reshape(*csi.shape[:-2], -1)), lambda distance: distance**-2.0
    ),
}


def similarity(name: str, first: ArrayLike, second: ArrayLike) -> Array:
    """How alike "cmd", "svd" or "magn" finds two channels [..., antennas, subcarriers]."""
    baseline = _baseline(name)
    a, b = (baseline.feature(jnp.asarray(csi, jnp.complex64)) for csi in (first, second))
    return baseline.similarity(jnp.linalg.norm(a - b, axis=-1))


def baseline_estimate(
    name: str,
    train: Survey,
    test: Survey,
    *,
    neighbours: int = PAPER.neighbours,
    dimensions: int = 2,
) -> np.ndarray:
    """Positions [test samples, dimensions] by a baseline, NaN where a sample is unusable.

    Both surveys are read in pieces.
    """
    if train.csi.shape[1:] != test.csi.shape[1:]:
        raise InputError(f"the surveys differ in shape: {train.csi.shape} and {test.csi.shape}")
    position, unit = positions_of(train, dimensions), stream.unit(stream.probe(train))
    known = np.isfinite(position).all(axis=1)
    estimate = np.full((len(test), dimensions), np.nan)
    for rows, queries in _blocks(name, test, unit, _QUERY_BYTES):
        distance, index = np.empty((len(rows), 0), np.float32), np.empty((len(rows), 0), int)
        usable = np.zeros(len(train), bool)
        for at, references in _blocks(name, train, unit, _REFERENCE_BYTES):
            usable[at] = True
            at, references = at[known[at]], references[known[at]]
            if len(at):
                gap, row = nearest(queries, references, min(neighbours, len(at)))
                distance, index = np.hstack([distance, gap]), np.hstack([index, at[row]])
                best = np.argsort(distance, axis=1, kind="stable")[:, :neighbours]
                distance, index = (np.take_along_axis(a, best, 1) for a in (distance, index))
        origin = position[labelled_rows(position, usable, name, neighbours)].mean(axis=0)
        estimate[rows] = origin + np.asarray(_mean(name, distance, position[index] - origin))
    return estimate


def _from_stored(references: np.ndarray, positions: np.ndarray, test: Survey) -> np.ndarray:
    """CMD's estimates from the features that a model keeps."""
    estimate = np.full((len(test), positions.shape[1]), np.nan)
    search = functools.partial(
        nearest, references=jnp.asarray(references), k=min(PAPER.neighbours, len(positions))
    )
    for rows, queries in _blocks("cmd", test, 1.0, _QUERY_BYTES):
        distance, index = padded_call(search, queries, len(rows) + -len(rows) % 128)
        estimate[rows] = _mean("cmd", distance, positions[index])
    return estimate


def _fits(samples: int, shape: tuple[int, ...]) -> bool:
    """Whether a model keeps CMD's features for this many samples of this shape."""
    return 4 * samples * shape[-2] ** 2 <= _STORED_BYTES


def _features(name: str, survey: Survey) -> np.ndarray:
    return np.concatenate([part for _, part in _blocks(name, survey, 1.0, _QUERY_BYTES)])


@functools.partial(jax.jit, static_argnums=0)
def _mean(name: str, distance: Array, points: Any) -> Array:
    weights = _BASELINES[name].similarity(distance)
    exact = jnp.isinf(weights)
    return weighted_mean(points, jnp.where(exact.any(axis=1, keepdims=True), exact, weights))


def _blocks(name: str, survey: Survey, unit: float, size: int) -> Iterator[tuple[Any, Any]]:
    """Row numbers and features of the usable samples, about `size` bytes at a time."""
    feature, rows, parts, held = _baseline(name).feature, [], [], 0
    for chunk in stream.chunks(survey, name):
        rows.append(chunk.rows.start + np.flatnonzero(chunk.usable))
        parts.append(call_on_csi(feature, chunk.csi * np.float32(1 / unit))[chunk.usable])
        held += parts[-1].nbytes
        if held >= size or (held and chunk.rows.stop == len(survey)):
            yield np.concatenate(rows), np.concatenate(parts)
            rows, parts, held = [], [], 0


def _baseline(name: str) -> _Baseline:
    if name not in _BASELINES:
        raise InputError(f"the baseline must be one of {', '.join(_BASELINES)}, not {name!r}")
    return _BASELINES[name]

"""The untrained methods, and their search. `csi_jax.baselines` is their public interface.

All similarities but one are falling functions of the Euclidean distance between two feature
vectors, so one exact neighbour search serves them.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from csi_jax.errors import InputError
from csi_jax.features import delay_magnitudes, unit_covariance, unit_length, unit_power
from csi_jax.methods import angle_delay
from csi_jax.neighbours import sharded_nearest, weighted_mean
from csi_jax.runtime import devices, hosts
from csi_jax.runtime.batching import ShardedMap, concatenate
from csi_jax.runtime.compiler import jit, top_k
from csi_jax.survey import lazy, stream
from csi_jax.survey.survey import Survey, labelled_rows, positions_of

_QUERY_BYTES, _REFERENCE_BYTES = 1 << 28, 1 << 27
_QUERY_STEP, _QUERY_ROWS = 128, 1024  # queries are padded to whole steps, so few sizes are compiled
_FLOOR = 1e-3  # of a sample's root mean square


class Baseline(NamedTuple):
    """An untrained method."""

    name: str
    feature: Callable[..., Array]
    similarity: Callable[[Array], Array]  # of the features' distance
    distance: Callable[[Array, Array], Array] | None = None  # between two, unless it is Euclidean
    taps: tuple[int, ...] | None = None  # a second argument of `feature`


class Block(NamedTuple):
    """The features of some usable samples."""

    rows: np.ndarray
    features: np.ndarray


def _leading_direction(csi: Array) -> Array:
    h = unit_power(csi)
    covariance = jnp.matmul(h, h.conj().swapaxes(-1, -2), precision="highest")
    _, vectors = jnp.linalg.eigh(covariance)
    return unit_covariance(vectors[..., -1:])


def _magnitudes(csi: Array) -> Array:
    return abs(csi).reshape(*csi.shape[:-2], -1)


def _log_amplitudes(csi: Array) -> Array:
    """The floor keeps empty subcarriers and deep fades from deciding everything."""
    amplitude = _magnitudes(csi)
    return jnp.log(amplitude + _FLOOR * jnp.sqrt((amplitude**2).mean(axis=-1, keepdims=True)))


def _delay_magnitudes(csi: Array) -> Array:
    return unit_length(delay_magnitudes(csi).reshape(*csi.shape[:-2], -1))


def _cosine(distance: Array) -> Array:
    """Between two unit vectors at this distance."""
    return jnp.maximum(1 - distance**2 / 2, 1e-12)


CMD = Baseline("cmd", unit_covariance, _cosine)
_ALL = (
    CMD,
    Baseline("svd", _leading_direction, lambda distance: _cosine(distance) ** 0.5),
    Baseline("magn", _magnitudes, lambda distance: distance**-2.0),
    Baseline("logamp", _log_amplitudes, jnp.reciprocal),
    Baseline(
        "adp",
        angle_delay.directions,
        jnp.reciprocal,
        angle_delay.dissimilarity,
    ),
    Baseline("cir", _delay_magnitudes, jnp.reciprocal),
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
    position, some = positions_of(train, dimensions), stream.probe(train)
    unit = stream.unit(some)
    if baseline.name == "adp":
        baseline = baseline._replace(taps=angle_delay.strongest_taps(some / unit))
    known = np.isfinite(position).all(axis=1)
    found = np.full((len(test), dimensions), np.nan)
    for queries in blocks(baseline, test, unit):
        parts, usable = [], np.zeros(len(train), bool)
        for rows, features in blocks(baseline, train, unit, _REFERENCE_BYTES):
            usable[rows] = True
            rows, features = rows[known[rows]], features[known[rows]]
            if count := min(neighbours, len(rows)):
                distance, at = nearest_rows(queries.features, features, count, baseline.distance)
                parts.append((distance, rows[at]))
        used = labelled_rows(position, usable, baseline.name, neighbours, takes_unlabelled=True)
        distance, rows = map(np.hstack, zip(*parts, strict=True))
        best = np.argsort(distance, axis=1, kind="stable")[:, :neighbours]
        distance, rows = (np.take_along_axis(part, best, axis=1) for part in (distance, rows))
        origin = position[used].mean(axis=0)
        offset = similarity_mean(baseline, distance, position[rows] - origin)
        found[queries.rows] = origin + np.asarray(offset)
    return found


def similarity_mean(baseline: Baseline, distance: ArrayLike, points: ArrayLike) -> Array:
    """The mean of points [q, k, d] weighted by similarity; exact matches take all the weight."""
    return jit(_similarity_mean, static_argnums=0)(baseline, distance, points)


def _similarity_mean(baseline: Baseline, distance: Array, points: Array) -> Array:
    weights = baseline.similarity(distance)
    exact = jnp.isinf(weights)
    weights = jnp.where(exact.any(axis=1, keepdims=True), exact, weights)
    return weighted_mean(points, weights)


def blocks(
    baseline: Baseline, survey: Survey, unit: float = 1.0, size: int = _QUERY_BYTES
) -> Iterator[Block]:
    """The features of the usable samples, about `size` bytes at a time."""
    function, count = ShardedMap(_features, static=(baseline,)), len(survey)
    length = max(size // sample_bytes(baseline, survey), 1)
    most = lazy.chunk_size(survey.csi.shape)

    def read(start: int, part: slice) -> tuple[np.ndarray, np.ndarray]:
        run = slice(start + part.start, start + part.stop)
        return concatenate(
            (function.up_to(chunk.csi * np.float32(1 / unit), most), chunk.usable)
            for chunk in stream.chunks(survey, baseline.name, run, function.devices)
        )

    for start in range(0, count, length):
        features, usable = hosts.by_rows(functools.partial(read, start), min(length, count - start))
        if usable.any():
            yield Block(start + np.flatnonzero(usable), features[usable])


def sample_bytes(baseline: Baseline, survey: Survey) -> int:
    """The size of one sample's features."""
    sample = jax.ShapeDtypeStruct(survey.csi.shape[1:], np.complex64)
    feature = jax.eval_shape(functools.partial(_features, baseline), sample)
    return feature.size * feature.dtype.itemsize


def nearest_rows(
    queries: np.ndarray,
    references: np.ndarray,
    k: int,
    distance: Callable[[Array, Array], Array] | None = None,
) -> tuple[Any, Any]:
    """`neighbours.nearest` on all devices; or the same by another `distance`, between all pairs."""
    if distance is not None:
        return ShardedMap(_least, references, static=(distance, k))(queries, _QUERY_STEP)
    sharded, shards = devices.shard_rows(references.astype(np.float32, copy=False))
    search = ShardedMap(_nearest, sharded, static=(k, shards))
    return search(queries, min(_QUERY_ROWS, math.ceil(len(queries) / _QUERY_STEP) * _QUERY_STEP))


def _features(baseline: Baseline, csi: Array) -> Array:
    return baseline.feature(csi) if baseline.taps is None else baseline.feature(csi, baseline.taps)


def _nearest(
    k: int, shards: devices.Shards, references: Array, queries: Array
) -> tuple[Array, Array]:
    return sharded_nearest(shards, queries, references, None, k)


def _least(
    distance: Callable[[Array, Array], Array], k: int, references: Array, queries: Array
) -> tuple[Array, Array]:
    to_all = jax.vmap(distance, (None, 0))
    negated, rows = top_k(-jax.vmap(to_all, (0, None))(queries, references), k)
    return -negated, rows

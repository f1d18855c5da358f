"""The surveyed points that a model searches."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from flax import struct

from csi_jax.methods.readout import Readout
from csi_jax.model.statistics import ChannelStatistics, as_complex, as_real, covariance_factors
from csi_jax.runtime.batching import concatenate, in_batches
from csi_jax.runtime.compiler import jit
from csi_jax.runtime.devices import Shards
from csi_jax.survey import splits

_REPEATS = 8  # of a position's samples make up its covariance
_SPOTS = 64  # merged at a time


class Samples(NamedTuple):
    """Samples as the search sees them."""

    embeddings: Any
    statistics: ChannelStatistics


class Index(struct.PyTreeNode):
    """Arrays with a row for each point. `factors` and `rss_toa` are as in `ChannelStatistics`."""

    embeddings: Any
    positions: Any  # from the origin
    factors: Any = None
    rss_toa: Any = None
    shards: Shards = struct.field(pytree_node=False, default=Shards())

    def around(self, position: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances and rows [n, k] of the points nearest to some positions, k ≤ `most`."""
        ranks = [*range(1, min(most, len(self.positions)) + 1)]
        return scipy.spatial.KDTree(self.positions).query(position, k=ranks)

    def join(self, other: "Index") -> "Index":
        """The points of both, with the arrays and the columns that this one has."""
        other = other.replace(embeddings=other.embeddings[:, : self.embeddings.shape[1]])
        if self.factors is None:
            other = Index(other.embeddings, other.positions)
        return concatenate([self, other])


def build_index(
    readout: Readout, samples: Samples, positions: np.ndarray, beside: Index | None = None
) -> Index:
    """A point for each sample or position, to be joined to the index `beside` if there is one."""
    statistics = samples.statistics
    index = Index(samples.embeddings, positions, statistics.factors, statistics.rss_toa)
    index = jax.tree.map(lambda part: np.array(part, np.float32), index)
    if readout.form == "kernel" and not readout.keeps_repeats:
        index = _merge_repeats(index, readout.size)
    _fill_silent_stations(index, readout.size, beside)
    return index


def _merge_repeats(index: Index, size: int) -> Index:
    """One point for each position, so that its repeats cannot fill a query's neighbours."""
    spot, heard = splits.number(index.positions), index.factors.any(axis=(2, 3))
    count, stations = heard.shape
    if spot.max() + 1 == count:
        return index
    z = _means(index.embeddings[:, :size].reshape(count, stations, -1), spot, heard)
    z /= np.maximum(np.linalg.norm(z, axis=2, keepdims=True) * stations**0.5, 1e-12)
    rest = _means(index.embeddings[:, None, size:], spot, np.ones((count, 1)))[:, 0]
    return Index(
        embeddings=np.concatenate([z.reshape(len(z), size), rest], axis=1),
        positions=index.positions[np.unique(spot, return_index=True)[1]],
        factors=_merged_factors(index.factors, spot, heard),
        rss_toa=_means(index.rss_toa, spot, heard),
    )


def _fill_silent_stations(index: Index, size: int, beside: Index | None) -> None:
    """Where a point does not hear a station, copy that station from the nearest point that does."""
    heard = index.factors.any(axis=(2, 3))
    stations = heard.shape[1]
    if stations == 1 or heard.all():
        return
    pool = index if beside is None else index.join(beside)
    for station, hears in enumerate(pool.factors.any(axis=(2, 3)).T):
        silent, hearing = np.flatnonzero(~heard[:, station]), np.flatnonzero(hears)
        if len(silent) and len(hearing):
            tree = scipy.spatial.KDTree(pool.positions[hearing])
            nearest = hearing[tree.query(index.positions[silent])[1]]
            block = slice(station * size // stations, (station + 1) * size // stations)
            index.embeddings[silent, block] = pool.embeddings[nearest, block]
            index.factors[silent, station] = pool.factors[nearest, station]
            index.rss_toa[silent, station] = pool.rss_toa[nearest, station]


def _means(values: np.ndarray, spot: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """Values [n, stations, d], averaged over the samples of each spot that hear the station."""
    total = np.zeros((spot.max() + 1, *values.shape[1:]), np.float32)
    counts = np.zeros(total.shape[:2], np.float32)
    np.add.at(total, spot, values * heard[..., None])
    np.add.at(counts, spot, heard)
    return total / np.maximum(counts, 1)[..., None]


def _merged_factors(factors: np.ndarray, spot: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """The factors of the mean covariance of some of each spot's samples, evenly spread."""
    picked = []
    for station, hears in enumerate(heard.T):
        order = np.lexsort((~hears, spot))  # by spot, and those that hear the station first
        sizes, hearing = np.bincount(spot), np.bincount(spot, hears).astype(int)
        within = hearing[:, None] * np.arange(_REPEATS) // _REPEATS
        picked.append(factors[order[(np.cumsum(sizes) - sizes)[:, None] + within], station])
    return in_batches(jit(_joint_factors), np.stack(picked, axis=1), _SPOTS)


def _joint_factors(factors: jax.Array) -> jax.Array:
    """From [spots, stations, repeats, antennas, 2 * rank]."""
    columns = as_complex(factors).swapaxes(2, 3)
    return as_real(covariance_factors(jax.lax.collapse(columns, 3, 5), columns.shape[-1]))

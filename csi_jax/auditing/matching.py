"""Nearest neighbours among the channels, by plain features that need no training."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csi_jax.survey import lazy, splits, stream
from csi_jax.survey.sites import floor_first
from csi_jax.survey.survey import Survey, positions_of

_MOST_SAMPLES, _MOST_BYTES = 16_384, 1 << 30
_REFERENCES, _TRIED, _BLOCK = 4096, 256, 256
_SIZE, _TONES = 256, 64  # of a feature; and the subcarriers that it is taken from
_FLOOR = 0.01  # of a station's mean power
# Given some queries [q, 1] and references [1, r], which pairs [q, r] may not be matched.
Barred = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Matches(NamedTuple):
    """The nearest channels of some queries, [q, k], the nearest first. NaN where there is none."""

    samples: np.ndarray
    distance: np.ndarray  # between the features
    gap: np.ndarray  # between the labels


@dataclasses.dataclass(frozen=True, kw_only=True)
class Channels:
    """Some labelled `rows` of a survey. Queries and matches count these samples."""

    rows: np.ndarray
    position: np.ndarray  # with the floor's two axes first
    spot: np.ndarray
    features: np.ndarray

    def take(self, index: np.ndarray) -> "Channels":
        """Some of the samples."""
        return Channels(**{name: values[index] for name, values in vars(self).items()})

    def relabelled(self, survey: Survey) -> "Channels":
        """With the labels of a repaired survey, for the samples that still have one."""
        position = floor_first(positions_of(survey, self.position.shape[1]))[self.rows]
        own = dataclasses.replace(self, position=position).take(np.isfinite(position).all(axis=1))
        return dataclasses.replace(own, spot=splits.number(own.position))

    def some(self, most: int) -> np.ndarray:
        """At most so many samples, evenly spread."""
        return splits.thinned(np.arange(len(self.rows)), most)

    def nearest(self, queries: np.ndarray, k: int, barred: Barred | None = None) -> Matches:
        """Among up to 4096 references; unless others are `barred`, those at other positions."""
        barred = barred or (lambda ours, theirs: self.spot[ours] == self.spot[theirs])
        references = self.some(_REFERENCES)
        points, k = self.features[references], min(k, len(references))
        norms, found = (points**2).sum(axis=1), np.zeros((len(queries), k), int)
        for start in range(0, len(queries), _BLOCK):
            own = queries[start : start + _BLOCK]
            square = norms - 2 * self.features[own] @ points.T
            square[barred(own[:, None], references[None])] = np.inf
            best = np.argpartition(square, k - 1, axis=1)[:, :k]
            order = np.take_along_axis(square, best, axis=1).argsort(axis=1)
            found[start : start + _BLOCK] = references[np.take_along_axis(best, order, axis=1)]
        unless_barred = np.where(barred(queries[:, None], found), np.nan, 1)
        with np.errstate(over="ignore"):  # as the largest float may stand for "unknown"
            gap = np.linalg.norm(self.position[found] - self.position[queries, None], axis=2)
        return Matches(found, self.distances(queries, found) * unless_barred, gap * unless_barred)

    def distances(self, queries: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Between the features of queries [q] and of others [q, k]."""
        own = self.features[queries]
        return np.stack([np.linalg.norm(self.features[at] - own, axis=1) for at in others.T], 1)


def channels_of(survey: Survey, position: np.ndarray, wanted: np.ndarray) -> Channels | None:
    """Those of the labelled samples, or of up to 16,384 or 1 GB of them, with the rows `wanted`.

    Of several features, they have the one whose nearest neighbours' labels are nearest, in the
    median. None if fewer than two positions have usable CSI.
    """
    most = min(_MOST_SAMPLES, lazy.samples_in(_MOST_BYTES, survey.csi.shape))
    labelled = np.flatnonzero(np.isfinite(position).all(axis=1))
    rows = np.union1d(splits.thinned(labelled, most), splits.thinned(wanted, most))
    if len(rows) < 2:
        return None
    station = np.zeros(survey.csi.shape[1]) if survey.station is None else survey.station
    features, size = _MatchFeatures(splits.number(station)), lazy.read_size(survey.csi.shape)
    stride = max(survey.csi.shape[2] // _TONES, 1)
    parts = []
    for start in range(0, len(rows), size):
        csi, usable = stream.clean(survey.csi[rows[start : start + size]][..., ::stride])
        parts.append((usable, *features(csi[usable])))
    usable, *kinds = map(np.concatenate, zip(*parts, strict=True))
    rows = rows[usable]
    if len(rows) < 2 or (spot := splits.number(position[rows])).max() == 0:
        return None
    kinds = [x - x.mean(axis=0) for x in kinds]
    kinds = [x / spread for x in kinds if (spread := x.var(axis=0).sum() ** 0.5) > 1e-4]
    kinds += [np.hstack(kinds)] if len(kinds) > 1 else []
    candidates = [
        Channels(rows=rows, position=position[rows], spot=spot, features=x) for x in kinds
    ]
    return min(candidates, key=_median_gap, default=None)


def _median_gap(channels: Channels) -> float:
    return float(np.nanmedian(channels.nearest(channels.some(_TRIED), 3).gap))


class _MatchFeatures:
    """Each antenna's log power; log powers over the band; and magnitudes in random beams.

    The last two do not change with a station's gain, and none with its phase or timing.
    """

    def __init__(self, station: np.ndarray) -> None:
        self._members = [np.flatnonzero(station == at) for at in range(station.max() + 1)]
        rng, count = np.random.default_rng(0), max(_SIZE // len(self._members), 4)
        self._beams = [
            np.exp(2j * np.pi * rng.random((min(count, 2 * len(own) ** 2), len(own)))).astype("c8")
            for own in self._members
        ]

    def __call__(self, csi: np.ndarray) -> tuple[np.ndarray, ...]:
        rss, spectra, beams = [], [], []
        bins = np.clip(2 * _SIZE // csi.shape[1], 1, csi.shape[2])
        starts = np.arange(bins) * csi.shape[2] // bins
        for members, steering in zip(self._members, self._beams, strict=True):
            own = np.ascontiguousarray(csi[:, members])
            peak = np.maximum(abs(own.view(np.float32)).max(axis=(1, 2), initial=0), 1e-30)
            own = own / peak[:, None, None]
            power = own.real**2 + own.imag**2
            mean = np.maximum(power.mean(axis=(1, 2)), 1e-30)[:, None]
            level = np.where(own.any(axis=(1, 2)), 2 * np.log(peak), np.nan)[:, None]
            rss.append(np.log(power.mean(axis=2) + _FLOOR * mean) + level)
            binned = np.add.reduceat(power, starts, axis=2) / np.diff(starts, append=csi.shape[2])
            spectra.append(np.log(binned.reshape(len(own), bins * len(members)) / mean + _FLOOR))
            steered = (steering @ (own @ own.conj().swapaxes(1, 2)) * steering.conj()).real
            beams.append(np.sqrt(steered.sum(axis=2).clip(min=0) / mean / np.prod(own.shape[1:])))
        levels = np.hstack(rss)  # a silent station counts as weak as the sample's weakest
        levels = np.where(np.isnan(levels), np.fmin.reduce(levels, axis=1)[:, None], levels)
        return tuple(x.astype(np.float32) for x in (levels, np.hstack(spectra), np.hstack(beams)))

"""Data-dependent initialisation of one station's encoder: its beams, and its views' weights.

A view that differs between neighbouring positions as much as between distant ones (phases from a
card that does not keep them, say) can only be memorised, so it is weighted down or left out.
"""

from typing import NamedTuple

import numpy as np

from csi_jax.methods.base import Data
from csi_jax.methods.fast import constants as c
from csi_jax.methods.fast.cir import AlignedCir
from csi_jax.methods.fast.views import VIEWS
from csi_jax.runtime.batching import take
from csi_jax.runtime.compiler import jit
from csi_jax.survey import splits


class _Correlation(NamedTuple):
    """Of a view between two sets of samples."""

    whole: float
    each: np.ndarray  # of its entries


class StationStatistics:
    """One station's beams, its basis, and each view's centre, spread and weights.

    Correlations are between neighbouring positions; or, if no view correlates there, between
    repeats at one position.
    """

    def __init__(
        self, views: list[str], samples: list[AlignedCir], *, beams: int, rank: int, weigh: bool
    ) -> None:
        self._beams, self._basis = initial_directions(samples[0], beams, rank)
        self._centre, self._spread, near, repeat = {}, {}, {}, {}
        for name in views:
            own, *others = (
                np.asarray(jit(VIEWS[name])(part, self._beams, self._basis), np.float64)
                for part in samples
            )
            variance = own.var(axis=0).mean()
            self._centre[name] = own.mean(axis=0)
            self._spread[name] = variance**0.5 if variance > c.CONSTANT_VARIANCE else 1.0
            near[name], repeat[name] = (_correlation(own, other) for other in others)
        self.is_correlated = max(whole for whole, _ in near.values()) >= c.SOME_CORRELATION
        self._weights = _weights(near if self.is_correlated else repeat, self.is_correlated, weigh)

    def uses(self, view: str) -> bool:
        """Whether the view has any weight at this station."""
        return bool(self._weights[view].any())

    def values(self, views: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Those of an encoder with these views. Each is scaled by (largest size / its size)^¼."""
        sizes = {name: len(self._weights[name]) for name in views}
        largest = max((sizes[name] for name in views if self.uses(name)), default=1)
        weights = [self._weights[name] * (largest / sizes[name]) ** 0.25 for name in views]
        return {
            "beams": self._beams,
            "basis": self._basis,
            "centre": np.concatenate([self._centre[name] for name in views]),
            "spread": np.repeat([self._spread[name] for name in views], list(sizes.values())),
            "weight": np.concatenate(weights),
        }


def station_samples(data: Data, station: int, seed: int) -> list[AlignedCir]:
    """Samples that the station hears; for each, one from the next position; and a repeat."""
    count = len(data.labels)
    heard = data.features.map(lambda cir: cir.amplitude[:, station].any(axis=1))
    near = data.positives[np.arange(count), np.arange(count) % min(data.choices, 2)]
    repeat = splits.mates(splits.number(data.labels))
    repeat = np.where((repeat != np.arange(count)) & heard[repeat], repeat, near)
    usable = np.flatnonzero(heard & heard[near])
    rows = np.random.default_rng(seed).permutation(usable if len(usable) else count)
    rows = np.resize(rows, min(count, c.INITIAL_SAMPLES))
    return [
        data.features.subset(at).map(lambda cir: take(cir, np.s_[:, station])).in_float32()
        for at in (rows, near[rows], repeat[rows])
    ]


def initial_directions(cir: AlignedCir, beams: int, rank: int) -> list[np.ndarray]:
    """The first beams and the basis of the covariance view, each [2, antennas, directions]."""
    real, imag = np.split(np.asarray(cir.taps), 2, axis=-1)
    matrices = _farthest_point_beams(real + 1j * imag, beams), _principal(real + 1j * imag, rank)
    return [np.stack([matrix.real, matrix.imag]).astype(np.float32) for matrix in matrices]


def first_layer_pca(hidden: np.ndarray, heard: np.ndarray) -> dict[str, np.ndarray]:
    """The partly whitened principal axes of a layer [n, stations, size], where heard [n, stations].

    The loss pulls the embeddings of trained neighbours together more than it can those of new
    samples. The first layer has kept more of the views, and so corrects some of its mistakes.
    """
    centres, bases = [], []
    for own, is_heard in zip(hidden.swapaxes(0, 1), heard.T, strict=True):
        own = own[is_heard if is_heard.any() else slice(None)].astype(np.float64)
        centres.append(own.mean(axis=0))
        variances, directions = np.linalg.eigh((own - centres[-1]).T @ (own - centres[-1]))
        relative = variances / max(variances[-1], 1e-30) + c.PCA_FLOOR
        bases.append((directions * relative**-c.PCA_WHITENING)[:, ::-1][:, : c.PCA_COMPONENTS])
    return {"pca_centre": np.stack(centres, dtype="f4"), "pca_basis": np.stack(bases, dtype="f4")}


def _correlation(own: np.ndarray, other: np.ndarray) -> _Correlation:
    variances = own.var(axis=0)
    covariances = ((own - own.mean(axis=0)) * (other - other.mean(axis=0))).mean(axis=0)
    varies = variances.mean() > c.CONSTANT_VARIANCE
    whole = max(covariances.mean() / variances.mean(), c.LEAST_CORRELATION) if varies else 0.0
    return _Correlation(float(whole), covariances / np.maximum(variances, c.CONSTANT_VARIANCE))


def _weights(
    correlations: dict[str, _Correlation], is_correlated: bool, weigh: bool
) -> dict[str, np.ndarray]:
    """(ρ / best ρ) clip(ρᵢ / ρ, 0, 1)² for entry i of a view with the correlation ρ."""
    best = max(*(whole for whole, _ in correlations.values()), c.LEAST_CORRELATION)
    # The power delay profile correlates well, but has too few entries to replace another view.
    others = [found.whole for name, found in correlations.items() if name != "pdp"]
    weakest_fading = c.WEAKEST_FADING * max(others) if is_correlated else 0
    weights = {}
    for name, (whole, each) in correlations.items():
        if not weigh:
            weights[name] = np.full(len(each), float(whole > 0))
        elif whole < max(c.WEAKEST * best, weakest_fading if name in c.FADING_VIEWS else 0):
            weights[name] = np.zeros(len(each))
        elif whole <= c.LEAST_CORRELATION:  # nothing is known, so nothing is ruled out
            weights[name] = np.full(len(each), whole / best)
        else:
            weights[name] = whole / best * np.clip(each / whole, 0, 1) ** 2
    return weights


def _farthest_point_beams(taps: np.ndarray, count: int) -> np.ndarray:
    """Beams matched to the strongest taps of the samples that correlate least with those so far.

    If there are few antennas, each also gets a beam to itself, which needs no steady phase.
    """
    strongest = taps[np.arange(len(taps)), (abs(taps) ** 2).sum(axis=2).argmax(axis=1)]
    strongest /= np.maximum(np.linalg.norm(strongest, axis=1, keepdims=True), 1e-12)
    antennas, closest = taps.shape[-1], np.zeros(len(taps))
    chosen = list(np.eye(antennas)) if 2 * antennas <= count else []
    while len(chosen) < count:
        chosen.append(strongest[closest.round(3).argmin()].conj())
        closest = np.maximum(closest, abs(strongest @ chosen[-1]))
    return np.stack(chosen, axis=1)


def _principal(taps: np.ndarray, rank: int) -> np.ndarray:
    """The antennas themselves or, if there are more than `rank`, their strongest directions."""
    antennas = taps.shape[-1]
    if antennas <= rank:
        return np.eye(antennas)
    flat = taps.reshape(-1, antennas)
    vectors = np.linalg.eigh((flat.conj().T @ flat).astype(np.complex128))[1][:, : -rank - 1 : -1]
    return vectors * np.exp(-1j * np.angle(vectors.sum(axis=0)))

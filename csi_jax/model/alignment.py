"""How a changed receiver's antennas differ from the survey's, from the covariances of both.

If each antenna has a new phase, C_new ⊙ conj(C_survey) at the same place has those
phases in its leading eigenvector. Where the places are unknown, matching and solving alternate.
"""

from typing import NamedTuple

import numpy as np
import scipy

from csi_jax.methods.layout import Layout
from csi_jax.model.index import Index
from csi_jax.model.statistics import ChannelStatistics, as_complex
from csi_jax.survey import splits

COVERED = 0.75  # the least `coverage` at which unlabelled samples determine a change
_CANDIDATES = 12  # surveyed points that a sample is compared with
_SHARPNESS = 8  # the power of a candidate's similarity that is its weight
_ROUNDS, _ROUNDS_UNLABELLED = 4, 10
_SEARCHED = 1500  # surveyed points among which an unlabelled sample is matched
_LAG = 16  # `skew` compares tones this many times closer than the band is wide
_AREA_HALVINGS = 4
_VISITED = 0.2  # an area with this share of the mean count is taken as covered
_CONFIDENCE = 0.998
_LEAST_GAIN, _LEAST_TURN = 0.06, 0.002  # nepers, and turns of the first arrival


class Alignment(NamedTuple):
    """What undoes the change."""

    gain: np.ndarray  # [stations, antennas], nepers; each station's mean is zero
    phase: np.ndarray  # [stations, antennas]
    common_gain: np.ndarray  # [stations]; zero unless it is significant
    common_delay: np.ndarray  # [stations], as a share of the symbol; the same


def solve(references: Index, found: ChannelStatistics, position: np.ndarray) -> Alignment:
    """From samples' statistics and their positions from the origin, NaN where unknown."""
    own, labelled = as_complex(found.factors), np.isfinite(position).all(axis=1)
    count = min(_CANDIDATES, len(references.positions))
    rows, prior = np.zeros((len(own), count), int), np.zeros((len(own), count))
    if labelled.any():
        rows[labelled], prior[labelled] = surveyed_near(references, position[labelled])
        near = as_complex(references.factors[rows[labelled]])
        start = own[labelled], covariances(near, prior[labelled])
    else:  # the samples as a whole are taken to be like the survey as a whole
        pool = as_complex(references.factors[_searched(references)])
        usual = covariances(pool[None], np.ones((1, len(pool))))
        start = _unit(np.concatenate(list(own), axis=-1)[None]), usual
    factor = _factor(*start)

    prior[~labelled] = 1
    for _ in range(_ROUNDS if labelled.all() else _ROUNDS_UNLABELLED):
        corrected = _unit(own * factor[..., None])
        rows[~labelled] = best_matches(references, corrected[~labelled], count)
        candidates = as_complex(references.factors[rows])
        weight = prior * similarity(corrected, candidates).mean(axis=2) ** _SHARPNESS + 1e-30
        factor = factor * _factor(corrected, covariances(candidates, weight))

    heard = own.any(axis=(0, 3))
    gain = heard * np.log(abs(factor))
    gain -= heard * gain.sum(axis=1, keepdims=True) / heard.sum(axis=1, keepdims=True).clip(min=1)
    usual = np.zeros_like(found.rss_toa)  # a model's unit is its survey's typical amplitude
    if references.rss_toa is not None:
        share = weight / weight.sum(axis=1, keepdims=True)
        matched = (references.rss_toa[rows] * share[..., None, None]).sum(axis=1)
        usual = np.where(labelled[:, None, None], matched, references.rss_toa.mean(axis=0))
    counted = labelled if labelled.any() else ~labelled
    common_gain, common_turn = _common(own[counted], found.rss_toa[counted], usual[counted], gain)
    return Alignment(
        gain=gain, phase=np.angle(factor), common_gain=common_gain, common_delay=common_turn
    )


def surveyed_near(references: Index, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows [n, k] of the points nearest to some positions, and their weights."""
    gaps, rows = references.around(position, _CANDIDATES)
    return rows, 1 / (1 + (gaps / (gaps[:, :2].mean(axis=1, keepdims=True) + 1e-30)) ** 2)


def covariances(candidates: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weighted mean [n, stations, antennas, antennas] over the candidates [n, k, ...]."""
    share = np.sqrt(weight / weight.sum(axis=1, keepdims=True)).astype(np.float32)
    columns = np.moveaxis(candidates * share[..., None, None, None], 1, -1)
    columns = columns.reshape(*columns.shape[:3], -1)
    return columns @ columns.conj().swapaxes(-1, -2)


def similarity(own: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The cosines [n, k, stations] of factors [n, stations, ...] and [n, k, stations, ...]."""

    def strength(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (abs(first.conj().swapaxes(-1, -2) @ second) ** 2).sum(axis=(-2, -1))

    candidates = candidates * (own != 0).max(axis=-1, keepdims=True)[:, None]
    norms = np.sqrt(strength(own, own)[:, None] * strength(candidates, candidates))
    return strength(own[:, None], candidates) / np.maximum(norms, 1e-30)


def best_matches(references: Index, own: np.ndarray, count: int) -> np.ndarray:
    """The rows [n, count] of the surveyed points whose covariances are most like each sample's."""
    searched = _searched(references)
    score = np.zeros((len(own), len(searched)), np.float32)
    for station in range(own.shape[1] if len(own) else 0):
        first, second = own[:, station], as_complex(references.factors[searched, station])
        products = abs(np.tensordot(first.conj().astype(np.complex64), second, axes=(1, 1))) ** 2
        norms = np.linalg.norm(second.conj().swapaxes(1, 2) @ second, axis=(1, 2))
        score += products.sum(axis=(1, 3)) / np.maximum(norms, 1e-30)
    return searched[np.argsort(-score, axis=1)[:, :count]]


def skew(csi: np.ndarray, layout: Layout) -> np.ndarray:
    """Each antenna's delay against the rest of its station, in taps, whatever its phase."""
    whole = layout.by_station(np.nan_to_num(csi).astype(np.complex128))
    lag = max(whole.shape[-1] // _LAG, 1)
    turned = whole[..., lag:] * whole[..., :-lag].conj()
    turned /= np.maximum(np.linalg.norm(turned, axis=(2, 3), keepdims=True), 1e-300)
    turns = _leading_phases((turned @ turned.conj().swapaxes(-1, -2)).sum(axis=0)) / (2 * np.pi)
    return layout.by_antenna(-turns * layout.subcarriers / lag, unused=0).astype(np.float32)


def coverage(references: Index, position: np.ndarray) -> float:
    """The share of the survey's areas that hold some of these positions."""
    area = splits.blocks(references.positions[:, :2], _AREA_HALVINGS)
    known = position[np.isfinite(position).all(axis=1)]
    visits = np.bincount(area[references.around(known, 1)[1][:, 0]], minlength=area.max() + 1)
    return float((visits > _VISITED * visits.mean()).mean())


def _searched(references: Index) -> np.ndarray:
    return splits.thinned(np.arange(len(references.positions)), _SEARCHED)


def _factor(own: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The complex gains [stations, antennas] that bring the factors closest to the covariances."""
    observed = own @ own.conj().swapaxes(-1, -2)
    power, target = (np.einsum("nsaa->nsa", part).real for part in (observed, expected))
    target = target * (power > 0)
    target /= np.maximum(target.sum(axis=2, keepdims=True), 1e-30)
    power, target = power.sum(axis=0), target.sum(axis=0)
    gain = np.sqrt(np.where(power * target > 0, target / np.maximum(power, 1e-30), 1))
    return gain * np.exp(-1j * _leading_phases((observed * expected.conj()).sum(axis=0)))


def _leading_phases(matrix: np.ndarray) -> np.ndarray:
    """Of each Hermitian matrix's leading eigenvector, around their own mean."""
    size = np.sqrt(np.maximum(np.einsum("saa->sa", matrix).real, 1e-30))
    vector = np.linalg.eigh(matrix / size[:, :, None] / size[:, None])[1][..., -1]
    return np.angle(vector * vector.sum(axis=1, keepdims=True).conj())


def _common(
    own: np.ndarray, rss_toa: np.ndarray, usual: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each station's gain in nepers and delay in turns, if clearly not the usual."""
    gains, turns = np.zeros((2, len(gain)))
    power = (abs(own * np.exp(gain)[..., None]) ** 2).sum(axis=(2, 3))
    for station, heard in enumerate((power > 0).T):
        if heard.sum() < 2:
            continue
        observed, expected = rss_toa[heard, station], usual[heard, station]
        gaps = expected[:, 0] - observed[:, 0] - np.log(power[heard, station]) / 2
        gains[station] = _if_significant(gaps, _LEAST_GAIN)
        turned = (expected[:, 1] + 1j * expected[:, 2]) * (observed[:, 1] - 1j * observed[:, 2])
        middle = np.angle(turned.sum())
        angles = middle + np.angle(turned * np.exp(-1j * middle))
        turns[station] = _if_significant(angles / (2 * np.pi), _LEAST_TURN)
    return gains, turns


def _if_significant(values: np.ndarray, least: float) -> float:
    """The mean, unless it could be chance by Student's test, or is too small to matter."""
    mean, error = values.mean(), values.std(ddof=1) / len(values) ** 0.5
    bound = max(scipy.special.stdtrit(len(values) - 1, _CONFIDENCE) * error, least)
    return float(mean) if abs(mean) > bound else 0.0


def _unit(factors: np.ndarray) -> np.ndarray:
    return factors / np.maximum(np.linalg.norm(factors, axis=(-2, -1), keepdims=True), 1e-30)

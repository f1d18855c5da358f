"""Finding the simplest correction that makes new samples fit the survey."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from csi_jax.model import alignment
from csi_jax.model.alignment import References, Solution
from csi_jax.model.correction import Correction
from csi_jax.model.evidence import Evidence
from csi_jax.model.locator import Locator
from csi_jax.neighbours import nearest

_NEAR = 8  # surveyed points round a labelled sample, of which one should be like it
_LEAST_SKEW = 0.15  # taps
_CHANNEL_WEIGHT, _CHANNEL_FLOOR = 0.5, 0.01
# A simpler correction is taken unless it is worse by this many standard errors, and this much.
_SURE, _LEAST_LOSS = 1.5, 0.02


class Kind(NamedTuple):
    """Which changes a correction undoes."""

    mirrored: bool
    skew: bool
    gains: bool
    phases: bool


class Chosen(NamedTuple):
    """The correction from all samples, and how the checked ones fare without their own help."""

    correction: Correction
    kinds: list[Kind]  # of each station
    common_gain: np.ndarray  # [stations], nepers
    common_delay: np.ndarray  # [stations], taps
    checked: np.ndarray  # their CSI, each under the correction from the other folds


class _Candidate(NamedTuple):
    kind: Kind
    base: Correction
    solution: Solution  # from all samples
    checked: np.ndarray
    cost: np.ndarray  # [checked samples, stations]; NaN where a station is not heard


def choose(
    locator: Locator,
    references: References,
    csi: np.ndarray,
    position: np.ndarray,
    fold: np.ndarray,
) -> Chosen:
    """Samples with a `fold` from 0 are checked; those with -1 only help. Positions may be NaN."""
    layout, is_checked = locator.fitted.method.layout, fold >= 0
    candidates = []
    for base in _bases(locator, csi):
        found = _evidence(locator, references, csi, base)
        whole = alignment.solve(references, found, position)
        others = {
            number: alignment.solve(
                references, _rows(found, fold != number), position[fold != number]
            )
            for number in np.unique(fold[is_checked])
        }
        for gains, phases in itertools.product((False, True), repeat=2):
            kind = Kind(
                mirrored=bool(base.mirrored.any()),
                skew=bool(base.delay.any()),
                gains=gains,
                phases=phases,
            )
            checked = csi[is_checked].copy()
            for number, solution in others.items():
                own = fold[is_checked] == number
                checked[own] = _correction(locator, base, solution, kind).apply(
                    checked[own], layout
                )
            cost = _cost(locator, references, checked, position[is_checked])
            candidates.append(
                _Candidate(kind=kind, base=base, solution=whole, checked=checked, cost=cost)
            )

    picks = [_simplest(candidates, station) for station in range(len(layout.members))]
    correction, checked = Correction.none(layout.antennas), csi[is_checked].copy()
    for pick, members in zip(picks, layout.members, strict=True):
        own = members[members >= 0]
        checked[:, own] = pick.checked[:, own]
        for target, values in zip(
            correction, _correction(locator, pick.base, pick.solution, pick.kind), strict=True
        ):
            target[own] = values[own]
    return Chosen(
        correction=correction,
        kinds=[pick.kind for pick in picks],
        common_gain=np.array([pick.solution.common_gain[at] for at, pick in enumerate(picks)]),
        common_delay=np.array(
            [_common_delay(locator, pick.solution)[at] for at, pick in enumerate(picks)]
        ),
        checked=checked,
    )


def _bases(locator: Locator, csi: np.ndarray) -> list[Correction]:
    """What has to be undone before covariances can be compared: a mirror, and antennas' delays."""
    fitted, bases = locator.fitted, []
    layout = fitted.method.layout
    for mirrored in (0, 1) if csi.imag.any() else (0,):
        base = Correction.none(layout.antennas)
        base.mirrored[:] = mirrored
        bases.append(base)
        if fitted.skew is not None:
            delay = fitted.skew - alignment.skew(base.apply(csi, layout), layout)
            if abs(delay).max() > _LEAST_SKEW:
                bases.append(base._replace(delay=delay))
    return bases


def _evidence(
    locator: Locator, references: References, csi: np.ndarray, base: Correction
) -> Evidence:
    """The samples' evidence under the base.

    It is taken with the antennas' powers made roughly right, or one that has become loud would be
    screened out as noise; that is then undone.
    """
    layout = locator.fitted.method.layout
    power = (abs(layout.by_station(csi).astype(np.complex128)) ** 2).sum(axis=3)
    has = (power / np.maximum(power.sum(axis=2, keepdims=True), 1e-300)).sum(axis=0)
    has /= np.maximum(has.sum(axis=1, keepdims=True), 1e-300)
    wants = (abs(references.channels) ** 2).sum(axis=3).mean(axis=0)
    gain = np.log(np.where(has * wants > 0, wants / np.maximum(has, 1e-300), 1)) / 2
    evened = base._replace(gain=layout.by_antenna(gain, unused=0).astype(np.float32))
    found = locator.sense(csi, evened)[0].evidence
    channel = found.channel * np.exp(-gain)[..., None]
    size = np.maximum(np.linalg.norm(channel, axis=(2, 3)), 1e-30)
    level = found.level + np.log(size)[..., None] * [1, 0, 0]
    return found._replace(channel=channel / size[..., None, None], level=level)


def _rows(found: Evidence, rows: np.ndarray) -> Evidence:
    return jax.tree.map(lambda part: part[rows], found)


def _correction(locator: Locator, base: Correction, solution: Solution, kind: Kind) -> Correction:
    layout = locator.fitted.method.layout
    gain = kind.gains * solution.gain + solution.common_gain[:, None]
    delay = np.broadcast_to(_common_delay(locator, solution)[:, None], gain.shape)
    gain, phase, delay = (
        layout.by_antenna(part, unused=0).astype(np.float32)
        for part in (gain, kind.phases * solution.phase, delay)
    )
    return base._replace(gain=gain, phase=phase, delay=base.delay + delay)


def _common_delay(locator: Locator, solution: Solution) -> np.ndarray:
    """In taps; zero for a model that takes no notice of it."""
    levels, layout = locator.fitted.readout.levels, locator.fitted.method.layout
    matters = levels is not None and levels.delay > 0
    return matters * solution.common_delay * layout.subcarriers


def _cost(
    locator: Locator, references: References, csi: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """How unlike the survey each sample is at each station: at its position, if that is known."""
    fitted = locator.fitted
    samples, _ = locator.sense(csi, Correction.none(csi.shape[1]))
    size, stations = fitted.readout.size, len(fitted.method.layout.members)
    z, points = samples.embeddings[:, :size], fitted.index.embeddings[:, :size]
    own = alignment.as_complex(samples.evidence.channel)
    count = min(_NEAR, len(points), len(references.positions))
    if np.isfinite(position).all():
        ranks = [*range(1, count + 1)]
        rows = KDTree(fitted.index.positions).query(position, k=ranks)[1]
        matches = KDTree(references.positions).query(position, k=ranks)[1]
    else:
        rows, matches = (
            np.asarray(nearest(z, points, 1)[1]),
            alignment.best_matches(references, own, 1),
        )
    gaps = (points[rows] - z[:, None]).reshape(*rows.shape, stations, -1)
    distance = np.linalg.norm(gaps, axis=3).min(axis=1)
    mismatch = 1 - alignment.similarity(own, references.channels[matches]).max(axis=1)
    # The floor is for a sample that the survey itself holds.
    cost = np.log(distance + 1e-3 * points.std()) + _CHANNEL_WEIGHT * np.log(
        mismatch + _CHANNEL_FLOOR
    )
    return np.where(own.any(axis=(2, 3)), cost, np.nan)


def _simplest(candidates: list[_Candidate], station: int) -> _Candidate:
    costs = np.stack([candidate.cost[:, station] for candidate in candidates])
    costs = costs[:, np.isfinite(costs).all(axis=0)]
    if costs.shape[1] < 2:
        return candidates[0]
    losses = costs - costs[costs.mean(axis=1).argmin()]
    error = losses.std(axis=1, ddof=1) / losses.shape[1] ** 0.5
    fitting = np.flatnonzero(losses.mean(axis=1) <= _SURE * error + _LEAST_LOSS)
    return candidates[min(fitting, key=lambda at: (sum(candidates[at].kind), losses[at].mean()))]

"""Selecting the simplest correction that makes new samples fit the survey, by cross-validation."""

import itertools
from typing import NamedTuple

import numpy as np

from csi_jax.adaptation import reordering
from csi_jax.model import alignment
from csi_jax.model.alignment import Alignment
from csi_jax.model.index import Index
from csi_jax.model.locator import Locator
from csi_jax.model.model import Correction
from csi_jax.model.statistics import ChannelStatistics, as_complex
from csi_jax.neighbours import nearest
from csi_jax.runtime.batching import take
from csi_jax.runtime.compiler import jit
from csi_jax.survey import splits

_NEAR = 8  # surveyed points round a labelled sample, of which one should be like it
_LEAST_SKEW = 0.15  # taps
_CHANNEL_WEIGHT, _CHANNEL_FLOOR = 0.5, 0.01
# A simpler correction is taken unless it is worse by this many standard errors, and this much.
_STANDARD_ERRORS, _LEAST_LOSS = 1.5, 0.02


class Changes(NamedTuple):
    """Which changes a correction undoes."""

    reordered: bool  # the antennas within the station
    mirrored: bool
    skew: bool
    gains: bool
    phases: bool


class SelectedCorrection(NamedTuple):
    """The correction from all samples, and the validated ones corrected out of fold."""

    correction: Correction
    changes: list[Changes]  # of each station
    common_gain: np.ndarray  # [stations], nepers
    common_delay: np.ndarray  # [stations], taps
    validated: np.ndarray  # their CSI, each under the correction from the other folds


class _Hypothesis(NamedTuple):
    changes: Changes
    base: Correction
    solution: Alignment  # from all samples
    validated: np.ndarray
    cost: np.ndarray  # [validated samples, stations]; NaN where a station is not heard


def select(
    locator: Locator,
    references: Index,
    csi: np.ndarray,
    position: np.ndarray,
    fold: np.ndarray,
) -> SelectedCorrection:
    """Samples with a `fold` of -1 are fitted but never validated. Positions may be NaN."""
    layout, is_validated = locator.layout, fold >= 0
    order = reordering.station_order(locator, csi, position)
    csi, candidates = csi[:, order.astype(int)], []
    for base in _bases(locator, references, csi, position):
        statistics = _statistics(locator, references, csi, base)
        whole = alignment.solve(references, statistics, position)
        others = [
            (
                test[is_validated],
                alignment.solve(references, take(statistics, train), position[train]),
            )
            for train, test in splits.folds(fold, fold.max() + 1)
        ]
        for gains, phases in itertools.product((False, True), repeat=2):
            changes = Changes(
                reordered=bool((np.diff(base.source) != 1).any()),
                mirrored=base.mirrored.any(),
                skew=base.delay.any(),
                gains=gains,
                phases=phases,
            )
            validated = csi[is_validated].copy()
            for own, solution in others:
                correction = _correction(locator, base, solution, changes)
                validated[own] = correction.apply(validated[own], layout)
            cost = _cost(locator, references, validated, position[is_validated])
            candidates.append(
                _Hypothesis(
                    changes=changes, base=base, solution=whole, validated=validated, cost=cost
                )
            )

    picks = [_simplest(candidates, station) for station in range(len(layout.members))]
    correction, validated = Correction.none(layout.antennas), csi[is_validated].copy()
    for pick, members in zip(picks, layout.members, strict=True):
        own = members[members >= 0]
        validated[:, own] = pick.validated[:, own]
        picked = _correction(locator, pick.base, pick.solution, pick.changes)
        for target, values in zip(correction, picked, strict=True):
            target[own] = values[own]
    return SelectedCorrection(
        correction=correction._replace(source=order[correction.source.astype(int)]),
        changes=[pick.changes for pick in picks],
        common_gain=np.array([pick.solution.common_gain[at] for at, pick in enumerate(picks)]),
        common_delay=np.array(
            [_common_delay(locator, pick.solution)[at] for at, pick in enumerate(picks)]
        ),
        validated=validated,
    )


def _bases(
    locator: Locator, references: Index, csi: np.ndarray, position: np.ndarray
) -> list[Correction]:
    """What has to be undone before covariances can be compared: a mirror, delays, or an order."""
    model, layout, bases = locator.model, locator.layout, []
    for mirrored in (0, 1) if csi.imag.any() else (0,):
        base = Correction.none(layout.antennas)
        base.mirrored[:] = mirrored
        bases.append(base)
        if model.skew is not None:
            delay = model.skew - alignment.skew(base.apply(csi, layout), layout)
            if abs(delay).max() > _LEAST_SKEW:
                bases.append(base._replace(delay=delay))
    factors = _statistics(locator, references, csi, bases[0]).factors
    source = reordering.antenna_order(layout, references, factors, position)
    return bases + [bases[0]._replace(source=source)] * bool((source != bases[0].source).any())


def _statistics(
    locator: Locator, references: Index, csi: np.ndarray, base: Correction
) -> ChannelStatistics:
    """The samples' statistics under the base.

    It is taken with the antennas' powers made roughly right, or one that has become loud would be
    masked as noise; that is then undone.
    """
    layout = locator.layout
    power = (abs(layout.by_station(base.apply(csi, layout)).astype(np.complex128)) ** 2).sum(axis=3)
    observed = (power / np.maximum(power.sum(axis=2, keepdims=True), 1e-300)).sum(axis=0)
    observed /= np.maximum(observed.sum(axis=1, keepdims=True), 1e-300)
    expected = (references.factors**2).sum(axis=3).mean(axis=0)
    gain = np.log(np.where(observed * expected > 0, expected / np.maximum(observed, 1e-300), 1)) / 2
    equalised = base._replace(gain=layout.by_antenna(gain, unused=0).astype(np.float32))
    statistics = locator.encode(csi, equalised)[0].statistics
    factors = statistics.factors * np.exp(-gain)[..., None]
    size = np.maximum(np.linalg.norm(factors, axis=(2, 3)), 1e-30)
    rss_toa = statistics.rss_toa + np.log(size)[..., None] * [1, 0, 0]
    return statistics._replace(factors=factors / size[..., None, None], rss_toa=rss_toa)


def _correction(
    locator: Locator, base: Correction, solution: Alignment, changes: Changes
) -> Correction:
    layout = locator.layout
    gain = changes.gains * solution.gain + solution.common_gain[:, None]
    delay = np.broadcast_to(_common_delay(locator, solution)[:, None], gain.shape)
    gain, phase, delay = (
        layout.by_antenna(part, unused=0).astype(np.float32)
        for part in (gain, changes.phases * solution.phase, delay)
    )
    return base._replace(gain=gain, phase=phase, delay=base.delay + delay)


def _common_delay(locator: Locator, solution: Alignment) -> np.ndarray:
    """In taps; zero for a model that takes no notice of it."""
    weights, layout = locator.model.readout.rss_toa, locator.layout
    matters = weights is not None and weights.toa > 0
    return matters * solution.common_delay * layout.subcarriers


def _cost(locator: Locator, references: Index, csi: np.ndarray, position: np.ndarray) -> np.ndarray:
    """How unlike the survey each sample is at each station: at its position, if that is known."""
    model = locator.model
    samples, _ = locator.encode(csi, Correction.none(csi.shape[1]))
    size, stations = model.readout.size, len(locator.layout.members)
    z, points = samples.embeddings[:, :size], model.index.embeddings[:, :size]
    own = as_complex(samples.statistics.factors)
    count = min(_NEAR, len(points), len(references.positions))
    if np.isfinite(position).all():
        rows, matches = (index.around(position, count)[1] for index in (model.index, references))
    else:
        rows = np.asarray(jit(nearest, static_argnums=2)(z, points, 1)[1])
        matches = alignment.best_matches(references, own, 1)
    gaps = (points[rows] - z[:, None]).reshape(*rows.shape, stations, -1)
    distance = np.linalg.norm(gaps, axis=3).min(axis=1)
    mismatch = 1 - alignment.similarity(own, as_complex(references.factors[matches])).max(axis=1)
    # The floor is for a sample that the survey itself holds.
    cost = np.log(distance + 1e-3 * points.std())
    cost += _CHANNEL_WEIGHT * np.log(mismatch + _CHANNEL_FLOOR)
    return np.where(own.any(axis=(2, 3)), cost, np.nan)


def _simplest(candidates: list[_Hypothesis], station: int) -> _Hypothesis:
    costs = np.stack([candidate.cost[:, station] for candidate in candidates])
    costs = costs[:, np.isfinite(costs).all(axis=0)]
    if costs.shape[1] < 2:
        return candidates[0]
    losses = costs - costs[costs.mean(axis=1).argmin()]
    error = losses.std(axis=1, ddof=1) / losses.shape[1] ** 0.5
    fitting = np.flatnonzero(losses.mean(axis=1) <= _STANDARD_ERRORS * error + _LEAST_LOSS)
    return candidates[min(fitting, key=lambda at: (sum(candidates[at].changes), losses[at].mean()))]

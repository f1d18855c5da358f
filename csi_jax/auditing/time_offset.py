"""An offset between the clocks of the positions and of the CSI, from places passed twice."""

from typing import NamedTuple

import numpy as np

from csi_jax.auditing.finding import Finding, with_positions
from csi_jax.auditing.matching import Channels
from csi_jax.survey import tracks
from csi_jax.survey.survey import Survey, order_of, positions_of

_LARGEST = 10.0  # seconds, either way
_OFFSETS = np.linspace(-_LARGEST, _LARGEST, 801)
_QUERIES, _FEWEST_PAIRS, _FEWEST_VISITS = 2048, 12, 4
_SHARES = (0.02, 0.06, 0.2, 0.6)  # of the pairs, the most alike first
_GAIN, _LEAST_SECONDS = 0.7, 0.15
_PAUSE = 1.0  # seconds
_MOST_LOST = 0.5  # of the labels, at the ends of tracks and of their gaps


class Offset(NamedTuple):
    """How late the positions are logged."""

    late: float  # seconds
    is_shared: bool  # by all tracks, as far as they tell


class _Timeline:
    """The tracks one after another and far apart, with their labels p(t) at any time."""

    def __init__(self, survey: Survey, position: np.ndarray) -> None:
        order = order_of(survey)
        self.time, self.track = np.full(len(survey), np.nan), np.full(len(survey), -1)
        self.time[order.rows] = np.cumsum(np.nan_to_num(order.seconds, posinf=1e3 * _LARGEST))
        self.track[order.rows] = order.track
        rows = order.rows[np.isfinite(position[order.rows]).all(axis=1)]
        self._logged, self._position = self.time[rows], position[rows]

    def at(self, time: np.ndarray) -> np.ndarray:
        """p(t), [..., d]."""
        return np.stack([np.interp(time, self._logged, axis) for axis in self._position.T], axis=-1)

    def is_off(self, time: np.ndarray) -> np.ndarray:
        """Whether each time is outside the tracks, or in a long gap."""
        return _step_at(self._logged, time) > _LARGEST


def offset_of(survey: Survey, channels: Channels) -> Offset | None:
    """The δ that brings together the labels of like channels that were measured far apart in time.

    With p(t) a track's interpolated labels, it minimises the mean of log(‖p(tᵢ + δ) − p(tⱼ + δ)‖ +
    their median / 10) over such pairs. It counts if the distances fall by 30%, also in each half of
    the pairs under the δ of the other half.
    """
    line = _Timeline(survey, positions_of(survey, channels.position.shape[1]))
    channels = channels.take(np.isfinite(line.time[channels.rows]))
    if len(channels.rows) < 4 * _FEWEST_PAIRS:
        return None
    time, queries = line.time[channels.rows], channels.some(_QUERIES)
    found = channels.nearest(queries, 1, lambda i, j: abs(time[i] - time[j]) < _LARGEST)
    order = np.argsort(found.distance[:, 0])[: np.isfinite(found.distance).sum()]
    rows = channels.rows[
        np.c_[queries, found.samples[:, 0]][order[: int(_SHARES[-1] * len(order))]]
    ]
    pairs = line.time[rows]
    shifted = pairs + _OFFSETS[:, None, None]
    gaps = _on_track(_apart(line.at(shifted)), line.is_off(shifted).max(axis=2))
    tried = [
        _estimate(gaps[:, :count], pairs[:count].min(axis=1))
        for count in {max(int(share * len(order)), _FEWEST_PAIRS) for share in _SHARES}
        if count <= len(pairs)
    ]
    late = _counted(*min(tried, default=(1.0, 0)))
    return Offset(late, _is_shared(line, rows, late)) if late else None


def behind(survey: Survey, label: np.ndarray, rows: np.ndarray, estimate: np.ndarray) -> float:
    """The δ that brings the labels [n, d] to the estimates of some rows, by the same rule; or 0."""
    line = _Timeline(survey, label)
    time, estimate = (x[np.isfinite(line.time[rows])] for x in (line.time[rows], estimate))
    if len(time) < _FEWEST_PAIRS:
        return 0.0
    shifted = time + _OFFSETS[:, None]
    gaps = _on_track(np.linalg.norm(line.at(shifted) - estimate, axis=2), line.is_off(shifted))
    return _counted(*_estimate(gaps, time))


def moved(survey: Survey, late: float) -> Survey:
    """With p(t + δ) for each label p(t); NaN where that lies beyond its track, or in a gap.

    A pause of up to 1 s, as between bursts of packets, is no gap. Samples without a time, and
    tracks that stand still, keep their labels.
    """
    assert survey.position is not None
    assert survey.time is not None
    position, order = survey.position.copy(), order_of(survey)
    for rows in np.split(order.rows, np.flatnonzero(np.isinf(order.seconds))[1:]):
        rows = rows[np.isfinite(position[rows, :2]).all(axis=1)]
        if (abs(position[rows] - position[rows[:1]]) > 0).any():
            time, own = survey.time[rows], position[rows]
            plain = np.stack([np.interp(time + late, time, axis) for axis in own.T], axis=1)
            in_pause = _step_at(time, time + late)[:, None] <= _PAUSE
            position[rows] = np.where(in_pause, plain, tracks.interpolated(time, own, time + late))
    return with_positions(survey, position)


def finding(survey: Survey, repaired: Survey, offset: Offset, keep_labels: bool) -> Finding:
    """The offset is applied unless the user gave one, a track differs, or most labels would go."""
    text = f"The positions are {logged(offset.late)}, going by the places that were passed twice"
    given = flag(survey, offset.late)
    before, after = (np.isfinite(positions_of(own)[:, 0]).sum() for own in (survey, repaired))
    if not offset.is_shared:
        return Finding(f"{text}, but not on every track. They are kept: check each track's clock.")
    if keep_labels or survey.provenance.time_offset is not None or after < _MOST_LOST * before:
        return Finding(f"{text}. They are kept; to move them, give {given}.")
    return Finding(
        f"{text}, so {given} is applied; {before - after} samples at the ends of tracks and gaps"
        " lose their label. Give --time_offset=0 to keep the positions as they are.",
        repair=f"they are moved along their tracks by {given}",
    )


def logged(late: float) -> str:
    """Such as "logged 1.50 s late"."""
    return f"logged {abs(late):.2f} s {'late' if late > 0 else 'early'}"


def flag(survey: Survey, late: float) -> str:
    """That which mends the survey's files."""
    return f"--time_offset={(survey.provenance.time_offset or 0) - late:.2f}"


def _is_shared(line: _Timeline, rows: np.ndarray, late: float) -> bool:
    """False if some track's pairs of rows [m, 2] are 30% closer with that track left unmoved."""
    time, track = line.time[rows], line.track[rows]
    gaps, floor = _apart(line.at(time + late)), np.median(_apart(line.at(time))) / 10 + 1e-30
    for at in np.unique(track):
        if (own := (track == at).any(axis=1)).sum() >= _FEWEST_PAIRS:
            unmoved = _apart(line.at(time[own] + late * (track[own] != at)))
            if np.log((unmoved + floor) / (gaps[own] + floor)).mean() < np.log(_GAIN):
                return False
    return True


def _step_at(logged: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The seconds between the sorted `logged` times round each time; infinite outside them."""
    return np.diff(logged, prepend=-np.inf, append=np.inf)[np.searchsorted(logged, time)]


def _apart(pairs: np.ndarray) -> np.ndarray:
    """The distances within pairs of positions [..., 2, d]."""
    return np.linalg.norm(pairs[..., 0, :] - pairs[..., 1, :], axis=-1)


def _on_track(gaps: np.ndarray, is_off: np.ndarray) -> np.ndarray:
    """For gaps [offsets, pairs]: an offset that moves a sample off its track gains nothing."""
    return np.where(is_off, np.maximum(gaps, gaps[len(gaps) // 2]), gaps)


def _counted(ratio: float, best: int) -> float:
    """The seconds of an `_estimate`, as a flag would give them; 0 if it is too weak or small."""
    late = round(float(_OFFSETS[best]), 2)
    return late if ratio < _GAIN and _LEAST_SECONDS <= abs(late) < _LARGEST else 0.0


def _estimate(gaps: np.ndarray, time: np.ndarray) -> tuple[float, int]:
    """The factor by which the best offset shrinks the gaps [offsets, pairs] out of fold; and it."""
    none = len(gaps) // 2
    visit = np.unique(time // (_LARGEST / 2), return_inverse=True)[1]
    if visit.max() + 1 < _FEWEST_VISITS or not (floor := np.median(gaps[none]) / 10) > 0:
        return 1.0, none
    cost, is_odd = np.log(gaps + floor), visit % 2 == 1
    odd, even = (cost[:, half].mean(axis=1) for half in (is_odd, ~is_odd))
    change = max(odd[even.argmin()] - odd[none], even[odd.argmin()] - even[none])
    return float(np.exp(change)), int(cost.mean(axis=1).argmin())

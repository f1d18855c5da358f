"""An offset between the clocks of the positions and of the CSI, from places passed twice."""

from collections.abc import Iterator

import numpy as np

from csi_jax.auditing.finding import Finding
from csi_jax.auditing.matching import Channels
from csi_jax.survey.survey import Survey, order_of

_LARGEST = 10.0  # seconds, either way
_STEPS = 801
_QUERIES, _FEWEST_PAIRS, _FEWEST_VISITS = 2048, 12, 4
_SHARES = (0.02, 0.06, 0.2, 0.6)  # of the pairs, the most alike first
_GAIN, _LEAST_SECONDS = 0.7, 0.15


def findings(survey: Survey, position: np.ndarray, channels: Channels) -> Iterator[Finding]:
    """The δ that brings together the labels of like channels that were measured far apart in time.

    With p(t) a track's interpolated labels, it minimises the mean of log(‖p(tᵢ + δ) − p(tⱼ + δ)‖ +
    their median / 10) over such pairs. It is named if the distances fall by 30%, also in each half
    of the pairs under the δ of the other half.
    """
    timeline = _timeline(survey, position)
    timed = np.flatnonzero(np.isfinite(timeline))
    channels = channels.take(np.isfinite(timeline[channels.rows]))
    if len(channels.rows) < 4 * _FEWEST_PAIRS:
        return
    time, timed = timeline[channels.rows], timed[np.argsort(timeline[timed], kind="stable")]
    queries = channels.some(_QUERIES)
    found = channels.nearest(queries, 1, lambda i, j: abs(time[i] - time[j]) < _LARGEST)
    order = np.argsort(found.distance[:, 0])[: np.isfinite(found.distance).sum()]
    pairs = np.c_[time[queries], time[found.samples[:, 0]]][order[: int(_SHARES[-1] * len(order))]]
    offsets = np.linspace(-_LARGEST, _LARGEST, _STEPS)
    moved = pairs[None] + offsets[:, None, None]
    x, y = (np.interp(moved, timeline[timed], axis) for axis in position[timed, :2].T)
    gaps = np.hypot(*(axis[..., 0] - axis[..., 1] for axis in (x, y)))
    # An offset that moves a sample off its track gains nothing by that.
    step = np.diff(timeline[timed], prepend=-np.inf, append=np.inf)
    is_off = (step[np.searchsorted(timeline[timed], moved)] > _LARGEST).any(axis=2)
    gaps = np.where(is_off, np.maximum(gaps, gaps[_STEPS // 2]), gaps)
    tried = [
        _estimate(gaps[:, :count], pairs[:count].min(axis=1))
        for count in {max(int(share * len(order)), _FEWEST_PAIRS) for share in _SHARES}
        if count <= len(pairs)
    ]
    ratio, best = min(tried, default=(1.0, 0))
    if ratio < _GAIN and _LEAST_SECONDS <= abs(late := offsets[best]) < _LARGEST:
        yield Finding(
            f"The positions are logged {abs(late):.2f} s {'late' if late > 0 else 'early'}, going"
            " by the places that were passed twice: give"
            f" --time_offset={(survey.provenance.time_offset or 0) - late:.2f}."
        )


def _timeline(survey: Survey, position: np.ndarray) -> np.ndarray:
    """Each labelled sample's time [n], with the tracks one after another and far apart; or NaN."""
    order, time = order_of(survey), np.full(len(survey), np.nan)
    time[order.rows] = np.cumsum(np.where(np.isinf(order.seconds), 1e3 * _LARGEST, order.seconds))
    return np.where(np.isfinite(position).all(axis=1), time, np.nan)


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

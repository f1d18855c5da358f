"""One mean error over another, and how far the choice of test positions could move it."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy

from csi_jax.survey import splits

_RESAMPLES, _DRAWS_AT_ONCE = 1000, 1 << 20
_FEWEST_POSITIONS = 10  # resampling fewer gives far too narrow an interval
NOTE = "In brackets are 95% intervals from resampling the test positions."


class Ratio(NamedTuple):
    """With its 95% interval, unless there are too few test positions."""

    value: float
    interval: tuple[float, float] | None

    def __str__(self) -> str:
        if self.interval is None:
            return f"{self.value:.2f}"
        low, high = self.interval
        return f"{self.value:.2f} ({low:.2f}-{high:.2f})"


def of(errors: np.ndarray, others: np.ndarray, truth: np.ndarray) -> Ratio | None:
    """From two methods' errors [n], NaN where there is none; None if the second has no error.

    It is the paired percentile bootstrap over positions, since a position's samples err together.
    """
    both = np.column_stack([errors, others])
    is_scored = np.isfinite(both)
    if not (is_scored[:, 0].any() and np.nansum(others) > 0):
        return None
    kept = is_scored.any(axis=1)
    spot = splits.number(truth[kept])
    columns = np.column_stack([np.where(is_scored, both, 0), is_scored])[kept]
    totals = [np.bincount(spot, column) for column in columns.T]
    value, count = float(_ratio(*totals)), len(totals[0])
    if count < _FEWEST_POSITIONS:
        return Ratio(value, None)
    draws = {"n_resamples": _RESAMPLES, "batch": 1 + _DRAWS_AT_ONCE // count, "rng": 0}
    with warnings.catch_warnings(action="ignore"):  # a draw may have no error to divide by
        found = scipy.stats.bootstrap(totals, _ratio, paired=True, method="percentile", **draws)
    low, high = map(float, found.confidence_interval)
    return Ratio(value, (low, high) if np.isfinite(high) else None)


def _ratio(*totals: np.ndarray, axis: int = -1) -> np.ndarray:
    first, second, first_count, second_count = (own.sum(axis) for own in totals)
    return (first / first_count) / (second / second_count)

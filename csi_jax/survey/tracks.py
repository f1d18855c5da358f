"""Samples in order of time, for each device."""

import hashlib
from typing import NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.survey import splits

_STRETCHES = 50  # that a time split chooses from
GAP = 4.5  # times a log's usual interval; up to three lost entries are bridged


class Order(NamedTuple):
    """The rows that have a time, track by track, each track in order."""

    rows: np.ndarray
    seconds: np.ndarray  # since the row before; infinite where a track begins

    @property
    def track(self) -> np.ndarray:
        """The number of each one's track."""
        return np.cumsum(np.isinf(self.seconds)) - 1

    @property
    def usual_step(self) -> float:
        """The median time from a sample to a later next one."""
        steps = self.seconds[np.isfinite(self.seconds) & (self.seconds > 0)]
        return float(np.median(steps)) if len(steps) else 1.0

    @property
    def fingerprint(self) -> str:
        """A hash that tells this order from another."""
        return hashlib.sha256(np.c_[self.rows, self.seconds].astype("<f8").tobytes()).hexdigest()


def in_order(time: np.ndarray, device: np.ndarray | None) -> Order:
    """For times [n], and labels [n] of their devices unless there is only one."""
    rows = np.flatnonzero(np.isfinite(time))
    number = np.zeros(len(rows), int) if device is None else splits.number(device[rows])
    order = np.lexsort((time[rows], number))
    rows, is_first = rows[order], np.diff(number[order], prepend=-1) != 0
    return Order(rows, np.where(is_first, np.inf, np.diff(time[rows], prepend=0)))


def stretches(order: Order, counted: np.ndarray) -> np.ndarray:
    """Numbers [n] of stretches that hold equally many `counted` [n] samples; -1 without a time.

    No stretch spans two tracks, and none ends among equal times.
    """
    before = np.cumsum(counted[order.rows]) - counted[order.rows]
    before = np.maximum.accumulate(np.where(order.seconds > 0, before, 0))
    piece = before * _STRETCHES // max(counted[order.rows].sum(), 1)
    found = np.full(len(counted), -1)
    found[order.rows] = splits.number(np.c_[order.track, piece])
    return found


def interpolated(logged: np.ndarray, values: np.ndarray, time: np.ndarray) -> np.ndarray:
    """One device's positions [m, d], `logged` at times [m], at other times; NaN in gaps."""
    known = np.isfinite(logged) & np.isfinite(values[:, :2]).all(axis=1)
    moments, first = np.unique(logged[known], return_index=True)
    if len(moments) < 2:
        return np.full((len(time), values.shape[1]), np.nan)
    position = np.stack([np.interp(time, moments, axis[known][first]) for axis in values.T], axis=1)
    after = np.searchsorted(moments, time).clip(1, len(moments) - 1)
    start, end = moments[after - 1], moments[after]
    is_bridged = (start <= time) & (time <= end) & (end - start <= GAP * interval(logged))
    return np.where((is_bridged | (time == start) | (time == end))[:, None], position, np.nan)


def require_fine(time: np.ndarray, use: str) -> None:
    """Refuse Unix times that were kept in float32, in any unit."""
    known = np.outer([1, 1e3, 1e6, 1e9], time[np.isfinite(time)])
    is_rounded = np.isclose(known.astype(np.float32), known, rtol=1e-15, atol=0).all(axis=1).any()
    if known.shape[1] >= 8 and known[0].min() >= 1e9 and is_rounded:
        raise InputError(
            f"the Unix times were kept in float32, which moves in steps of 128 s, too coarse for"
            f" {use}: save them as float64, or as seconds from the start"
        )


def interval(time: np.ndarray) -> float:
    """The median step between distinct times."""
    return float(np.median(np.diff(np.unique(time[np.isfinite(time)]))))

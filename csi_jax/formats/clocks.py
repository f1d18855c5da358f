"""Clocks that wrap, restart, stand still or count in an unnamed unit."""

import math
from typing import NamedTuple

import numpy as np

from csi_jax.formats import keys

DAY = 86_400.0
WRAP_32 = 2**32 / 1e6  # seconds, after which 32 bits of microseconds wrap
UNIX_RANGE = (1e9, 4e9)  # seconds, from 2001 to 2096
_OUT_OF_ORDER = 0.1  # seconds; a smaller step back is no break
_SURE_WRAP, _BOOT = 60.0, 60.0  # seconds: across a wrap; and that a restarted clock may show
# The day numbers of 1 January 1970, in spreadsheets and in MATLAB; and how far dates lie from it
_SERIAL_EPOCHS, _SERIAL_DAYS = (25_569, 719_529), (7_000, 47_000)
_FEWEST = 8  # times, to judge by
_SHORTEST_RUN = 5  # samples between breaks, on average; shuffled rows have two
Span = tuple[float, float]


class Break(NamedTuple):
    """A step back of a clock, between two readings in seconds."""

    before: float
    after: float

    @property
    def is_midnight(self) -> bool:
        return self.before <= DAY and 0 <= self.after < self.before - DAY * 23 / 24

    def __str__(self) -> str:
        if self.is_midnight:
            return "the clock passes midnight, so later times have a day added"
        return (
            f"the clock restarts, going back from {self.before:.3f} to {self.after:.3f} s; later"
            " times have whole days added, which keeps the rows' order"
        )


class Clock:
    """Turns readings, in the order in which they were taken, into times that never go back.

    A wrap adds the period. Any other break adds whole days: a tracker then starts afresh, and a
    position log labels the later samples only if it has the same break.
    """

    def __init__(self, period: float = math.inf) -> None:
        self.period = period
        self._reading, self._shift, self._latest = math.nan, 0.0, -math.inf

    def advance(self, seconds: np.ndarray) -> tuple[np.ndarray, list[Break]]:
        """The times of further readings, and the breaks among them. NaN stays NaN."""
        time, breaks = np.full(len(seconds), np.nan), list[Break]()
        rows = np.flatnonzero(np.isfinite(seconds))
        rows = rows[~_is_outlier(np.r_[self._reading, seconds[rows]])[1:]]
        if len(rows) == 0:
            return time, breaks
        readings = np.r_[self._reading, seconds[rows]]
        added = np.zeros(len(rows))
        for at in np.flatnonzero(np.diff(readings) < -_OUT_OF_ORDER):
            found = Break(*readings[at : at + 2].tolist())
            gap = found.after + self.period - found.before
            if 0 <= gap < (self.period / 4 if found.after > _BOOT else _SURE_WRAP):
                added[at] = self.period
            else:
                added[at] = DAY * math.ceil((found.before - found.after) / DAY)
                breaks.append(found)
        shift = self._shift + np.cumsum(added)
        time[rows] = np.maximum(np.maximum.accumulate(readings[1:] + shift), self._latest)
        self._reading, self._shift, self._latest = readings[-1], shift[-1], time[rows[-1]]
        return time, breaks


def is_unix(time: np.ndarray | None) -> bool:
    """Whether these seconds are dates, and so from a host's clock and not since a board began."""
    first, last = span(time)
    return UNIX_RANGE[0] <= first <= last <= UNIX_RANGE[1]


def span(time: np.ndarray | None) -> Span:
    """The first and the last of the known times; without any, one that shares nothing."""
    known = np.zeros(0) if time is None else time[np.isfinite(time)]
    return float(known.min(initial=math.inf)), float(known.max(initial=-math.inf))


def shared(one: Span, other: Span) -> float:
    """The seconds that both cover; negative if they lie apart."""
    return min(one[1], other[1]) - max(one[0], other[0])


def described(breaks: list[Break]) -> tuple[str, ...]:
    """One warning for a file's breaks."""
    more = f" (the first of {len(breaks)} breaks)" if len(breaks) > 1 else ""
    return tuple(f"{first}{more}" for first in breaks[:1])


def checked(
    time: np.ndarray, device: np.ndarray | None, is_bare: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A table's or an array's times in seconds, and warnings. Its rows may be in any order.

    `is_bare` says that nothing named their unit.
    """
    known = np.flatnonzero(np.isfinite(time))
    number = keys.paired(len(time), device)[known]
    devices = [known[rows] for rows in keys.rows_of(number).values()] or [known]
    order = np.concatenate(devices)
    steps = np.concatenate([np.diff(np.unique(time[rows])) for rows in devices])
    if len(steps) == 0:
        return time, ()
    unit = _unit(time[order], steps) if is_bare else _Unit()
    if unit.seconds == 1 and time[order].max() < WRAP_32 and _wraps(time[order], steps):
        unit = unit._replace(period=WRAP_32)
    time, breaks = (time - unit.epoch) * unit.seconds, []
    for rows in devices:
        if unit.period < math.inf or _has_breaks(time[rows]):
            time[rows], found = Clock(unit.period).advance(time[rows])
            breaks += found
    remedy = "; if the rows are of several devices, name them in `track`" * (device is None)
    remedy *= not all(found.is_midnight for found in breaks)
    return time, (*unit.warnings, *(text + remedy for text in described(breaks)))


def stands_still(time: np.ndarray) -> bool:
    """Whether many samples all have one time."""
    known = time[np.isfinite(time)]
    return len(known) >= _FEWEST and bool(known.min() == known.max())


class _Unit(NamedTuple):
    seconds: float = 1.0
    epoch: float = 0.0
    period: float = math.inf
    warnings: tuple[str, ...] = ()


def _unit(values: np.ndarray, steps: np.ndarray) -> _Unit:
    """Of numbers without a unit, given the steps between each device's distinct ones."""
    step, in_a_day = float(np.median(steps)), steps * DAY
    is_dated = step < 2e-4 or (step < 1e-3 and (abs(in_a_day - in_a_day.round()) < 1e-3).all())
    for epoch in _SERIAL_EPOCHS:
        if is_dated and _SERIAL_DAYS[0] < values.min() - epoch < _SERIAL_DAYS[1]:
            return _Unit(DAY, epoch)
    is_whole, back = bool((values == values.round()).all()), -np.diff(values)
    wraps = back[back > 2**31]
    is_in_order = (back > 0).sum() <= len(values) / _FEWEST and np.ptp(values) < 2**32
    if is_whole and is_in_order and len(wraps) and (2**32 - wraps < 1000 * step).all():
        text = "`time` names no unit, but wraps at 32 bits, so it is taken as microseconds"
        return _Unit(1e-6, period=WRAP_32, warnings=(text,))
    is_slow = step >= 1000 or (step >= 10 and is_whole and not is_unix(values))
    if is_slow and len(steps) >= 2 * _FEWEST:
        text = (
            "`time` names no unit and is taken as seconds, which puts the samples far apart: name"
            " it time_s, time_ms, time_us or time_ns"
        )
        return _Unit(warnings=(text,))
    return _Unit()


def _wraps(seconds: np.ndarray, steps: np.ndarray) -> bool:
    """Whether rows in order have a step back by just under 2³² microseconds."""
    back = -np.diff(seconds)
    is_in_order = (back > 0).sum() <= len(seconds) / _FEWEST
    return bool(is_in_order and (WRAP_32 - back < min(10 * np.median(steps), _SURE_WRAP)).any())


def _has_breaks(time: np.ndarray) -> bool:
    """Whether one device's rows are in the order of recording, and its clock goes back.

    Rows that were sorted or shuffled by position have times that go back too. After a break,
    however, the clock is near zero, or the rising runs alternate when sorted by time.
    """
    back = np.flatnonzero(np.diff(time) < -_OUT_OF_ORDER)
    if not 0 < len(back) <= len(time) / _SHORTEST_RUN - 1:
        return False
    breaks = [Break(*time[at : at + 2]) for at in back]
    if all(one.is_midnight or 0 <= one.after < min(_BOOT, one.before / 10) for one in breaks):
        return True
    run = np.searchsorted(back, np.arange(len(time)))
    alternations = np.count_nonzero(np.diff(run[np.argsort(time, kind="stable")]))
    steps = np.diff(time)
    is_dense = np.median(steps[steps >= 0]) < _BOOT  # not a position's visits on several rounds
    rest = len(time) - np.bincount(run).max()
    return bool(is_dense and alternations >= max(rest / 2, 3 * len(back)))


def _is_outlier(readings: np.ndarray) -> np.ndarray:
    """A mask of single readings, as of garbled lines, outside two neighbours that are in order."""
    before, own, after = readings[:-2], readings[1:-1], readings[2:]
    is_outside = (own < before - _OUT_OF_ORDER) | (own > after + _OUT_OF_ORDER)
    return np.pad((before <= after) & is_outside, 1)[: len(readings)]

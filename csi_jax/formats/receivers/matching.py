"""Which packets of several receivers are of one moment: by their numbers, or by their times."""

from typing import NamedTuple

import numpy as np
import scipy

from csi_jax.errors import InputError
from csi_jax.formats import clocks

SAME_MOMENT = 0.6  # of the usual time between packets
_APART = 1e10  # seconds that stand for the distance between two numbers
_SAME_PACKET = 0.5  # seconds, by which a packet's times may differ beyond the clocks' offset
_WINDOW = 15  # packets, whose median gives the clocks' offset
_LONG_STEP = 1.5  # times the usual one: a packet was lost, or came late
_IN_STEP = 1.0  # seconds, within which the starts or the ends of boards' own clocks agree
_FEWEST_LOST = 0.05  # of the numbers; a receiver's own count skips only garbled lines


class Log(NamedTuple):
    """One receiver's packets of one device."""

    time: np.ndarray
    number: np.ndarray  # NaN where unknown


class Moments(NamedTuple):
    """The joined samples, in order of time."""

    time: np.ndarray
    rows: np.ndarray  # [samples, logs]; −1 where a receiver has no packet
    by: set[str]  # "packet number", "time" or "order"; or "unchecked time", of boards' own clocks


def moments(logs: list[Log], at_one_spot: bool, share_a_clock: bool = False) -> Moments:
    """On a host's clock if a log has one, and on the first log's otherwise."""
    order = sorted(range(len(logs)), key=lambda at: not clocks.is_unix(logs[at].time))
    order = [at for at in order if len(logs[at].time)]
    known, by = logs[order[0]], set()
    rows = np.full((len(known.time), len(logs)), -1)
    rows[:, order[0]] = np.arange(len(rows))
    for at in order[1:]:
        log = logs[at]
        if numbered := _by_number(known, log):
            (time, partner), how = numbered, "packet number"
        else:
            time, how = log.time, "time"
            if not share_a_clock:
                time, how = _on_one_clock(known.time, time, at_one_spot)
            partner = _nearest(known.time, time, SAME_MOMENT * min(map(_step, (known.time, time))))
        is_new = partner < 0
        partner[is_new] = len(rows) + np.arange(is_new.sum())
        rows = np.pad(rows, ((0, is_new.sum()), (0, 0)), constant_values=-1)
        rows[partner, at] = np.arange(len(partner))
        known = Log(np.r_[known.time, time[is_new]], np.r_[known.number, log.number[is_new]])
        in_order = np.argsort(known.time, kind="stable")
        known, rows = Log(known.time[in_order], known.number[in_order]), rows[in_order]
        by.add(how)
    return Moments(known.time, rows, by)


def _by_number(known: Log, log: Log) -> tuple[np.ndarray, np.ndarray] | None:
    """The log's times on the known clock, and each packet's partner or −1.

    None unless the numbers are the sender's. They may wrap, so the partner is the packet with that
    number that is nearest in time.
    """
    if not all(np.isfinite(own.number).all() and _counts(own.number) for own in (known, log)):
        return None
    are_dated = clocks.is_unix(known.time) and clocks.is_unix(log.time)
    start = known.time.min() if are_dated else log.time.min()
    tree = scipy.spatial.KDTree(np.c_[known.number * _APART, known.time - known.time.min()])
    given = np.c_[log.number * _APART, log.time - start]
    partner = tree.query(given, distance_upper_bound=_APART / 2)[1]
    rows = np.flatnonzero(partner < len(known.time))
    offset = known.time[partner[rows]] - log.time[rows]
    if len(rows) < 3:
        return None
    is_same = abs(offset - _running_median(offset)) <= _SAME_PACKET
    rows, offset = rows[is_same], offset[is_same]
    if 2 * len(rows) < min(len(known.time), len(log.time)):
        return None
    if not _are_the_senders(known.time[partner[rows]], log.time[rows], log.number, are_dated):
        return None
    rows = rows[np.sort(np.unique(partner[rows], return_index=True)[1])]
    found = np.full(len(log.time), -1)
    found[rows] = partner[rows]
    offset = known.time[found[rows]] - log.time[rows]
    return log.time + np.interp(np.arange(len(found)), rows, offset), found


def _running_median(values: np.ndarray) -> np.ndarray:
    """SciPy's `median_filter` corrupts memory in 1.15.0, and is wrong on short arrays in 1.16."""
    padded = np.pad(values, _WINDOW // 2, mode="reflect")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, _WINDOW), axis=1)


def _counts(number: np.ndarray) -> bool:
    return len(number) > 2 and bool(np.mean(np.diff(number) > 0) > 0.5)


def _are_the_senders(
    first: np.ndarray, second: np.ndarray, number: np.ndarray, are_dated: bool
) -> bool:
    """From the times of packets with equal numbers.

    Some tools print each receiver's own count, which does not skip a lost packet. Under it, a long
    step in one log is an ordinary step in the other.
    """
    steps, usual = np.diff([first, second]), _step(first)
    is_long = steps.max(axis=0) > _LONG_STEP * usual
    if is_long.any() and np.mean(abs(steps[0] - steps[1])[is_long] < usual / 2) > 0.5:
        return True
    offset = first - second
    is_steady = np.median(abs(offset - np.median(offset))) < _SAME_PACKET
    if np.mean(np.diff(number) > np.median(np.diff(number))) >= _FEWEST_LOST:
        return bool(is_steady)
    return not (is_long.any() or are_dated)


def _on_one_clock(known: np.ndarray, time: np.ndarray, at_one_spot: bool) -> tuple[np.ndarray, str]:
    """At one spot, any packets go together; and equally many are taken to be the same ones."""
    ours, theirs = clocks.span(known), clocks.span(time)
    overlaps = clocks.shared(ours, theirs) >= 0
    is_in_step = abs(np.subtract(ours, theirs)).min() <= _IN_STEP
    if overlaps and (is_in_step or (clocks.is_unix(known) and clocks.is_unix(time))):
        return time, "time"
    if at_one_spot:
        return time - time.min() + known.min(), "order"
    if len(time) == len(known):
        return known, "order"
    if not overlaps:
        raise InputError(
            "their times do not overlap, and they have no packet numbers in common: log the host's"
            " time with each packet"
        )
    return time, "unchecked time"


def _nearest(known: np.ndarray, time: np.ndarray, tolerance: float) -> np.ndarray:
    """For each time, a known one within the tolerance that no other gets; or else −1.

    A host may stamp several packets alike, so the rest are matched again until none is left.
    """
    partner, free = np.full(len(time), -1), np.ones(len(known), bool)
    rows = np.arange(len(time))
    while len(rows) and len(options := np.flatnonzero(free)):
        order = options[np.argsort(known[options], kind="stable")]
        after = np.searchsorted(known[order], time[rows])
        sides = np.stack([after.clip(0, len(order) - 1), (after - 1).clip(0)])
        sides = order[np.searchsorted(known[order], known[order][sides])]  # the first of equals
        distance = abs(known[sides] - time[rows])
        nearest, distance = np.choose(distance.argmin(axis=0), sides), distance.min(axis=0)
        near = np.flatnonzero(distance <= tolerance)
        near = near[np.argsort(distance[near], kind="stable")]
        won = near[np.unique(nearest[near], return_index=True)[1]]
        partner[rows[won]], free[nearest[won]] = nearest[won], False
        rows = rows[np.setdiff1d(near, won)]
    return partner


def _step(time: np.ndarray) -> float:
    steps = np.diff(np.unique(time))
    return float(np.median(steps)) if len(steps) else _IN_STEP

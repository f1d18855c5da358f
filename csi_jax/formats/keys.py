"""A sample's identity: its file, group, track and device, compared exactly."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from csi_jax.survey import splits, tracks

_INTERRUPTIONS = 3  # of a series by others; fewer can be a coarse clock's


def as_text(labels: np.ndarray) -> np.ndarray:
    """With every digit, so that 7, 7.0 and a CSV's "7.0" are one label, and no two others are."""
    distinct, inverse = np.unique(labels, return_inverse=True)
    if labels.dtype.kind == "f":
        return np.array([np.format_float_positional(x, trim="-") for x in distinct])[inverse]
    if labels.dtype.kind == "S":
        distinct = np.strings.decode(distinct, "utf-8", "backslashreplace")
    names = distinct.astype(str)
    whole, _, rest = np.strings.partition(names, ".")
    is_whole = np.strings.isdecimal(np.strings.lstrip(whole, "-")) & (rest == "0")
    return np.where(is_whole, whole, names)[inverse]


def paired(count: int, *labels: np.ndarray | None) -> np.ndarray:
    """A number for each combination of labels [count]."""
    number = np.zeros(count, int)
    for own in labels:
        number = number if own is None else splits.number(count * number + splits.number(own))
    return number


def rows_of(labels: np.ndarray) -> dict[Any, np.ndarray]:
    """Each label's rows, rising."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))


def occurrence(labels: np.ndarray) -> np.ndarray:
    """How often each label has come before."""
    order, count = np.argsort(labels, kind="stable"), np.empty(len(labels), int)
    count[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return count


def track_of(labels: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """A track is one device's: where a label holds several, it is divided."""
    track, device = labels.get("track"), labels.get("device")
    walk = labels.get("group") if track is None else track
    if device is None or walk is None:
        return device if track is None else track
    count = paired(len(device), device, walk).max() + 1
    for own in (track, device):
        if own is not None and len(np.unique(own)) == count:
            return own
    return np.strings.add(np.strings.add(as_text(device), " "), as_text(walk))


def run_at_once(
    time: np.ndarray | None, series: np.ndarray | None, within: np.ndarray | None = None
) -> bool:
    """Whether samples of one series lie between successive ones of another, under one label."""
    if time is None or series is None or series is within:
        return False
    rank, rows = np.zeros(len(time), int), tracks.in_order(time, within).rows
    rank[rows] = np.arange(len(rows))
    own = tracks.in_order(time, paired(len(time), series, within))
    is_interrupted = np.diff(rank[own.rows], prepend=0) > 1
    return (is_interrupted & (own.seconds <= tracks.GAP * own.usual_step)).sum() >= _INTERRUPTIONS

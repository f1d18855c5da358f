"""Files that look like several receivers', though nothing has said so."""

import itertools
import logging
from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import clocks
from csi_jax.formats.part import Hints, Part

_log = logging.getLogger(__name__)
_OVERLAP = 0.5  # of the shorter file's span
_IN_STEP = 0.02  # of the span, within which both ends of boards' own clocks agree
_NO_CHANCE = 0.25  # of the files; among many, a few clocks agree by chance
_FEWEST = 10  # samples in a file, to judge by
_NEAR = 0.01  # of the extent of a walk: the distance between two files' positions at one time


def ask(parts: dict[Path, Part], hints: Hints) -> None:
    """Refuse files of one device at the same moments; or warn, if only their own clocks say so.

    Such clocks begin near zero in every file, whenever it was recorded.
    """
    at_spot: dict[object, list[tuple[float, float, Path]]] = {}
    for file, part in parts.items():
        if part.time is not None and np.isfinite(part.time).sum() >= _FEWEST:
            at_spot.setdefault(hints.spot_of.get(file), []).append((*clocks.span(part.time), file))
    doubts = []
    for spans in map(sorted, at_spot.values()):
        for (start, end, first), (later, last, second) in itertools.pairwise(spans):
            shared = min(end, last) - later
            if shared <= _OVERLAP * min(end - start, last - later):
                continue
            is_dated = clocks.is_unix(np.array([start, last]))
            is_in_step = max(later - start, abs(last - end)) <= _IN_STEP * shared
            if _are_of_one_device(parts[first], parts[second], hints, is_dated or is_in_step):
                doubts.append(
                    f"{first} and {second} cover the same moments. If they are of several"
                    " receivers, give --receivers=files, folders or their names; if not,"
                    " --receivers=one"
                )
                if is_dated:
                    raise InputError(doubts[-1])
    if len(doubts) >= _NO_CHANCE * len(parts):
        _log.warning("%s.", doubts[0])


def _are_of_one_device(one: Part, other: Part, hints: Hints, are_in_step: bool) -> bool:
    if one.track is not None and other.track is not None and not set(one.track) & set(other.track):
        return False
    if one.positions and other.positions:
        return _walk_together(one, other)
    is_of_one_sender = bool(one.senders or one.channels) and one.senders == other.senders
    return are_in_step and (is_of_one_sender or bool(hints.spot_of))


def _walk_together(one: Part, other: Part) -> bool:
    assert one.positions and other.positions and one.time is not None and other.time is not None
    order = np.argsort(one.time)
    there = [np.interp(other.time, one.time[order], axis[order]) for axis in one.positions.values.T]
    distance = np.linalg.norm(np.transpose(there)[:, :2] - other.positions.values[:, :2], axis=1)
    known = np.isfinite(distance)
    extent = np.ptp(other.positions.values[known, :2], axis=0).max() if known.any() else 0
    return bool(extent and np.median(distance[known]) <= _NEAR * extent)

"""Positions that were logged on their own clock, as by GNSS or motion capture."""

import dataclasses
import logging

import numpy as np
import scipy

from csi_jax.errors import InputError
from csi_jax.formats.part import Positions
from csi_jax.runtime.text import listed
from csi_jax.survey import sites, tracks

_log = logging.getLogger(__name__)
_FASTER = 10  # times the usual top speed


def is_log(found: Positions, time: np.ndarray) -> bool:
    """Whether the positions go with the samples by their times, and not row by row."""
    if found.time is None:
        return False
    if len(found.time) != len(time):
        return True
    known = np.isfinite(time) & np.isfinite(found.time)
    ours, theirs = time[known], found.time[known]
    if len(np.unique(theirs)) < max(0.9 * len(theirs), 2) or not _overlap(ours, theirs):
        return False  # a coarser clock, or another one, that merely stamps each row
    return bool(np.median(abs(ours - theirs)) > 0.01 * tracks.interval(theirs))


def at_times(
    found: Positions, values: np.ndarray, time: np.ndarray, track: np.ndarray | None, offset: float
) -> np.ndarray:
    """The log's `values`, in metres, at the samples' times; NaN outside the log and in its gaps.

    The offset is added to the log's times.
    """
    assert found.time is not None
    found = dataclasses.replace(found, time=found.time + offset)
    assert found.time is not None
    if not _overlap(time, found.time):
        raise InputError(
            f"the samples' times ({_span(time)}) lie outside those of {found.key}"
            f" ({_span(found.time)}): put both on one clock, in seconds, or give --time_offset"
        )
    position, values = np.full((len(time), values.shape[1]), np.nan), _reachable(found, values)
    if found.track is None or len(np.unique(found.track)) == 1:
        position = tracks.interpolated(found.time, values, time)
    elif track is None:
        raise InputError(f"{found.key} logs several tracks, but the samples name none")
    else:
        ours, theirs = _as_text(track), _as_text(found.track)
        for name in np.unique(theirs):
            own, logged = ours == name, theirs == name
            position[own] = tracks.interpolated(found.time[logged], values[logged], time[own])
    _log.info(
        "Positions are interpolated from %s; %d of %d samples lie outside it or in a gap.",
        found.key,
        np.isnan(position[:, 0]).sum(),
        len(time),
    )
    return position


def of_samples(
    key: str, values: np.ndarray, time: np.ndarray | None, track: np.ndarray | None
) -> Positions:
    """The samples' own positions and times, as a log."""
    if time is None:
        raise InputError("--time_offset needs samples with times: add an array or column `time`")
    return Positions(values, key, time=time, track=track)


def _reachable(found: Positions, values: np.ndarray) -> np.ndarray:
    """With NaN for an entry far outside the site, which no device could reach in the time.

    Interpolating to a lost fix would spoil the samples on both sides of it.
    """
    assert found.time is not None
    site, is_timed = sites.site_of(values[:, :2]), np.isfinite(found.time)
    inside = np.flatnonzero((site.distance <= site.radius) & is_timed)
    far, inside = site.far[is_timed[site.far]], inside[np.argsort(found.time[inside])]
    seconds = np.diff(found.time[inside])
    steps = np.linalg.norm(np.diff(values[inside, :2], axis=0), axis=1)
    if len(far) == 0 or not (moves := (seconds > 0) & (steps > 0)).any():
        return values
    speed = _FASTER * np.quantile(steps[moves] / seconds[moves], 0.9)
    since = scipy.spatial.KDTree(found.time[inside, None]).query(found.time[far, None])[0]
    lost = far[site.distance[far] - site.radius > speed * since]
    if len(lost):
        text = "%s has %d impossible positions, far outside the site, which are left out: %s."
        _log.warning(text, found.key, len(lost), listed(f"{t:.3f} s" for t in found.time[lost]))
    return np.where(np.isin(np.arange(len(values)), lost)[:, None], np.nan, values)


def _overlap(first: np.ndarray, second: np.ndarray) -> bool:
    if np.isnan(first).all() or np.isnan(second).all():
        return False
    return bool(np.nanmin(first) <= np.nanmax(second) and np.nanmin(second) <= np.nanmax(first))


def _span(times: np.ndarray) -> str:
    return "none" if np.isnan(times).all() else f"{np.nanmin(times):.3f} to {np.nanmax(times):.3f}"


def _as_text(labels: np.ndarray) -> np.ndarray:
    """So that the number 1 and a CSV's "1" are the same track."""
    return np.char.mod("%g", labels) if labels.dtype.kind == "f" else labels.astype(str)

"""Positions that were logged on their own clock, as by GNSS or motion capture."""

import dataclasses
import logging

import numpy as np
import scipy

from csi_jax.errors import InputError
from csi_jax.formats import clocks, keys
from csi_jax.formats.part import Positions
from csi_jax.runtime.text import listed
from csi_jax.survey import sites, tracks

_log = logging.getLogger(__name__)
_FASTER = 10  # times the usual top speed


def is_log(logged: np.ndarray, time: np.ndarray, series: np.ndarray) -> bool:
    """Whether as many positions as samples go with them by their times, and not row by row."""
    known = np.isfinite(time) & np.isfinite(logged)
    ours, theirs = time[known], logged[known]
    distinct = len(np.unique(keys.paired(len(theirs), theirs, series[known])))
    if len(np.unique(theirs)) < 2 or distinct < 0.9 * len(theirs) or not _overlap(ours, theirs):
        return False  # a coarser clock, or another one, that merely stamps each row
    return bool(np.median(abs(ours - theirs)) > 0.01 * tracks.interval(theirs))


def at_times(
    log: Positions, theirs: np.ndarray, time: np.ndarray | None, ours: np.ndarray, offset: float
) -> Positions:
    """The log at the samples' times, key by key; NaN outside it and in its gaps.

    The offset is added to the log's times. A sample has the labels of the entry before it.
    """
    if log.time is None or time is None:
        raise InputError("--time_offset needs samples with times: add an array or column `time`")
    for own in (time, log.time):
        tracks.require_fine(own, "a position log")
    logged = log.time + offset
    if not _overlap(time, logged):
        raise InputError(
            f"the samples' times ({_span(time)}) lie outside those of {log.key}"
            f" ({_span(logged)}): put both on one clock, in seconds, or give --time_offset"
        )
    values = _reachable(dataclasses.replace(log, time=logged))
    position, before = np.full((len(time), values.shape[1]), np.nan), np.full(len(time), -1)
    samples, entries = keys.rows_of(ours), keys.rows_of(theirs)
    for key in samples.keys() & entries.keys():
        own, rows = samples[key], entries[key]
        position[own] = tracks.interpolated(logged[rows], values[rows], time[own])
        rows = rows[np.argsort(logged[rows])]
        before[own] = rows[(np.searchsorted(logged[rows], time[own], "right") - 1).clip(0)]
    unknown = np.isnan(position[:, 0]).sum()
    _log.log(
        logging.WARNING if (before < 0).any() or 2 * unknown > len(time) else logging.INFO,
        "Positions are interpolated from %s; %d of %d samples lie outside it or in a gap.",
        log.key,
        unknown,
        len(time),
    )
    return dataclasses.replace(log.at(before), values=position, time=time)


def _reachable(found: Positions) -> np.ndarray:
    """With NaN for an entry far outside the site, which no device could reach in the time.

    Interpolating to a lost fix would spoil the samples on both sides of it.
    """
    assert found.time is not None
    values = found.values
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
    return clocks.shared(clocks.span(first), clocks.span(second)) >= 0


def _span(times: np.ndarray) -> str:
    return "none" if np.isnan(times).all() else "{:.3f} to {:.3f}".format(*clocks.span(times))

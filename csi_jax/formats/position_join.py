"""Which rows of a file of positions go with which samples: by their keys, then by order or time."""

import dataclasses
import logging
import re
from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import clocks, fields, file_positions, joining, keys, position_log
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.runtime.text import listed

_log = logging.getLogger(__name__)
_Parts = dict[Path, Part]
_Labels = dict[str, np.ndarray]
_Pair = tuple[np.ndarray, np.ndarray]  # of the samples, and of the rows
_KEYS = ("file", *fields.KEYS)


def of_samples(
    table: Positions, parts: _Parts, series: np.ndarray | None, hints: Hints
) -> tuple[Positions, bool]:
    """A row for each sample; and whether the table is a log, to which the time offset applied."""
    time, own = joining.times(parts), joining.labels(parts)
    columns = [name for name in _KEYS if name in table.labels]
    logged_series = keys.paired(len(table.values), *(table.labels[name] for name in columns))
    warnings: tuple[str, ...] = ()
    if table.time is not None:
        checked, warnings = clocks.checked(table.time, logged_series, table.is_time_bare)
        table = dataclasses.replace(table, time=checked)
    is_needed = keys.run_at_once(table.time, logged_series)
    pairs = (_shared(name, table.labels[name], parts, own, is_needed) for name in columns)
    count = sum(len(part.csi) for part in parts.values())
    ours, theirs = _numbered((count, len(table.values)), *filter(None, pairs))
    rows = _row_by_row(table, own.get("sample"), ours, theirs)
    is_log = time is not None and table.time is not None
    if rows is not None and time is not None and table.time is not None:
        is_log = position_log.is_log(table.time[rows], time, logged_series[rows])
    for text in warnings if is_log or time is None else ():  # otherwise its times are not used
        _log.warning("%s: %s.", table.key, text)
    if not is_log:
        if rows is None:
            raise InputError(
                f"there are {len(ours)} CSI samples but {len(table.values)} positions in"
                f" {table.key}{_remedy(table, parts)}"
            )
        return table.at(rows), False
    if keys.run_at_once(table.time, logged_series, theirs) or keys.run_at_once(time, series, ours):
        raise InputError(
            f"several walks or devices run at once, and {table.key} does not say whose each"
            " position is: give it a column `file` with the files' names, or the samples' own"
            " `track`, `device` or `group`. If the files are of several receivers, give"
            " --receivers; and if a column `dir` or `track` holds a direction, rename it"
        )
    found = position_log.at_times(table, theirs, time, ours, hints.time_offset or 0)
    labels = {k: v for k, v in found.labels.items() if k not in own and not hints.is_earlier_run}
    return dataclasses.replace(found, labels=labels), True


def _shared(
    name: str, column: np.ndarray, parts: _Parts, own: _Labels, is_needed: bool
) -> _Pair | None:
    """The samples' labels that go with a column, and its cells as those are spelt.

    They are those of its name, or the names of their files. If the rows cannot be told apart
    otherwise, they may be any labels that it has all of; the finest are taken.
    """
    theirs, options = keys.as_text(column), []
    if name in own and np.isin(own[name], theirs).any():
        return own[name], theirs
    files, as_files = file_positions.listed_as(list(parts), theirs)
    if all(files) or (name == "file" and any(files)):
        options.append((joining.repeated(files, parts), as_files))
    if is_needed:
        ends = (re.sub(r".*?0*(\d+|[^\W\d_]+)$", r"\1", file.stem) for file in parts)
        others, numbers = [joining.repeated(ends, parts), *own.values()], range(len(parts))
        if set(theirs.tolist()) == set(map(str, numbers)):  # the files' own groups
            others.append(joining.repeated(map(str, numbers), parts))
        options += [(ours, theirs) for ours in others if np.isin(ours, theirs).all()]
    return max(options, key=lambda pair: len(np.unique(pair[0])), default=None)


def _numbered(counts: tuple[int, int], *pairs: _Pair) -> _Pair:
    """Numbers for the samples and the rows, equal where all these labels are."""
    number = keys.paired(sum(counts), *map(np.concatenate, pairs))
    return number[: counts[0]], number[counts[0] :]


def _row_by_row(
    table: Positions, sample: np.ndarray | None, ours: np.ndarray, theirs: np.ndarray
) -> np.ndarray | None:
    """Each sample's row, if there are as many rows as samples: under each key, or else in all."""
    index = table.labels.get("sample")
    if sample is not None and index is not None and np.isin(sample, keys.as_text(index)).all():
        counts = len(ours), len(theirs)
        ours, theirs = _numbered(counts, (ours, theirs), (sample, keys.as_text(index)))
    elif index is not None and table.time is None and np.strings.isdecimal(index).all():
        numbers = index.astype(float)
        if len(index) > 3 and (np.diff(np.sort(numbers)) == 1).all() and min(np.diff(numbers)) < 0:
            is_by_key = (np.diff(numbers[np.argsort(theirs, kind="stable")]) > 0).all()
            if not is_by_key and len(ours) == len(theirs):
                raise InputError(
                    f"{table.key} is not in the order of its numbers of samples: sort it by them;"
                    " or, if its rows are in the samples' order, remove that column"
                )
    rows = np.flatnonzero(np.isin(theirs, ours))
    rows = rows[np.argsort(theirs[rows], kind="stable")]
    if np.array_equal(theirs[rows], np.sort(ours)):
        return rows[np.argsort(np.argsort(ours, kind="stable"))]
    is_in_order = len(ours) == len(theirs) and ("file" not in table.labels or not theirs.any())
    return np.arange(len(ours)) if is_in_order else None


def _remedy(table: Positions, parts: _Parts) -> str:
    """For positions that are not as many as the samples."""
    if (file := table.labels.get("file")) is not None:
        names, counts = np.unique(file[file != ""], return_counts=True)
        ours, theirs = file_positions.listed_as(list(parts), file)
        for name, (path, part) in zip(ours, parts.items(), strict=True):
            if counts.min() > 1 and len(part.csi) != (rows := (theirs == name).sum()):
                return f": {path.name} has {len(part.csi)} samples but {rows} rows"
        if (counts > 1).any():
            return f": it lists {listed(names[counts > 1], 3)} more than once"
        return f": its files, such as {str(file[0])!r}, are not those of the data"
    if all(len(part.csi) == len(table.values) for part in parts.values()):
        return ": if each file is of another receiver, give --receivers=files"
    if len(table.values) == sum(part.csi.shape[2] for part in parts.values()):
        return ": if the files have their packets last, give --axes=antenna,subcarrier,sample"
    if len(table.values) == len(parts) > 1:
        return ": for one position in each file, add a column `file` with their names"
    return "" if table.time is None else ": to match them by time, the samples need a `time` too"

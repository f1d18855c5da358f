"""Positions from a table: which columns hold them, and in what unit."""

import logging
import re
from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import generic, times, totals
from csi_jax.formats.containers import csv_text, stored
from csi_jax.formats.containers.csv_text import Row
from csi_jax.formats.part import Hints, Positions

_log = logging.getLogger(__name__)
FILE_COLUMNS = tuple("file files filename filepath path folder foldername directory dir".split())
_STATION_COLUMNS = ("station", "receiver", "rx")
_SPOT_COLUMNS = {"spot", "point", "location", "rp"}  # or else the first column
_UNIT = re.compile(r"\s*[(\[].*|[\s_/]+(in )?([cmk]?m|ft|met(er|re)s?|deg(rees)?)$")
_OTHER_UNIT = re.compile(r"(?<![a-z])([cmk]m|ft)[)\]]?$", re.IGNORECASE)
_UNIT_CELL = re.compile(r"[(\[]?([cmk]?m|ft|met(er|re)s?|deg(rees)?|°|-)[)\]]?", re.IGNORECASE)


def read(path: Path, rows: list[Row], delimiter: str, key: str | None) -> Positions:
    """The x and y columns, or longitude and latitude; `key` names other columns, with commas."""
    header, columns, degrees, rows = _columns(rows, key)
    if header and rows:
        units = [rows[0][1][at] for at in columns[:2] if at < len(rows[0][1])]
        rows = rows[1:] if all(map(_UNIT_CELL.fullmatch, units)) else rows
        warn_if_not_metres(path, [header[at] for at in columns] + units)
    rows = totals.without(path, rows)
    if not rows:
        raise InputError("has no rows of positions")
    _fill(rows, len(header) or csv_text.width(rows[0][1]), last_needed=max(columns[:2]))
    mark = csv_text.decimal_mark([cells[at] for _, cells in rows for at in columns], delimiter)
    values = np.array(
        [[csv_text.number(cells[at], mark, line) for at in columns] for line, cells in rows]
    )
    if len(columns) == 3 and np.isnan(values[:, 2]).all():
        values = values[:, :2]
    if not header and len(columns) == 3 and _counts(values[:, 0]):
        raise InputError("its first column could be x or a row number: add a header, such as x,y,z")
    names = [_name(cell) for cell in header]
    _warn_if_shuffled(path, names, rows)
    used = ",".join(header[at] for at in columns) if header else "columns without a header"
    time, is_bare = _time(path, header, rows, delimiter)
    unnamed = [name for at, name in enumerate(names[:1]) if at not in columns]
    return Positions(
        values=values,
        key=f"{path.name}: {used}",
        degrees=degrees,
        group=_labels(names, generic.GROUPS, rows),
        time=time,
        is_time_bare=is_bare,
        track=_labels(names, times.TRACK_NAMES, rows),
        file=_labels(names, FILE_COLUMNS, rows),
        station=_labels(names, _STATION_COLUMNS, rows),
        spot=_labels(names, tuple(set(names) & _SPOT_COLUMNS or unnamed), rows),
    )


def beside_csi(
    path: Path, header: list[str], data: list[Row], delimiter: str, hints: Hints
) -> Positions:
    """From a table of CSI. Its values are empty if it has none."""
    if hints.labelled and (hints.position_key or _header_columns(header, None)):
        return read(path, [(0, header), *data], delimiter, hints.position_key)
    names = [_name(cell) for cell in header]
    time, is_bare = _time(path, header, data, delimiter)
    return Positions(
        values=np.zeros((0, 2)),
        key="",
        group=_labels(names, generic.GROUPS, data),
        time=time,
        is_time_bare=is_bare,
        track=_labels(names, times.TRACK_NAMES, data),
    )


def has_header(rows: list[Row], key: str | None) -> bool:
    """Whether one of the first rows names positions, even if it names several."""
    try:
        return any(_header_columns(cells, key) for _, cells in rows[:100])
    except InputError:
        return True


def header_names(rows: list[Row]) -> list[str]:
    """The plain names in the header, if there is one with positions."""
    header = next((cells for _, cells in rows[:100] if _header_columns(cells, None)), [])
    return [_name(cell) for cell in header]


def _labels(names: list[str], wanted: tuple[str, ...], rows: list[Row]) -> np.ndarray | None:
    at = next((at for at, name in enumerate(names) if name in wanted), None)
    return None if at is None else np.array([cells[at] for _, cells in rows])


def _time(
    path: Path, header: list[str], rows: list[Row], delimiter: str
) -> tuple[np.ndarray | None, bool]:
    """`times.from_cells` of the first column of times. One that cannot be read is ignored."""
    for at, name in enumerate(header):
        if stored.plain(times.without_unit(name)[0]) in (*times.NAMES, "t"):
            try:
                return times.from_cells(name, [(line, row[at]) for line, row in rows], delimiter)
            except InputError as error:
                _log.warning("%s: its column %s is ignored: %s.", path, name, error)
    return None, False


def _fill(rows: list[Row], width: int, last_needed: int) -> None:
    """Pad short rows with empty cells, and refuse those that cannot be positions."""
    for line, cells in rows:
        if csv_text.width(cells) > width:
            raise InputError(
                f"line {line} has {csv_text.width(cells)} cells, not {width}: if numbers have"
                " decimal commas, separate them with semicolons"
            )
        if len(cells) <= last_needed:
            raise InputError(f"line {line} has too few cells for a position")
        cells += [""] * (width - len(cells))


def _name(cell: str) -> str:
    return stored.plain(_UNIT.sub("", cell.lower()).replace("/", ""))


def _columns(rows: list[Row], key: str | None) -> tuple[list[str], list[int], bool, list[Row]]:
    """The header (empty if none), the positions' columns, whether in degrees, and the data."""
    first = next((at for at, (_, cells) in enumerate(rows) if csv_text.is_data(cells)), len(rows))
    for at, (_, cells) in enumerate(rows[:100]):
        cells = cells[1:] if cells[0] == "#" and not _is_full(cells, rows[first:]) else cells
        found = _header_columns(cells, key)
        if found is not None:
            return cells, *found, [row for row in rows[at + 1 :] if row[1] != cells]
    if first == len(rows):
        raise InputError("has no rows with two numbers, as positions need")
    width, above = csv_text.width(rows[first][1]), rows[first - 1][1] if first else []
    named = sum(map(bool, above)) >= width
    if key is not None or width > 3 or (named and width == 3):
        has = f"its header is {above[:12]}" if named else f"it has {width} columns and no header"
        raise InputError(f"{has}: call the columns x and y, or name them with --position_key=A,B")
    return [], list(range(width)), False, rows[first:]


def _is_full(header: list[str], data: list[Row]) -> bool:
    """Whether a leading # heads a column of its own, rather than marking a comment."""
    return not data or len(header) <= len(data[0][1])


def _header_columns(cells: list[str], key: str | None) -> tuple[list[int], bool] | None:
    names = [_name(cell) for cell in cells]
    if key is not None:
        wanted = [_name(part) for part in key.split(",")]
        if len(wanted) not in (2, 3) or not set(wanted) <= set(names):
            return None
        degrees = generic.degree_order(wanted)
        return [names.index(name) for name in degrees or wanted], degrees is not None
    options = []
    for spellings in (generic.METRE_COLUMNS, generic.DEGREE_COLUMNS):
        x, y, z = ([at for at, name in enumerate(names) if name in each] for each in spellings)
        options += [([a, b, *z[:1]], spellings is generic.DEGREE_COLUMNS) for a in x for b in y]
    if len(options) > 1:
        raise InputError(
            f"its header {cells} has several positions: choose with --position_key=A,B"
        )
    return options[0] if options else None


def _counts(column: np.ndarray) -> bool:
    """Whether a column counts up from 0 or 1, as row numbers do."""
    return len(column) > 3 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def warn_if_not_metres(path: Path, headings: list[str]) -> None:
    """If a heading or a cell of units names another length."""
    unit = next(filter(None, map(_OTHER_UNIT.search, headings)), None)
    if unit:
        _log.warning(
            "%s is in %s. Its numbers are not converted, so read that unit wherever results say m.",
            path,
            unit[1],
        )


def _warn_if_shuffled(path: Path, names: list[str], rows: list[Row]) -> None:
    for at, name in enumerate(names):
        cells = [cells[at] for _, cells in rows]
        if name in ("index", "sample", "id") and all(cell.isdecimal() for cell in cells):
            numbers = np.array(cells, float)
            if _counts(np.sort(numbers)) and not _counts(numbers):
                _log.warning("%s is not sorted by its %s; rows are read in file order.", path, name)

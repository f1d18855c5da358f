"""One position for each file or folder: from its name, or from a table that lists it."""

import dataclasses
import logging
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import keys
from csi_jax.formats.part import Positions
from csi_jax.runtime.text import listed

_log = logging.getLogger(__name__)
_PIECE = re.compile(r"(\{\w*\}|\*)")
_METRES, _DEGREES = ("x", "y", "z"), ("lon", "lat", "z")
_TWO_NUMBERS = re.compile(r"(\D*?)-?\d+(?:\.\d+)?(\D+?)-?\d+(?:\.\d+)?(\D*)")
_Key = tuple[str, ...]
_T = TypeVar("_T")


def from_names(files: Sequence[Path], pattern: str, spots: Positions | None) -> Positions:
    """A row for each file, NaN where neither its path nor a folder of it ends as the pattern.

    `spots` is the table for a pattern with {spot}. One with {station} alone gives no positions.
    """
    rows = _rows_of_spots(spots) if spots else {}
    expression = _compiled(pattern, rows)
    depth = pattern.replace("\\", "/").strip("/").count("/") + 1
    fields = expression.groupindex
    names = [name for name in (_DEGREES if "lat" in fields else _METRES) if name in fields]
    found = _first_matches(files, lambda parts: expression.fullmatch("/".join(parts[-depth:])))
    missed = [file for file, match in zip(files, found, strict=True) if match is None]
    if len(missed) == len(files):
        of_table = f", with the spots of {spots.key} ({listed(rows, 3)})" if spots else ""
        raise InputError(f"--position_pattern={pattern} fits none of {listed(files, 3)}{of_table}")
    if missed and names:
        _log.warning("No position for %s: --position_pattern does not fit.", listed(missed))
    cells = [[re.sub("[,pP]", ".", m[name]) if m else "nan" for name in names] for m in found]
    named = [name for name in ("group", "station") if name in fields]
    labels = {name: np.array([m[name] if m else "" for m in found]) for name in named}
    values, key = np.array(cells, np.float64), f"names like {pattern}"
    if spots is None:
        return Positions(values, key, degrees="lat" in names, labels=labels)
    at = np.array([rows[_key([m["spot"]])[0]] if m else -1 for m in found])
    if spare := [name for name, row in rows.items() if row not in at]:
        _log.warning("%s lists %s, but there is no such data.", spots.key, listed(spare))
    own = spots.at(at)
    labels = {name: own.labels[name] for name in own.labels.keys() & {"group"}} | labels
    return dataclasses.replace(own, labels=labels)


def has_coordinates(pattern: str) -> bool:
    """Whether a pattern gives positions without a table."""
    return bool(_fields(pattern) & {"x", "y", "lat", "lon"})


def has_spots(pattern: str) -> bool:
    """Whether its positions are to be looked up in a table."""
    return "spot" in _fields(pattern) and not has_coordinates(pattern)


def likely_pattern(files: Sequence[Path]) -> str | None:
    """The pattern, if several files or their folders are each named by two numbers alike."""
    for names in ([file.stem for file in files], [file.absolute().parent.name for file in files]):
        found = {match and match.groups() for match in map(_TWO_NUMBERS.fullmatch, names)}
        if len(set(names)) > 1 and len(found) == 1 and (around := found.pop()):
            return "{}{{x}}{}{{y}}{}".format(*around)
    return None


def from_table(files: Sequence[Path], table: Positions) -> Positions | None:
    """A row for each file, NaN for one that is not listed; None if the rows are samples instead."""
    if "file" not in table.labels:
        return None
    ours, theirs = listed_as(files, table.labels["file"])
    rows, used = keys.rows_of(theirs), set(filter(None, ours))
    if not used or any(_differ(table.values[rows[name]]) for name in used):
        return None
    if missed := [file for file, name in zip(files, ours, strict=True) if not name]:
        _log.warning("No position for %s: no row in %s.", listed(missed), table.key)
    others = sorted(own[0] for name, own in rows.items() if name and name not in used)
    if spare := table.labels["file"][others].tolist():
        _log.warning("%s lists %s, but there is no such data.", table.key, listed(spare))
    return table.at(np.array([rows[name][0] if name else -1 for name in ours]))


def listed_as(files: Sequence[Path], cells: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The files and the cells as equal text, where a cell names a file; empty if none does."""
    distinct, inverse = np.unique(cells.astype(str), return_inverse=True)
    theirs = [_key(re.split(r"[/\\]", cell)) for cell in distinct]
    known, by_tail = set(theirs), dict[_Key, list[_Key]]()
    for key in known:
        for start in range(len(key)):
            by_tail.setdefault(key[start:], []).append(key)
    ours = _first_matches(files, lambda parts: _ending(_key(parts), known))
    ours = ours if any(ours) else [_moved_from(file, by_tail) for file in files]
    return ["/".join(key or ()) for key in ours], np.array(list(map("/".join, theirs)))[inverse]


def _rows_of_spots(table: Positions) -> dict[str, int]:
    if "spot" not in table.labels:
        raise InputError(
            f"{table.key} needs a column `spot`, with the names that {{spot}} stands for"
        )
    rows: dict[str, int] = {}
    for row, cell in enumerate(table.labels["spot"]):
        for name in _key([cell]):
            if _differ(table.values[[rows.setdefault(name, row), row]]):
                raise InputError(f"{table.key} gives the spot {cell} two positions")
    return rows


def _fields(pattern: str) -> set[str]:
    return {piece.strip("{}").lower() for piece in _PIECE.findall(pattern)}


def _compiled(pattern: str, spots: Collection[str]) -> re.Pattern[str]:
    """Coordinates are numbers, and {spot} a listed name; `*` and other fields are text."""
    marks = "".join(mark for mark in ",p" if mark not in _PIECE.sub("", pattern).split(".")[0])
    number = rf"(?<![\d.])[-+]?\d+(?:[.{marks}]\d+)?(?!\d)"
    known = dict.fromkeys((*_METRES, *_DEGREES), number) | {"group": "[^/]+?", "station": "[^/]+?"}
    if spots:
        names = sorted(spots, key=len, reverse=True)
        options = "|".join("0*" * name.isdecimal() + re.escape(name) for name in names)
        known["spot"] = rf"(?<!\d)(?:{options})(?!\d)"
    pieces, fields = [], []
    for at, piece in enumerate(_PIECE.split(pattern.replace("\\", "/").strip("/"))):
        name = piece.strip("{}").lower()
        if at % 2 and name in known:
            pieces.append(f"(?P<{name}>{known[name]})")
            fields.append(name)
        else:
            pieces.append("[^/]*?" if at % 2 else re.escape(piece))
    place = set(fields) - {"z", "group", "station"}
    is_whole = place in ({"x", "y"}, {"lat", "lon"}, {"spot"}) if place else "station" in fields
    if len(set(fields)) < len(fields) or not is_whole:
        raise InputError(
            f"--position_pattern={pattern} needs {{x}} and {{y}}, or {{lat}} and {{lon}}, once"
            " each; or {spot} and a table in --positions"
        )
    return re.compile("".join(pieces), re.IGNORECASE)


def _first_matches(files: Sequence[Path], match: Callable[[_Key], _T | None]) -> list[_T | None]:
    """For each file, what its path matches, with or without its suffix, or else its folders'.

    The folder that holds all the files counts only if nothing else does, and none above it ever.
    """
    paths = [Path(os.path.abspath(file)) for file in files]  # noqa: PTH100  (which resolves "..")
    shared = len(Path(os.path.commonpath([path.parent for path in paths])).parts)
    found = []
    for path in paths:
        folders = [path.parts[:end] for end in range(len(path.parts) - 1, shared, -1)]
        spellings = [path.parts, (*path.parent.parts, path.stem), *folders]
        found.append(next(filter(None, map(match, spellings)), None))
    return found if any(found) else [match(paths[0].parts[:shared])] * len(files)


def _key(parts: Sequence[str]) -> _Key:
    """What stays of a path when it is typed again, or a spreadsheet has taken it for a number."""
    names = (" ".join(unicodedata.normalize("NFC", part).casefold().split()) for part in parts)
    return tuple(
        name.lstrip("0") or "0" if name.isdecimal() else name
        for name in names
        if name not in ("", ".", "..")
    )


def _ending(parts: _Key, rows: Collection[_Key]) -> _Key | None:
    """The longest row that a path ends with."""
    return next((parts[at:] for at in range(len(parts)) if parts[at:] in rows), None)


def _moved_from(file: Path, by_tail: dict[_Key, list[_Key]]) -> _Key | None:
    """Among paths on another machine, the one that ends most like this file's."""
    others = by_tail.get(_ending(_key(file.absolute().parts), by_tail) or (), [])
    return others[0] if len(others) == 1 else None


def _differ(values: np.ndarray) -> bool:
    return len(np.unique(np.nan_to_num(values, nan=np.inf), axis=0)) > 1

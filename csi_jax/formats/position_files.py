"""Positions in a file of their own: an array file, or a table."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import columns, fields, sniff
from csi_jax.formats.containers import CONTAINERS, tables
from csi_jax.formats.containers.stored import Contents
from csi_jax.formats.part import Hints, Positions
from csi_jax.runtime import files

_log = logging.getLogger(__name__)
_LARGEST_LIST = 1 << 24  # bytes


def read(source: Any, hints: Hints, transposed: bool = False) -> Positions:
    """A row for each position, from a file or a DataFrame. A workbook's name may end in #SHEET.

    `transposed` says that a square array has its samples last.
    """
    if tables.is_frame(source):
        return _of_table(tables.of_frame(source), "the DataFrame", hints)
    path, sheet = tables.split(source)
    with files.reading(path):
        if (kind := sniff.format_of(path)) in CONTAINERS:
            found = _of_arrays(CONTAINERS[kind](path), hints, transposed)
        else:
            sniff.refuse_non_data(path)
            found = _of_table(_table(path, kind, hints.position_key, sheet), path.name, hints)
    return dataclasses.replace(found, inputs=(path,))


def _of_arrays(contents: Contents, hints: Hints, transposed: bool) -> Positions:
    """A single array may have any name."""
    found = fields.positions(contents, hints)
    arrays = [name for name, array in contents.items() if array.shape or array.refusal]
    if found is None and len(arrays) == 1:
        found = fields.positions(contents, Hints(position_key=arrays[0]))
    if found is None:
        listing = fields.listing(contents)
        raise InputError(f"no positions were found ({listing}): name them with --position_key")
    found = dataclasses.replace(found, values=found.values.T) if transposed else found
    roles = ("track",) if hints.is_earlier_run else (*fields.KEYS, "file")
    return _described(fields.oriented(found, hints.samples), contents, roles)


def _of_table(table: tables.Table, name: str, hints: Hints) -> Positions:
    width, header = table.frame.shape[1], table.header
    if hints.position_key is None and not fields.names_positions(header, None):
        table = _with_axes(table)
    contents = columns.contents(table, hints)
    if not contents or (found := fields.positions(contents, hints)) is None:
        has = f"its header is {header[:12]}" if header else f"it has {width} columns and no header"
        raise InputError(f"{has}: call the columns x and y, or name them with --position_key=A,B")
    found = fields.oriented(found, None)
    steps = np.diff(found.values[:, 0], prepend=min(found.values[0, 0], 1) - 1)
    if not header and found.values.shape[1] == 3 and len(steps) > 3 and (steps == 1).all():
        raise InputError("its first column could be x or a row number: add a header, such as x,y,z")
    if (first := next(iter(contents))) not in found.key.split(","):  # the spots, unless named
        contents = contents | {"spot (first column)": dataclasses.replace(contents[first])}
    for text in table.warnings:
        _log.warning("%s: %s.", name, text)
    for text in columns.unused(list(contents)[1:], hints):
        _log.info("%s: %s.", name, text)
    roles = tuple(role for role in fields.LABELS if role != "device" or not hints.is_earlier_run)
    found = _described(found, contents, roles)
    return dataclasses.replace(found, key=f"{name}: {found.key}")


def _with_axes(table: tables.Table) -> tables.Table:
    """Two columns of any names are x and y; without a header, three are x, y and z."""
    header = list(table.header) or [""] * table.frame.shape[1]
    filled = [at for at, name in enumerate(header) if name or table.frame[at].notna().any()]
    if len(filled) not in ((2,) if table.header else (2, 3)):
        return table
    for axis, at in zip("xyz", filled, strict=False):
        header[at] = f"{axis} {fields.unit_of(header[at])}".strip()
    return table._replace(header=header)


def roles_in(path: Path) -> set[str | None]:
    """What the columns are, if this is a table of positions with no CSI."""
    try:
        with files.reading(path):
            kind = sniff.format_of(path)
            if kind not in (None, "xlsx", "Parquet") or path.stat().st_size > _LARGEST_LIST:
                return set()
            header = _table(path, kind, None, None).header
    except InputError:
        return set()
    return set(map(fields.role, header)) if fields.names_positions(header, None) else set()


def _table(path: Path, kind: str | None, key: str | None, sheet: str | None) -> tables.Table:
    return tables.read(path, kind, lambda names: fields.names_positions(names, key), sheet)


def _described(found: Positions, contents: Contents, roles: tuple[str, ...]) -> Positions:
    time, is_bare = fields.time(contents, found.key, len(found.values))
    labels = fields.labels(contents, found.key, len(found.values), roles)
    return dataclasses.replace(found, time=time, is_time_bare=is_bare, labels=labels)

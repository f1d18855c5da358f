"""A table's columns as named arrays, each of the type that its name calls for."""

import functools
from collections.abc import Collection

import numpy as np

from csi_jax.formats import fields
from csi_jax.formats.containers import cells
from csi_jax.formats.containers.stored import Contents, Stored, loaded_whole, plain
from csi_jax.formats.containers.tables import Table
from csi_jax.formats.part import Hints
from csi_jax.formats.times import without_unit
from csi_jax.runtime.text import listed


def contents(table: Table, hints: Hints, without: Collection[int] = ()) -> Contents:
    """Cells are converted when they are read. A name that comes again gets a number."""
    found, shape = Contents(), (len(table.frame),)
    for at, name in enumerate(table.header):
        if at in without:
            continue
        column, name = table.frame[at].rename(name), name.replace("/", " ") or f"column {at + 1}"
        name = f"{name} ({at + 1})" if name in found else name
        is_chosen = any(fields.names_positions([name], k) for k in _keys(hints))
        if plain(without_unit(name)[0]) == "t" and "time" not in map(fields.role, table.header):
            name = f"time{name[1:]}"
        if (role := fields.role(name)) == "time":
            found[name] = _whole(_times(table, at, hints))
        elif (role == "position" or is_chosen) and cells.are_lists(column):
            found[name] = _whole(cells.lists(column))
        elif role in fields.COORDINATES or is_chosen:
            read = functools.partial(_numbers, table, at)
            found[name] = loaded_whole(read, shape, np.dtype(float))
        else:
            name = f"spot ({name})" if role == "position" else name
            found[name] = loaded_whole(functools.partial(cells.text, column), shape, np.dtype(str))
    return found


def unused(found: Contents, hints: Hints) -> tuple[str, ...]:
    """A note on the columns that mean nothing to us."""
    others = [
        name
        for name in found
        if not (fields.role(name) or plain(name) == "date" or name.startswith("column "))
        and not any(fields.names_positions([name], key) for key in _keys(hints))
    ]
    return (f"its columns {listed(others, 8)} are not used",) if others else ()


def _keys(hints: Hints) -> list[str]:
    return hints.position_key.split(",") if hints.position_key else []


def _whole(array: np.ndarray) -> Stored:
    return loaded_whole(array.view, array.shape, array.dtype)


def _numbers(table: Table, at: int) -> np.ndarray:
    return cells.numbers(table.frame[[at]], table.mark)[:, 0].real


def _times(table: Table, at: int, hints: Hints) -> np.ndarray:
    column = table.frame[at]
    if column.dtype.kind in "mM":
        return (column.dt.tz_convert(None) if getattr(column.dt, "tz", 0) else column).to_numpy()
    if not column.iloc[:1000].astype("str").str.contains(cells.DATE).any():
        return _numbers(table, at)
    days = (table.frame[own] for own, name in enumerate(table.header) if plain(name) == "date")
    return cells.dates(column, None if hints.is_earlier_run else next(days, None))

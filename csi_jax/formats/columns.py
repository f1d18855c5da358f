"""A table's columns as named arrays, each of the type that its name calls for."""

import functools
from collections.abc import Collection, Iterable

import numpy as np

from csi_jax.formats import fields
from csi_jax.formats.containers import cells
from csi_jax.formats.containers.stored import Contents, held, loaded_whole, plain
from csi_jax.formats.containers.tables import Table
from csi_jax.formats.part import Hints
from csi_jax.formats.times import without_unit
from csi_jax.runtime.text import listed


def contents(table: Table, hints: Hints, of_csi: Collection[int] = ()) -> Contents:
    """All but those of the CSI. Most are converted only when they are read."""
    names = {at: name for at, name in enumerate(_names(table)) if at not in of_csi}
    times = [at for at, name in names.items() if fields.role(name) == "time"]
    time = min(times, key=lambda at: plain(names[at]) != "time", default=None)
    coordinates = [
        at
        for at, name in names.items()
        if fields.role(name) in fields.COORDINATES or _is_chosen(name, hints)
    ]

    def numbers(at: int) -> np.ndarray:
        return table.numbers([at], like=[*coordinates, *times, *of_csi])[:, 0].real

    found, shape = Contents(), (len(table.frame),)
    for at, name in names.items():
        column, is_position = table.frame[at].rename(name), fields.role(name) == "position"
        if at == time:
            dates = _dates(table, at, hints)
            found[name] = held(numbers(at) if dates is None else dates)
        elif (is_position or _is_chosen(name, hints)) and cells.are_lists(column):
            found[name] = held(cells.lists(column))
        elif at in coordinates:
            found[name] = loaded_whole(functools.partial(numbers, at), shape, np.dtype(float))
        else:
            name = f"spot ({name})" if is_position else name
            found[name] = loaded_whole(functools.partial(cells.text, column), shape, np.dtype(str))
    return found


def unused(names: Iterable[str], hints: Hints) -> tuple[str, ...]:
    """A note on the columns that mean nothing to us."""
    others = [
        name
        for name in names
        if not (fields.role(name) or _is_chosen(name, hints))
        and not (plain(name) == "date" or name.startswith("column "))
    ]
    return (f"its columns {listed(others, 8)} are not used",) if others else ()


def _names(table: Table) -> list[str]:
    """A name that comes again gets a number. Without a column of times, `t` is that."""
    names, has_time = dict[str, int](), "time" in map(fields.role, table.header)
    for at, name in enumerate(table.header):
        name = fields.as_column(name) or f"column {at + 1}"
        if not has_time and plain(without_unit(name)[0]) == "t":
            has_digits = table.frame[at].iloc[:1000].astype("str").str.contains(r"\d").any()
            name = f"time{name[1:]}" if has_digits else name
        names[f"{name} ({at + 1})" if name in names else name] = at
    return list(names)


def _is_chosen(name: str, hints: Hints) -> bool:
    keys = hints.position_key.split(",") if hints.position_key else []
    return any(fields.names_positions([name], key) for key in keys)


def _dates(table: Table, at: int, hints: Hints) -> np.ndarray | None:
    """None if the column holds numbers."""
    column = table.frame[at]
    if column.dtype.kind in "mM":
        return (column.dt.tz_convert(None) if getattr(column.dt, "tz", 0) else column).to_numpy()
    if not column.iloc[:1000].astype("str").str.contains(cells.DATE).any():
        return None
    days = (table.frame[own] for own, name in enumerate(table.header) if plain(name) == "date")
    return cells.dates(column, None if hints.is_earlier_run else next(days, None))

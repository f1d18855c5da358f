"""A grid of settings, and what each gave on validation samples."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from csi_jax.errors import InputError
from csi_jax.evaluation import text
from csi_jax.evaluation.choices import Choice, about
from csi_jax.evaluation.rows import Rows
from csi_jax.evaluation.table import ResultTable
from csi_jax.recipes import Recipe

Grid = Mapping[str, Iterable[Any]]
VALIDATION_FRACTION = 0.2  # of a run's training samples
NOTE = (
    f"Each setting is scored on {VALIDATION_FRACTION:.0%} of a run's training samples, held out as"
    " its test samples are. The best is then trained on all of them, and only that one is tested."
)


def settings(methods: dict[str, Choice], grid: Grid) -> dict[str, dict[str, Choice]]:
    """Each method under every combination of the values that apply to it, by their names.

    >>> from csi_jax.recipes import PAPER
    >>> list(settings({"a": PAPER}, {"epochs": [1, 2], "a.positives": [4]})["a"])
    ['epochs=1,positives=4', 'epochs=2,positives=4']
    """
    found = {name: {"": method} for name, method in methods.items()}
    for key, given in grid.items():
        only, _, field = key.rpartition(".")
        values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
        named = {f"{field}={getattr(own, '__name__', own)}": own for own in values}
        if not 0 < len(values) == len(named):
            raise InputError(f"the grid's {key} needs a list of different values, not {given!r}")
        if field in ("dimensions", "keep_labels"):
            raise InputError(f"{field} cannot be swept: all methods get the same labels")
        names = [n for n, own in methods.items() if only in ("", n) and field in _fields(own)]
        if not names:
            raise InputError(f"the grid's {key} is no setting of {' or '.join(methods)}")
        for name in (name for name in names if only or f"{name}.{field}" not in grid):
            with about(f"method {name}"):
                found[name] = {
                    f"{before},{label}".lstrip(","): dataclasses.replace(own, **{field: value})
                    for before, own in found[name].items()
                    for label, value in named.items()
                    if isinstance(own, Recipe)
                }
    return found


def _fields(method: Choice) -> list[str]:
    fields = dataclasses.fields(method) if isinstance(method, Recipe) else ()
    return [field.name for field in fields if field.init]


def scores(table: ResultTable) -> Rows:
    """`sweep.csv`: each setting's mean validation error in each run, and whether it was chosen."""
    rows = table.rows[table.rows["part"] == "validation"]
    keys = ["split", "run", "method", "setting"]
    found = rows.groupby(keys, sort=False, as_index=False).agg(
        validation_error=("error", "mean"), samples=("error", "count"), chosen=("chosen", "first")
    )
    return found.astype({"chosen": int})


def cells(table: ResultTable) -> list[list[str]]:
    """A header, and those over the seeds and folds."""
    lines = [["split", "method", "setting", "validation error (m)", "chosen"]]
    for names, own in scores(table).groupby(["split", "method", "setting"], sort=False):
        error = own["validation_error"]
        spread = text.spread(error.mean(), error.std() if len(own) > 1 else None)
        lines.append([*names, spread, f"{own['chosen'].sum()} of {len(own)}"])
    return lines

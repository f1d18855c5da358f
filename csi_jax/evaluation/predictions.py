"""Estimates as a table."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from csi_jax.model.estimate import Estimate
from csi_jax.runtime import outputs, tables
from csi_jax.survey.survey import Survey, devices_of

if TYPE_CHECKING:
    import pandas as pd


def write(
    target: Path | TextIO,
    estimates: Iterable[Estimate],
    *,
    index: np.ndarray | None = None,
    familiar: bool = False,
    labels: dict[str, np.ndarray] | None = None,
    kind: str = outputs.RUN,
    overwrite: bool | None = None,
) -> int:
    """Write `index,x,y[,z],radius90`, as `tables.write` does. Gives the number of empty rows.

    With `familiar`, a further column holds 1 or 0. The columns of `labels` come last.
    """
    missed = 0

    def parts() -> Iterator["pd.DataFrame"]:
        nonlocal missed
        done = 0
        for estimate in estimates:
            part = estimate.to_pandas()
            rows, done = np.arange(done, done + len(part)), done + len(part)
            missed += int(part["x"].isna().sum())
            if familiar:
                part["familiar"] = part["familiar"].astype(int)
            else:
                part = part.drop(columns="familiar", errors="ignore")
            part.insert(0, "index", rows if index is None else index[rows])
            yield part.assign(**{name: exact(own[rows]) for name, own in (labels or {}).items()})

    tables.write(target, parts(), kind, overwrite)
    return missed


def labels_of(survey: Survey, name: str) -> np.ndarray:
    """Each sample's "time", "device", "file", "group" or "track"; empty or NaN if unknown."""
    source = survey.provenance
    if name == "file":
        names = np.array(source.files or [Path(source.name or "").name], object)
        return names[np.zeros(len(survey), int) if source.file is None else source.file]
    labels = devices_of(survey) if name == "device" else getattr(survey, name)
    return np.full(len(survey), np.nan) if labels is None else labels


def exact(column: np.ndarray) -> np.ndarray:
    """Numbers in all their digits. Anything else is text, in which stray bytes are escaped."""
    if column.dtype.kind in "iuf":
        return column.astype(np.float64) if column.dtype.kind == "f" else column
    if column.dtype.kind != "S":
        column = np.strings.encode(column.astype(str), "utf-8", "surrogateescape")
    return np.strings.decode(column, "utf-8", "backslashreplace")

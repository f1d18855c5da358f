"""Estimates as CSV."""

import csv
import math
from collections.abc import Iterable
from typing import TextIO

import numpy as np

from csi_jax.model.estimate import Estimate


def write(
    file: TextIO,
    estimates: Iterable[Estimate],
    index: np.ndarray | None = None,
    extra: dict[str, np.ndarray] | None = None,
) -> int:
    """Write `index,x,y[,z],radius90` and any extra columns. Gives the number of empty rows.

    Positions are in the survey's own coordinates (x is the longitude, if those are degrees), with
    every digit. NaN becomes an empty cell.
    """
    writer, done, missed = csv.writer(file, lineterminator="\n"), 0, 0
    for estimate in estimates:
        position = estimate.position if estimate.degrees is None else estimate.degrees
        if done == 0:
            writer.writerow(["index", *"xyz"[: position.shape[1]], "radius90", *(extra or {})])
        rows = np.arange(done, done + len(position))
        columns = [position, estimate.radius90, *(part[rows] for part in (extra or {}).values())]
        numbers = rows if index is None else index[rows]
        for number, cells in zip(numbers, np.column_stack(columns).tolist(), strict=True):
            writer.writerow([number, *("" if math.isnan(cell) else repr(cell) for cell in cells)])
        done += len(position)
        missed += int(np.isnan(position[:, 0]).sum())
    return missed

"""What a check found, how it names samples, and how it gives them other labels."""

import copy
from typing import NamedTuple

import numpy as np

from csi_jax.runtime.text import counted, listed
from csi_jax.survey.survey import Survey

_NAMED_ROWS = 12


class Finding(NamedTuple):
    """A sentence that gives the cause and the remedy, and the rows that it doubts."""

    text: str
    rows: np.ndarray = np.zeros(0, int)
    repair: str = ""  # what is done to the labels, if anything; then those of the rows are dropped


def named(survey: Survey, rows: np.ndarray) -> str:
    """Such as "rows 3, 17-20 (in a.csv, b.csv)". Rows count the samples from 0."""
    rows = np.sort(rows)
    starts = np.flatnonzero(np.diff(rows) > 1) + 1
    shown = rows[: starts[_NAMED_ROWS - 1]] if len(starts) >= _NAMED_ROWS else rows
    more = f" and {len(rows) - len(shown)} more" if len(shown) < len(rows) else ""
    return f"{counted('row', shown)}{more}{in_files(survey, rows)}"


def in_files(survey: Survey, rows: np.ndarray) -> str:
    """Such as " (in a.csv, b.csv)"; nothing unless the survey has several files."""
    files, file = survey.provenance.files, survey.provenance.file
    return "" if file is None else f" (in {listed((files[at] for at in np.unique(file[rows])), 3)})"


def with_positions(survey: Survey, position: np.ndarray) -> Survey:
    """A copy that shares all else."""
    survey = copy.copy(survey)
    survey.position = position
    return survey

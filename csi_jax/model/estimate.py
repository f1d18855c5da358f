"""What locating gives."""

import dataclasses
from collections.abc import Iterable

import numpy as np


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One row per sample, NaN where a sample could not be located.

    Attributes:
      position: float64 [samples, 2 or 3], in the coordinates of `Survey.position`.
      radius90: [samples]; nine errors in ten should be smaller. NaN if not calibrated.
      degrees: for a survey in latitude and longitude, the positions as (longitude, latitude).
      familiar: bool [samples]; False for a sample that is unlike the survey, whose position and
        radius should not be trusted. About 2% of ordinary samples are. None for a baseline.
    """

    position: np.ndarray
    radius90: np.ndarray
    degrees: np.ndarray | None = None
    familiar: np.ndarray | None = None


def join(estimates: Iterable[Estimate]) -> Estimate:
    """The rows of one or more estimates, one after another."""
    parts = list(estimates)
    joined = {}
    for field in dataclasses.fields(Estimate):
        columns = [getattr(part, field.name) for part in parts]
        if columns[0] is not None:
            joined[field.name] = np.concatenate(columns)
    return Estimate(**joined)

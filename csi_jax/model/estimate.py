"""What locating gives."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from csi_jax.runtime import tables

if TYPE_CHECKING:
    import pandas as pd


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

    def to_pandas(self) -> "pd.DataFrame":
        """The columns `x`, `y`, perhaps `z`, `radius90`, and `familiar` unless that is None.

        As in `csi-jax predict`, `x` is the longitude and `y` the latitude if there are `degrees`.
        """
        position = self.position if self.degrees is None else self.degrees
        numbers = dict(zip("xyz", position.T, strict=False)) | {"radius90": self.radius90}
        columns = {name: np.asarray(own, np.float64) for name, own in numbers.items()}
        return tables.frame(
            columns | ({} if self.familiar is None else {"familiar": self.familiar})
        )


def join(estimates: Iterable[Estimate]) -> Estimate:
    """The rows of one or more estimates, one after another."""
    parts = list(estimates)
    joined = {}
    for field in dataclasses.fields(Estimate):
        columns = [getattr(part, field.name) for part in parts]
        if columns[0] is not None:
            joined[field.name] = np.concatenate(columns)
    return Estimate(**joined)

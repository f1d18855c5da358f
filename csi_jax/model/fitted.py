"""A fitted model as plain values."""

import dataclasses
from typing import Any

import numpy as np

from csi_jax.errors import InputError
from csi_jax.methods.base import Method
from csi_jax.model.estimate import Estimate
from csi_jax.model.index import Index
from csi_jax.model.readout import Readout
from csi_jax.survey import geo
from csi_jax.survey.survey import Survey, positions_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fitted:
    """Everything that a model folder stores."""

    method: Method
    weights: dict[str, Any]
    readout: Readout
    index: Index
    origin: np.ndarray  # float64; the index's positions are measured from it
    crs: str | None
    split: str  # how the radius was calibrated
    losses: np.ndarray  # the mean of each epoch
    cmd: Index | None  # the CMD baseline's references, unless they are too large

    @property
    def input_shape(self) -> tuple[int, int]:
        """The antennas and subcarriers of one sample."""
        return self.method.layout.antennas, self.method.layout.subcarriers

    def truth(self, survey: Survey) -> np.ndarray:
        """A survey's positions in this model's coordinates."""
        position = positions_of(survey, self.method.recipe.dimensions)
        if survey.crs in (self.crs, None):
            return position
        if self.crs is None:
            raise InputError("these positions are in degrees, but the model's are in metres")
        assert survey.crs is not None
        return geo.convert(position, survey.crs, self.crs)

    def estimate(self, offset: np.ndarray, radius: np.ndarray) -> Estimate:
        """Positions from the origin, as an estimate in the survey's coordinates."""
        position = self.origin + offset
        return Estimate(position, radius.astype(np.float64), geo.degrees_of(position, self.crs))

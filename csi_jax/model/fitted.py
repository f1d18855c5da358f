"""A model with what stays on the host: its coordinates, and what reports and `adapt` need."""

import dataclasses
import hashlib
from typing import NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.model.chart_quality import ChartQuality
from csi_jax.model.index import Index
from csi_jax.model.model import Model
from csi_jax.survey import geo
from csi_jax.survey.provenance import Reading
from csi_jax.survey.survey import Survey, positions_of


class PseudoLabelled(NamedTuple):
    """The first points of an index, whose samples were unlabelled."""

    points: int
    error: float  # the median error of label propagation, on held-out labels


class HeldOut(NamedTuple):
    """The training samples that were located without their own positions: float32 arrays [m]."""

    rows: np.ndarray  # in the survey that was trained on
    error: np.ndarray
    radius: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fitted:
    """Everything that a model folder stores."""

    model: Model
    origin: np.ndarray  # float64; the index's positions are measured from it
    crs: str | None
    split: str  # how the radius was calibrated
    losses: np.ndarray  # the mean of each epoch
    cmd: Index | None  # the CMD baseline's references, unless they are too large
    skew: np.ndarray | None = None  # [antennas], as `alignment.skew` finds it in the survey
    projection: np.ndarray | None = None  # from several stations' embeddings to one for `embed`
    pseudo_labelled: PseudoLabelled | None = None
    chart: ChartQuality | None = None  # if its coordinates are a chart's, not metres
    held_out: HeldOut | None = None
    reading: Reading = Reading()  # noqa: RUF009  (it is frozen)

    @property
    def surveyed(self) -> np.ndarray:
        """The positions that were measured, without pseudo-labels."""
        first = self.pseudo_labelled.points if self.pseudo_labelled else 0
        return self.origin + self.model.index.positions[first:]

    @property
    def identity(self) -> str:
        """A hash that tells this model from another."""
        index = self.model.index
        source, *rest = self.model.correction or [np.zeros(0)]
        parts = (index.embeddings, index.positions, *rest, source[source != np.arange(len(source))])
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def references(self) -> Index | None:
        """Surveyed points with their covariance factors, to align a changed receiver with."""
        return self.model.index

    def with_model(self, **changes: object) -> "Fitted":
        """With some fields of its model changed."""
        return dataclasses.replace(self, model=self.model.replace(**changes))

    def without_cmd(self) -> "Fitted":
        """It locates as before, but a test of it has no baseline."""
        return dataclasses.replace(self, cmd=None)

    def possible(self, survey: Survey) -> Survey:
        """The survey without labels that are impossible at this model's site. It warns of them."""
        from csi_jax.auditing import impossible  # which locating does not need

        return impossible.without_impossible(survey, self.truth(survey), self.surveyed)

    def truth(self, survey: Survey) -> np.ndarray:
        """A survey's positions in this model's coordinates."""
        if self.chart is not None and survey.position is not None:
            raise InputError(
                "this model is in chart coordinates, which positions do not compare with: train on"
                " the walks and three or more known positions for a model in metres"
            )
        position = positions_of(survey, len(self.origin))
        if survey.crs in (self.crs, None):
            return position
        if self.crs is None:
            raise InputError("these positions are in degrees, but the model's are in metres")
        assert survey.crs is not None
        return geo.convert(position, survey.crs, self.crs)

"""The fitted model: locate, embed, extend, save, load and export."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from csi_jax import _files, baselines
from csi_jax._batching import call_on_csi
from csi_jax.errors import InputError
from csi_jax.model import exporting, inference
from csi_jax.model import storage as model_files
from csi_jax.model.readout import Index
from csi_jax.recipes import Recipe
from csi_jax.survey import geo, lazy, stream
from csi_jax.survey.survey import Survey, labelled_rows, positions_of


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One row per sample, NaN where a sample could not be located.

    Attributes:
      position: float64 [samples, 2 or 3], in the coordinates of `Survey.position`.
      radius90: [samples]; nine errors in ten should be smaller. NaN if not calibrated.
      degrees: for a survey in latitude and longitude, the positions as (longitude, latitude).
    """

    position: np.ndarray
    radius90: np.ndarray
    degrees: np.ndarray | None = None


class Positioner:
    """An encoder and the surveyed points that it compares with. Get one from `fit` or `load`."""

    def __init__(self, fitted: inference.Fitted) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        points = len(self._fitted.index.positions)
        return f"Positioner({self.recipe.name}, CSI {self.input_shape}, {points} surveyed points)"

    @property
    def recipe(self) -> Recipe:
        """The recipe that trained it."""
        return self._fitted.method.recipe

    @property
    def input_shape(self) -> tuple[int, int]:
        """The antennas and subcarriers of one sample."""
        layout = self._fitted.method.layout
        return layout.antennas, layout.subcarriers

    def locate(self, csi: Survey | ArrayLike) -> Estimate:
        """Estimate positions for a survey, or for CSI [samples, antennas, subcarriers].

        One sample [antennas, subcarriers] gives one row.
        """
        return self._estimate(*map(np.concatenate, zip(*self._run(self._locate, csi), strict=True)))

    def embed(self, csi: Survey | ArrayLike) -> np.ndarray:
        """Embeddings [samples, size], NaN where a sample is unusable."""
        return self._vectors(csi, self._fitted.readout.size)

    def extend(self, survey: Survey) -> "Positioner":
        """A new model that also knows this survey's points. The encoder and the radius stay."""
        fitted = self._fitted
        if fitted.readout.form == "direct":
            raise InputError("a direct model uses no surveyed points: train it again instead")
        position = self._truth(survey) - fitted.origin
        z = self._vectors(survey, fitted.index.embeddings.shape[1])
        rows = labelled_rows(position, np.isfinite(z).all(axis=1), "the extension")
        added = inference.make_index(fitted.readout, z[rows], position[rows])
        cmd = None
        if fitted.cmd and baselines._fits(len(fitted.cmd.positions) + len(rows), self.input_shape):
            covariances = baselines._features("cmd", survey[rows])
            cmd = inference.join(fitted.cmd, Index(covariances, position[rows].astype(np.float32)))
        index = inference.join(fitted.index, added)
        return Positioner(dataclasses.replace(fitted, index=index, cmd=cmd))

    def save(self, folder: _files.PathLike, *, overwrite: bool = False) -> None:
        """Write a self-contained folder. Another model there is kept, unless `overwrite` is set."""
        model_files.save(self._fitted, _files.local(folder), overwrite)

    @classmethod
    def load(cls, folder: _files.PathLike) -> "Positioner":
        """Read what `save` or `csi-jax train` wrote."""
        return cls(model_files.load(_files.local(folder)))

    def export(self, file: _files.PathLike) -> None:
        """Write `locate` as one `jax.export` file for any batch size, on CPU, CUDA and TPU."""
        with _files.whole(_files.local(file)) as draft:
            draft.write_bytes(exporting.export(self._fitted).serialize())

    @functools.cached_property
    def _on_device(self) -> tuple[dict[str, Any], Index]:
        return jax.device_put((self._fitted.weights, self._fitted.index))

    def _locate(self, csi: np.ndarray) -> Any:
        return inference.locate(self._fitted.method, self._fitted.readout, *self._on_device, csi)

    def _embed(self, csi: np.ndarray) -> Any:
        return inference.embed(self._fitted.method, self._on_device[0], csi)

    def _vectors(self, csi: Survey | ArrayLike, size: int) -> np.ndarray:
        parts = self._run(self._embed, csi)
        return np.concatenate([np.where(usable, z[:, :size], np.nan) for z, usable in parts])

    def _estimates(self, survey: Survey) -> Iterator[Estimate]:
        """`locate`, a chunk at a time."""
        return (self._estimate(*part) for part in self._run(self._locate, survey))

    def _estimate(self, offset: np.ndarray, radius: np.ndarray) -> Estimate:
        position, crs = self._fitted.origin + offset, self._fitted.crs
        degrees = None if crs is None else geo.convert(position, crs, geo.DEGREES)
        return Estimate(position, radius.astype(np.float64), degrees)

    def _truth(self, survey: Survey) -> np.ndarray:
        """A survey's positions in this model's coordinates."""
        position, crs = positions_of(survey, self.recipe.dimensions), self._fitted.crs
        if survey.crs == crs or survey.crs is None:
            return position
        if crs is None:
            raise InputError("these positions are in degrees, but the model's are in metres")
        return geo.convert(position, survey.crs, crs)

    def _run(self, function: Callable[[Any], Any], csi: Survey | ArrayLike) -> Iterator[Any]:
        survey = csi if isinstance(csi, Survey) else self._as_survey(csi)
        if survey.csi.shape[1:] != self.input_shape:
            raise InputError(
                f"the CSI has (antennas, subcarriers) {survey.csi.shape[1:]}, but the model was"
                f" trained on {self.input_shape}: use a model of this receiver, or check --axes"
            )
        order, shift = self._fitted.method.layout.subcarrier_order, None
        if survey.subcarrier_order not in (None, order):
            shift = np.fft.ifftshift if order == "fft" else np.fft.fftshift
        if len(survey) <= lazy.chunk_size(survey.csi.shape):
            parts: Any = [np.asarray(survey.csi)]
        else:
            parts = (chunk.csi for chunk in stream.chunks(survey, "locating"))
        return (call_on_csi(function, shift(part, axes=-1) if shift else part) for part in parts)

    def _as_survey(self, values: Any) -> Survey:
        shape = np.shape(values)
        if shape == self.input_shape:
            return Survey(np.asarray(values)[None])
        if shape == (0, *self.input_shape):
            return Survey(np.zeros((1, *self.input_shape)))[:0]
        return Survey(values)

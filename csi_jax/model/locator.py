"""Running a fitted model over a survey, a chunk at a time."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from csi_jax._batching import call_on_csi
from csi_jax.errors import InputError
from csi_jax.model import estimate, inference
from csi_jax.model.estimate import Estimate
from csi_jax.model.fitted import Fitted
from csi_jax.model.index import Index
from csi_jax.survey import lazy, stream
from csi_jax.survey.survey import Survey


class Locator:
    """A fitted model, with its arrays kept on the device between calls."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    def as_survey(self, csi: Survey | ArrayLike) -> Survey:
        """A survey as it is, or one made of CSI: no samples, one sample or many."""
        if isinstance(csi, Survey):
            return csi
        shape = self.fitted.input_shape
        if np.shape(csi) == shape:
            return Survey(np.asarray(csi)[None])
        if np.shape(csi) == (0, *shape):
            return Survey(np.zeros((1, *shape)))[:0]
        return Survey(csi)

    def locate(self, survey: Survey) -> Estimate:
        """An estimate for every sample."""
        return estimate.join(self.locate_chunks(survey))

    def locate_chunks(self, survey: Survey) -> Iterator[Estimate]:
        """`locate`, a chunk at a time. A survey that does not fit is refused at once."""
        fitted = self.fitted
        run = functools.partial(inference.locate, fitted.method, fitted.readout, *self._on_device)
        return (fitted.estimate(*call_on_csi(run, csi)) for csi in self.chunks(survey))

    def vectors(self, survey: Survey, size: int) -> np.ndarray:
        """The first `size` entries of each sample's embedding and detail; NaN if it is unusable."""
        weights, _ = self._on_device
        run = functools.partial(inference.embed, self.fitted.method, weights)
        parts = []
        for csi in self.chunks(survey):
            z, usable = call_on_csi(run, csi)
            parts.append(np.where(usable, z[:, :size], np.nan))
        return np.concatenate(parts)

    def chunks(self, survey: Survey) -> Iterator[np.ndarray]:
        """The survey's CSI in chunks, with the subcarriers in the model's order."""
        shape = self.fitted.input_shape
        if survey.csi.shape[1:] != shape:
            raise InputError(
                f"the CSI has (antennas, subcarriers) {survey.csi.shape[1:]}, but the model was"
                f" trained on {shape}: use a model of this receiver, or check --axes"
            )
        if len(survey) <= lazy.chunk_size(survey.csi.shape):
            parts = iter([np.asarray(survey.csi)])
        else:
            parts = (chunk.csi for chunk in stream.chunks(survey, "locating"))
        order = self.fitted.method.layout.subcarrier_order
        if survey.subcarrier_order in (None, order):
            return parts
        shift = np.fft.ifftshift if order == "fft" else np.fft.fftshift
        return (shift(part, axes=-1) for part in parts)

    @functools.cached_property
    def _on_device(self) -> tuple[dict[str, Any], Index]:
        return jax.device_put((self.fitted.weights, self.fitted.index))

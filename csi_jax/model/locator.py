"""Running a fitted model over a survey, a chunk at a time."""

import functools
import logging
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from csi_jax.errors import InputError
from csi_jax.model import estimate
from csi_jax.model.diagnosis import Diagnosis
from csi_jax.model.estimate import Estimate
from csi_jax.model.index import Samples
from csi_jax.model.model import Correction, Located, Model, embed, encode, locate
from csi_jax.runtime import compiler, devices, hosts
from csi_jax.runtime.batching import ShardedMap, concatenate, in_32_bits, padded_call
from csi_jax.survey import geo, lazy, stream
from csi_jax.survey.survey import Survey, value_kind

_log = logging.getLogger(__name__)
_KINDS = {
    "complex": "complex CSI",
    "amplitude": "amplitudes without phase",
    "signed": "real numbers with negatives, such as decibels",
}


class Locator:
    """A fitted model, with its arrays kept on the devices between calls.

    One is used either by a host alone or by hosts that work together, never both ways.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, model.method.layout
        self.input_shape = self.layout.antennas, self.layout.subcarriers
        self._chunk_size = lazy.chunk_size(self.input_shape)

    def as_survey(self, csi: Survey | ArrayLike) -> Survey:
        """A survey as it is, or one made of CSI: no samples, one sample or many."""
        if isinstance(csi, Survey):
            return csi
        if np.shape(csi) == self.input_shape:
            return Survey(np.asarray(csi)[None])
        if np.shape(csi) == (0, *self.input_shape):
            return Survey(np.zeros((1, *self.input_shape)))[:0]
        return Survey(csi)

    def as_estimate(
        self, offset: np.ndarray, radius: np.ndarray, familiar: np.ndarray | None = None
    ) -> Estimate:
        """Positions from the origin, as an estimate in the survey's coordinates."""
        position, crs = self.model.origin + offset, self.model.crs
        degrees = geo.degrees_of(position, crs) if crs else None
        return Estimate(position, radius.astype(np.float64), degrees=degrees, familiar=familiar)

    def locate(self, survey: Survey) -> Estimate:
        """An estimate for every sample. What is wrong with them is logged."""
        parts = list(self.locate_chunks(survey))
        return parts[0] if len(parts) == 1 else estimate.join(parts)

    def locate_chunks(self, survey: Survey) -> Iterator[Estimate]:
        """`locate`, a chunk at a time. A survey that does not fit is refused at once."""
        parts = self.run_chunks(survey, kept=("position", "radius", "familiar"))
        return (self.as_estimate(part.position, part.radius, part.familiar) for part in parts)

    def run_chunks(self, survey: Survey, kept: tuple[str, ...]) -> Iterator[Located]:
        """Some fields of `run` on each chunk. What is wrong with the samples is logged at the end.

        Hosts that work together each take a share, and all get the whole as one chunk.
        """
        if hosts.count() > 1:
            return iter([self._run_together(survey, kept)])
        return self._run_alone(self.chunks(survey), kept)

    def run(self, csi: np.ndarray, correction: Correction | None = None) -> Located:
        """Locate CSI in the model's order, in silence; under another correction if one is given."""
        locating = self._locating if correction is None else self._mapped(locate, correction)
        return locating.up_to(csi, self._chunk_size)

    def encode(
        self, csi: np.ndarray, correction: Correction | None = None
    ) -> tuple[Samples, np.ndarray]:
        """`model.encode` on CSI in the model's order: the samples, and which are usable."""
        return self._mapped(encode, correction).up_to(csi, self._chunk_size)[:2]

    def embed(self, survey: Survey) -> np.ndarray:
        """Embeddings of the recipe's size; NaN where a sample is unusable."""
        embedding = ShardedMap(embed, self._placed, self.model.projection)
        return concatenate(embedding.up_to(csi, self._chunk_size) for csi in self.chunks(survey))

    def chunks(
        self, survey: Survey, quiet: bool = False, rows: slice = slice(None)
    ) -> Iterator[np.ndarray]:
        """The survey's CSI in chunks, with the subcarriers in the model's order."""
        if (shape := survey.csi.shape[1:]) != self.input_shape:
            raise InputError(
                f"the CSI has (antennas, subcarriers) {shape}, but the model was trained on"
                f" {self.input_shape}: use a model of this receiver, or check --axes"
            )
        if len(survey) <= self._chunk_size:
            parts = iter([survey.csi[rows]])
        else:
            chunks = stream.chunks(survey, "locating", rows, jax.local_device_count())
            parts = (chunk.csi for chunk in chunks)
        parts = _warning_of_kind(parts, None if quiet else self.model.reading.kind)
        if survey.subcarrier_order in (None, self.layout.subcarrier_order):
            return parts
        shift = np.fft.ifftshift if self.layout.subcarrier_order == "fft" else np.fft.fftshift
        return (shift(part, axes=-1) for part in parts)

    def _run_alone(self, chunks: Iterator[np.ndarray], kept: tuple[str, ...]) -> Iterator[Located]:
        diagnosis = Diagnosis(self)
        for csi in chunks:
            located = self.run(csi)
            diagnosis.add(csi, located)
            yield located.only(kept)
        diagnosis.log()

    def _run_together(self, survey: Survey, kept: tuple[str, ...]) -> Located:
        """The hosts go in step, as each has a part of the index that all of them search."""
        diagnosis, parts = Diagnosis(self), []
        share, none = hosts.share(len(survey)), np.zeros((0, *self.input_shape), "c8")
        chunks = hosts.each(lambda: self.chunks(survey, rows=share))
        size = self._chunk_size * self._locating.devices
        for _ in range(max(math.ceil(len(survey) / hosts.count() / size), 1)):
            csi = hosts.each(lambda: next(chunks, none))
            located = padded_call(self._locating.run, csi, size)
            diagnosis.add(csi, located)
            parts.append(located.only(kept))
        diagnosis.pool()
        diagnosis.log()
        return hosts.gather(concatenate(parts))

    def _mapped(self, function: Any, correction: Correction | None) -> ShardedMap:
        model = self._placed if correction is None else self._placed.replace(correction=correction)
        return ShardedMap(function, model)

    @functools.cached_property
    def _locating(self) -> ShardedMap:
        return self._mapped(locate, None)

    @functools.cached_property
    @in_32_bits()
    def _placed(self) -> Model:
        """With its large arrays on the devices."""
        compiler.free_memory_maps()
        model, mesh = self.model.for_devices(), devices.local()
        index, shards = devices.shard_rows(model.index)
        weights = jax.tree.map(lambda array: devices.on_each(array, mesh), model.weights)
        return model.replace(weights=weights, index=index.replace(shards=shards))


def _warning_of_kind(parts: Iterator[np.ndarray], wanted: str | None) -> Iterator[np.ndarray]:
    """The same chunks, with one warning if their values are of another kind than the survey's."""
    for csi in parts:
        if wanted and (found := value_kind(csi)) and found != wanted:
            is_converted = (wanted, found) == ("amplitude", "complex")
            _log.warning(
                "The model was trained on %s, but is given %s: %s.",
                _KINDS[wanted],
                _KINDS[found],
                "its phase is dropped" if is_converted else "do not trust it, and check --values",
            )
            wanted = None
        yield csi

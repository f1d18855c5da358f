"""The samples of a survey that encoders are trained and validated on."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from csi_jax.methods.base import Data, Encoder, Labels, Method
from csi_jax.model.index import Samples
from csi_jax.model.statistics import ChannelStatistics
from csi_jax.runtime import devices, feature_store
from csi_jax.runtime.batching import ShardedMap, take
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.survey import lazy, splits
from csi_jax.training.extraction import Extracted

_ENCODE_ROWS = 256
_VARIANT_SAMPLES = 2048


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainingSet:
    """Some `rows` of a survey with their positions. Masks and row numbers count these samples."""

    extracted: Extracted
    rows: np.ndarray
    origin: np.ndarray
    offsets: np.ndarray  # the positions from the origin
    labels: Labels  # the same at unit size
    seed: int

    @classmethod
    def of(
        cls, extracted: Extracted, rows: np.ndarray, position: np.ndarray, seed: int
    ) -> "TrainingSet":
        """With the origin at the positions' mean."""
        labels, origin = Labels.of(position), position.mean(axis=0)
        offsets = (position - origin).astype(np.float32)
        return cls(
            extracted=extracted, rows=rows, origin=origin, offsets=offsets, labels=labels, seed=seed
        )

    def with_rows(self, rows: np.ndarray, position: np.ndarray) -> "TrainingSet":
        """Other rows of the same survey, at positions on the labels' scale."""
        labels = self.labels._replace(position=position.astype(np.float32))
        offsets = (position * labels.scale).astype(np.float32)
        return dataclasses.replace(self, rows=rows, labels=labels, offsets=offsets)

    @property
    def features(self) -> FeatureStore:
        """Those of these samples."""
        return self.extracted.features.subset(self.rows)

    @property
    def statistics(self) -> ChannelStatistics:
        """Those of these samples."""
        return take(self.extracted.statistics, self.rows)

    def prepared(self, method: Method, picked: np.ndarray | slice) -> Data:
        """Some of the samples on the devices, with what they decide of the method."""
        labels = self.labels._replace(position=self.labels.position[picked])
        data = method.prepare(self.features.subset(picked), labels)
        method, start = method.initialise(data, self.seed)
        data = data.replace(samples=self.rows[picked].astype(np.int32))
        placed = feature_store.on_devices(data, devices.joint())
        return placed.replace(method=method, start=start, origin=tuple(self.origin.tolist()))

    def variants(self, encoder: Encoder, trained: np.ndarray) -> list[Encoder]:
        """`Method.variants` of an encoder that was trained on this mask."""
        picked = splits.thinned(np.flatnonzero(trained), _VARIANT_SAMPLES)
        return encoder.method.variants(encoder.weights, self.features[picked])

    def encode(self, encoder: Encoder) -> Samples:
        """The embeddings and statistics of all the samples."""
        return Samples(self.features.map(embedding(encoder)), self.statistics)

    def encode_csi(self, encoder: Encoder, csi: np.ndarray) -> Samples:
        """The same for other CSI."""
        features, statistics, _ = self.extracted.reduce(csi, lazy.chunk_size(csi.shape))
        return Samples(embedding(encoder)(features), statistics)


def embedding(encoder: Encoder) -> Callable[[Any], np.ndarray]:
    """The function from features on the host to their embeddings."""
    return functools.partial(ShardedMap(type(encoder.method).embed, *encoder), size=_ENCODE_ROWS)

"""Direct mapping: the paper's feature, network and optimiser, regressing the position."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from csi_jax.encoders import PaperEncoder
from csi_jax.methods.base import Batch, Data, Labels
from csi_jax.methods.paper import scaling
from csi_jax.methods.paper.method import PaperMethod
from csi_jax.methods.readout import Readout
from csi_jax.recipes import dimensions_of
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.survey.survey import Survey


class DirectMethod(PaperMethod):
    """The network's output is the position, from the survey's centre and in its own unit."""

    @classmethod
    def check(cls, recipe: Any, survey: Survey, labels: Labels) -> None:
        scaling.require_antennas(recipe, survey)

    def prepare(self, features: FeatureStore, labels: Labels) -> Data:
        return Data(features=features, labels=labels.position, scale=np.float32(labels.scale))

    def loss(self, encoder: PaperEncoder, data: Data, batch: Batch) -> Array:
        """The mean of ‖z − p‖."""
        z = self.forward(encoder, data, batch.anchors, batch.mask, batch)
        error = optax.safe_norm(z - data.positions[batch.anchors], 0.0, axis=1)
        return jnp.mean(error, where=batch.mask)

    def knn(self, queries: np.ndarray, surveyed: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return queries

    def readout(self) -> Readout:
        return Readout(form="direct", neighbours=1, size=dimensions_of(self.recipe))

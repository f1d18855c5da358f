"""Fine-tuning: the encoder learns to put new samples where the survey has their positions."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx, struct
from jax import Array

from csi_jax.methods.base import Batch, Method
from csi_jax.model.model import Model
from csi_jax.neighbours import weighted_mean
from csi_jax.recipes import Recipe
from csi_jax.runtime import devices
from csi_jax.runtime.batching import ShardedMap, take
from csi_jax.survey import lazy
from csi_jax.training import loop, step

_STEPS, _RATE = 200, 3e-4
_NEAR = 4  # surveyed points whose embeddings make a target


class _Targets(NamedTuple):
    features: Any
    embeddings: Any  # [n, stations, size]
    heard: Any  # [n, stations]


class _FineTuning(struct.PyTreeNode):
    """A method's encoder, with another loss and a short schedule."""

    method: Method

    @property
    def recipe(self) -> Recipe:
        """Without a user's optimiser."""
        own: Any = self.method.recipe
        return dataclasses.replace(own, optimizer=None) if hasattr(own, "optimizer") else own

    @property
    def batch_size(self) -> int:
        return self.method.recipe.batch_size

    def embed(self, weights: dict[str, Any], features: Any) -> Array:
        return self.method.embed(weights, features)

    def restore(self, *values: dict[str, Any]) -> Any:
        return self.method.restore(*values)

    def loss(self, encoder: Any, data: _Targets, batch: Batch) -> Array:
        features, wanted, heard = batch.shard(take(data, batch.anchors))
        z = self.embed(nnx.to_pure_dict(nnx.state(encoder)), features)
        z = z[:, : wanted[0].size].reshape(wanted.shape)
        return jnp.mean(optax.safe_norm(z - wanted, 0.0, axis=2) * heard)

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        return optax.adam(optax.cosine_decay_schedule(_RATE, steps_per_epoch * epochs))

    def epochs(self, steps_per_epoch: int) -> int:
        return math.ceil(_STEPS / steps_per_epoch)


def fine_tune(model: Model, csi: np.ndarray, offsets: np.ndarray) -> Model:
    """The model after training on corrected CSI. The surveyed points stay where they are.

    The loss is ‖z − target‖ for each station. A sample's target is the mean embedding of the four
    surveyed points nearest to its position, weighted by 1 / distance².
    """
    method, index = model.method, model.index
    features, heard = ShardedMap(_features, method).up_to(csi, lazy.chunk_size(csi.shape))
    gaps, rows = index.around(offsets, _NEAR)
    weight = 1 / (gaps + 1e-3 * gaps.max() + 1e-30) ** 2
    targets: Any = weighted_mean(index.embeddings[rows, : model.readout.size], weight)
    targets = offsets if model.readout.form == "direct" else targets
    data = _Targets(features, targets.reshape(*heard.shape, -1).astype(np.float32), heard)
    plan = step.make_plan(_FineTuning(method), len(csi))
    state = step.initial_state(plan, method.restore(model.weights), seed=0)
    state = loop.train(state, devices.replicate(data, plan.mesh), label="tuning")
    return model.replace(weights=step.weights_of(state))


def _features(method: Method, csi: Array) -> tuple[Any, Array]:
    features, masked = method.preprocess(csi)
    return features, masked.live.any(axis=2)

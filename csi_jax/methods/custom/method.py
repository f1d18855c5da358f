"""The method of `recipes.Custom`."""

import logging
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array, random

from csi_jax.errors import InputError
from csi_jax.losses import soft_supcon_loss
from csi_jax.methods.base import Batch, Data, Labels, Weights
from csi_jax.methods.custom import parts
from csi_jax.methods.custom.code import UserCode
from csi_jax.methods.custom.network import OwnNetwork
from csi_jax.methods.custom.state import FlatState
from csi_jax.methods.fast import batches
from csi_jax.methods.fast.constants import TEMPERATURE_FACTOR
from csi_jax.methods.layout import probe
from csi_jax.methods.readout import Readout
from csi_jax.recipes import FAST, Custom, dimensions_of
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.survey import stream
from csi_jax.survey.survey import Survey

_log = logging.getLogger(__name__)


class CustomMethod(OwnNetwork):
    """A user's code with the batches, optimiser and read-out of `fast`."""

    recipe: Custom = struct.field(pytree_node=False)

    @classmethod
    def code_of(cls, recipe: Custom, shape: tuple[int, int]) -> UserCode:
        regresses = recipe.readout == "direct"
        code = UserCode(recipe.features, recipe.encoder, shape, "position" if regresses else "unit")
        if regresses and code.size != (wanted := dimensions_of(recipe)):
            remedy = f"; or give the recipe dimensions={code.size}" * (code.size in (2, 3))
            raise InputError(
                f"to regress positions, the recipe's encoder must give {wanted} numbers"
                f" for each sample, not {code.size}{remedy}"
            )
        return code

    @classmethod
    def for_survey(cls, recipe: Custom, survey: Survey) -> Self:
        csi, layout = probe(survey)
        method = cls.create(recipe, layout, unit=stream.unit(csi))
        method.require_by_sample(csi)
        return parts.checked(method)

    @classmethod
    def check(cls, recipe: Custom, survey: Survey, labels: Labels) -> None:
        cls.for_survey(recipe, survey)

    def prepare(self, features: FeatureStore, labels: Labels) -> Data:
        return batches.neighbourhoods(self.recipe, features, labels)

    def initialise(self, data: Data, seed: int) -> tuple[Self, Weights]:
        positions = self.layout.positions or len(np.unique(data.labels, axis=0))
        regresses, dimensions = self.recipe.readout == "direct", dimensions_of(self.recipe)
        if not regresses and self.code.size <= dimensions and not self.layout.positions:
            _log.warning(
                "The encoder's %d outputs are scaled to unit length, which leaves too few to"
                ' tell %d coordinates: give the recipe readout="direct" to regress positions.',
                self.code.size,
                dimensions,
            )
        return self.with_layout(positions=positions), {"scale": data.scale} if regresses else {}

    def loss(self, state: FlatState, data: Data, batch: Batch) -> Array:
        key, anchors = random.split(batch.key)[0], batch.anchors
        if self.recipe.sampler is None:
            rows = batches.pairs(key, data, anchors)
        else:
            columns = jnp.column_stack(
                [anchors, *self.recipe.sampler(key, data, anchors, batch.embed)]
            )
            rows = jnp.where(columns.T < 0, anchors, columns.T).ravel()
        z = self.in_training(state, data, batch.shard(rows), batch)
        return self.over_batch(z, data.labels[rows] * data.scale, data.radius * data.scale)

    def over_batch(self, z: Array, position: Array, radius: Any) -> Array:
        """The user's loss; the mean error; or that of `fast` for neighbourhoods of this radius."""
        if self.recipe.loss is not None:
            return self.recipe.loss(z, position)
        if self.recipe.readout == "direct":
            return optax.safe_norm(z - position, 0.0, axis=1).mean()
        width, temperature = FAST.label_width * radius, TEMPERATURE_FACTOR * FAST.temperature
        return soft_supcon_loss(z, position, width, temperature, normalize=False)

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        return batches.adamw(self.recipe, steps_per_epoch * epochs)

    def epochs(self, steps_per_epoch: int) -> int:
        return batches.epochs(self.recipe, self.layout.positions, steps_per_epoch)

    def readout(self) -> Readout:
        if self.recipe.readout == "direct":
            return Readout(form="direct", neighbours=1, size=self.code.size)
        return batches.readout(self.recipe, self.code.size, width=FAST.temperature)

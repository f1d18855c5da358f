"""The method of `recipes.Custom`."""

import logging
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx, struct
from jax import Array, random

from csi_jax.errors import InputError
from csi_jax.methods.base import Batch, Labels, Method, Weights
from csi_jax.methods.custom.code import TEST_SAMPLES, UserCode
from csi_jax.methods.custom.state import FlatState
from csi_jax.methods.fast import batches
from csi_jax.methods.fast.batches import Neighbourhoods
from csi_jax.methods.layout import Layout, probe
from csi_jax.methods.readout import Readout
from csi_jax.recipes import FAST, Custom, dimensions_of
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.survey import stream
from csi_jax.survey.survey import Survey

_log = logging.getLogger(__name__)
_ROUNDING = 1e-2  # of the largest feature


class CustomMethod(Method, kw_only=True):
    """A user's code with the batches, optimiser and read-out of `fast`."""

    NOT_FINITE = "have features that are NaN or infinite: guard any logarithm or division"

    recipe: Custom = struct.field(pytree_node=False)
    code: UserCode = struct.field(pytree_node=False)

    @classmethod
    def create(cls, recipe: Custom, layout: Layout, **fields: Any) -> Self:
        code = UserCode(recipe, (layout.antennas, layout.subcarriers))
        return cls(recipe=recipe, layout=layout, code=code, **fields)

    @classmethod
    def for_survey(cls, recipe: Custom, survey: Survey) -> Self:
        csi, layout = probe(survey)
        method = cls.create(recipe, layout, unit=stream.unit(csi))
        some = np.resize(csi, (TEST_SAMPLES, *csi.shape[1:])) / np.float32(method.unit)
        both = jax.jit(lambda rows: (recipe.features(rows), method.features(rows)))(some)
        together, alone = (np.asarray(part).astype(complex) for part in both)
        if not np.isfinite(together).all():
            raise InputError(f"some samples {cls.NOT_FINITE}")
        if not np.allclose(together, alone, rtol=0, atol=_ROUNDING * abs(together).max()):
            raise InputError(
                "a sample's features depend on the other samples that come with it: take no mean"
                " or maximum over the first axis, and leave that to a norm layer in the encoder"
            )
        return method

    @classmethod
    def check(cls, recipe: Custom, survey: Survey, labels: Labels) -> None:
        cls.for_survey(recipe, survey)

    def features(self, csi: Array) -> Array:
        found = self.code.features({}, csi)
        is_heard = (csi != 0).any(axis=(1, 2)).reshape(-1, *[1] * (found.ndim - 1))
        return jnp.where(is_heard, found, jnp.zeros_like(found))

    def encoder(self, rngs: nnx.Rngs) -> FlatState:
        return FlatState(self.code.module(rngs), self.code.regresses)

    def abstract_encoder(self) -> FlatState:
        return self.code.abstract_state

    def embed(self, weights: Weights, features: Array) -> Array:
        return self.code.embed(weights, features)

    def prepare(self, features: FeatureStore, labels: Labels) -> Neighbourhoods:
        return batches.neighbourhoods(self.recipe, features, labels)

    def initialise(self, data: Neighbourhoods, seed: int) -> tuple[Self, FlatState]:
        positions = self.layout.positions or len(np.unique(data.position, axis=0))
        state = self.encoder(nnx.Rngs(seed))
        if state.scale is not None:
            state.scale[...] = data.scale
        elif self.code.size <= dimensions_of(self.recipe) and not self.layout.positions:
            _log.warning(
                "The encoder's %d outputs are scaled to unit length, which leaves too few to"
                ' tell %d coordinates: give the recipe readout="direct" to regress positions.',
                self.code.size,
                dimensions_of(self.recipe),
            )
        return self.with_layout(positions=positions), state

    def loss(self, state: FlatState, data: Neighbourhoods, batch: Batch) -> Array:
        pair_key, module_key = random.split(batch.key)
        rows = batch.shard(data.pairs(pair_key, batch.anchors))
        module = state.module_like(self.code.template, module_key)
        module.train()
        z = state.embeddings(module(batch.shard(data.features[rows])))
        state.update_from(module)
        return self.code.loss(z, data.position[rows] * data.scale, data.radius * data.scale)

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        return batches.adamw(self.recipe, steps_per_epoch * epochs)

    def epochs(self, steps_per_epoch: int) -> int:
        return batches.epochs(self.recipe, self.layout.positions, steps_per_epoch)

    def readout(self) -> Readout:
        if self.code.regresses:
            return Readout(form="direct", neighbours=1, size=self.code.size)
        return batches.readout(self.recipe, self.code.size, width=FAST.temperature)

    @property
    def code_fingerprint(self) -> dict[str, list[float]]:
        return self.code.fingerprint

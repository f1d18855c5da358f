"""The paper's method with a user's features or encoder."""

import functools
from typing import Any, Self

import jax.numpy as jnp
from flax import nnx, struct
from jax import Array

from csi_jax.encoders import PaperEncoder
from csi_jax.errors import InputError
from csi_jax.features import covariance_image
from csi_jax.methods.base import Batch, Data, Weights
from csi_jax.methods.custom.code import UserCode
from csi_jax.methods.custom.network import OwnNetwork
from csi_jax.methods.paper.method import PaperMethod
from csi_jax.methods.readout import Readout
from csi_jax.recipes import PAPER_ANTENNAS, Paper
from csi_jax.survey import stream
from csi_jax.survey.survey import Survey


class OwnPaperMethod(OwnNetwork, PaperMethod):
    """Embeddings keep their length, as in the paper."""

    recipe: Paper = struct.field(pytree_node=False)

    @classmethod
    def code_of(cls, recipe: Paper, shape: tuple[int, int]) -> UserCode:
        encoder = recipe.encoder or functools.partial(_paper_encoder, recipe)
        return UserCode(recipe.features or covariance_image, encoder, shape, "raw")

    @classmethod
    def for_survey(cls, recipe: Paper, survey: Survey) -> Self:
        method = super().for_survey(recipe, survey)
        method.require_by_sample(stream.probe(survey))
        return method

    def initialise(self, data: Data, seed: int) -> tuple[Self, Weights]:
        return self, {}

    def forward(self, encoder: Any, data: Data, rows: Array, mask: Array, batch: Batch) -> Array:
        return self.in_training(encoder, data, rows, batch)

    def readout(self) -> Readout:
        return super().readout().replace(size=self.code.size)


def _paper_encoder(recipe: Paper, shape: tuple[int, ...], rngs: nnx.Rngs) -> PaperEncoder:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < PAPER_ANTENNAS:
        raise InputError(
            f"the paper's encoder takes square images with a side of {PAPER_ANTENNAS} or more, but"
            f" a sample's features are {shape}: give the recipe an encoder too"
        )
    sizes = recipe.embedding_size, recipe.hidden_size
    return PaperEncoder(shape[0], *sizes, dtype=jnp.dtype(recipe.dtype), rngs=rngs)

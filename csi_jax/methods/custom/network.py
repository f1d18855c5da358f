"""What methods share whose features or encoder are a user's."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx, struct
from jax import Array, random

from csi_jax.errors import InputError
from csi_jax.methods.base import Batch, Data, Method, Weights
from csi_jax.methods.custom.code import TEST_SAMPLES, UserCode
from csi_jax.methods.custom.fingerprint import Digests
from csi_jax.methods.custom.state import FlatState
from csi_jax.methods.layout import Layout

_ROUNDING = 1e-2  # of the largest feature


class OwnNetwork(Method, kw_only=True):
    """It holds the encoder's values as a `FlatState`."""

    NOT_FINITE = "have features that are NaN or infinite: guard any logarithm or division"

    code: UserCode = struct.field(pytree_node=False)

    @classmethod
    @abc.abstractmethod
    def code_of(cls, recipe: Any, shape: tuple[int, int]) -> UserCode:
        """The recipe's features and encoder, for samples of this shape."""

    @classmethod
    def create(cls, recipe: Any, layout: Layout, **fields: Any) -> Self:
        code = cls.code_of(recipe, (layout.antennas, layout.subcarriers))
        return cls(recipe, layout, code=code, digests=Digests(code.fingerprint), **fields)

    def require_by_sample(self, csi: np.ndarray) -> None:
        """Refuse features that are not finite on these samples, or that mix them."""
        some = np.resize(csi, (TEST_SAMPLES, *csi.shape[1:])) / np.float32(self.unit)
        both = jax.jit(lambda rows: (self.code.of_csi(rows), self.features(rows)))(some)
        together, alone = (np.asarray(part).astype(complex) for part in both)
        if not np.isfinite(together).all():
            raise InputError(f"some samples {self.NOT_FINITE}")
        if not np.allclose(together, alone, rtol=0, atol=_ROUNDING * abs(together).max()):
            raise InputError(
                "a sample's features depend on the other samples that come with it: take no mean"
                " or maximum over the first axis, and leave that to a norm layer in the encoder"
            )

    def features(self, csi: Array) -> Array:
        found = self.code.features({}, csi)
        is_heard = (csi != 0).any(axis=(1, 2)).reshape(-1, *[1] * (found.ndim - 1))
        return jnp.where(is_heard, found, jnp.zeros_like(found))

    def encoder(self, rngs: nnx.Rngs) -> Any:
        return FlatState(self.code.module(rngs), self.code.output)

    def abstract_encoder(self) -> FlatState:
        return self.code.abstract_state

    def random_weights(self, seed: Any) -> Weights:
        """Not under jit, which a user's constructor need not allow.

        Under the user's own, NNX does not see a constant array, so that comes from the template.
        """
        constant, new = FlatState(self.code.template, self.code.output), nnx.Rngs(random.key(seed))
        return nnx.to_pure_dict(nnx.state(constant)) | nnx.to_pure_dict(
            nnx.state(self.encoder(new))
        )

    def embed(self, weights: Weights, features: Array) -> Array:
        return self.code.embed(weights, features)

    def in_training(self, state: FlatState, data: Data, rows: Array, batch: Batch) -> Array:
        """The embeddings of some rows, with dropout. It updates batch norm's statistics."""
        module = state.module_like(self.code.template, random.split(batch.key)[1])
        module.train()
        z = state.embeddings(module(batch.shard(data.features[rows])))
        state.update_from(module)
        return z

"""Several views of a channel, side by side, into a small network."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike

from csi_jax.encoders import products_in
from csi_jax.features import unit_length
from csi_jax.methods.fast import views as fast_views
from csi_jax.methods.fast.channel import Signature
from csi_jax.methods.fast.views import CLIP, Fixed

_DETAIL_SIZE = 256
_BEAM_FLOOR = 0.1


def view(name: str, channel: Signature, beams: Array, basis: Array) -> Array:
    """`views.view`, with this format's floor."""
    return fast_views.view(name, channel, beams, basis, _BEAM_FLOOR)


class Format1Encoder(nnx.Module):
    """Views, each centred and weighted, through two hidden layers to a unit-length embedding."""

    def __init__(
        self,
        views: Sequence[str],
        inputs: int,
        antennas: int,
        *,
        beams: int,
        rank: int,
        hidden_size: int,
        embedding_size: int,
        dtype: DTypeLike,
        rngs: nnx.Rngs,
    ) -> None:
        self.views = tuple(views)
        self.beams = nnx.Param(jnp.zeros((2, antennas, beams)))
        self.basis = Fixed(jnp.zeros((2, antennas, rank)))
        self.sketch = Fixed(jnp.zeros((rank**2, detail_size(rank))))
        self.centre = Fixed(jnp.zeros(inputs))
        self.spread = Fixed(jnp.ones(inputs))
        self.weight = Fixed(jnp.ones(inputs))
        self.first = nnx.Linear(inputs, hidden_size, rngs=rngs, **products_in(dtype))
        self.second = nnx.Linear(hidden_size, hidden_size, rngs=rngs, **products_in(dtype))
        self.output = nnx.Linear(hidden_size, embedding_size, rngs=rngs, **products_in(dtype))

    def __call__(self, channel: Signature) -> Array:
        """Embed channels."""
        parts = [view(name, channel, self.beams[...], self.basis[...]) for name in self.views]
        x = (jnp.concatenate(parts, axis=1) - self.centre[...]) / self.spread[...]
        x = jnp.clip(x, -CLIP, CLIP) * self.weight[...]
        x = jax.nn.gelu(self.second(jax.nn.gelu(self.first(x))))
        return unit_length(self.output(x).astype(jnp.float32))

    def detail(self, channel: Signature) -> Array:
        """A short linear sketch of the covariance. Untrained, it keeps what an embedding drops."""
        covariance = view("covariance", channel, self.beams[...], self.basis[...])
        return jnp.matmul(covariance, self.sketch[...], precision="highest")


def detail_size(rank: int) -> int:
    """The length of the sketch of a covariance of this rank."""
    return min(rank**2, _DETAIL_SIZE)

"""The `fast` recipe's encoder: for each station, its views side by side into a small network."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike

from csi_jax.encoders import products_in
from csi_jax.features import unit_length
from csi_jax.methods.fast import channel
from csi_jax.methods.fast.views import CLIP, Fixed, view

_MISSING = 5.0  # the input that says that an antenna is missing, in standard deviations


class StationEncoder(nnx.Module):
    """Views, each centred and weighted, through two hidden layers to a unit-length embedding.

    A trained encoder may be given `early` directions of its first hidden layer to report as well.
    """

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
        early: int,
        dtype: DTypeLike,
        rngs: nnx.Rngs,
    ) -> None:
        self.views = tuple(views)
        self.beams = nnx.Param(jnp.zeros((2, antennas, beams)))
        self.basis = Fixed(jnp.zeros((2, antennas, rank)))
        self.centre = Fixed(jnp.zeros(inputs))
        self.spread = Fixed(jnp.ones(inputs))
        self.weight = Fixed(jnp.ones(inputs))
        self.present = Fixed(jnp.ones(antennas))  # 0 for padding and for unused antennas
        self.first = nnx.Linear(inputs + antennas, hidden_size, rngs=rngs, **products_in(dtype))
        self.second = nnx.Linear(hidden_size, hidden_size, rngs=rngs, **products_in(dtype))
        self.output = nnx.Linear(hidden_size, embedding_size, rngs=rngs, **products_in(dtype))
        if early:
            self.early_centre = Fixed(jnp.zeros(hidden_size))
            self.early_basis = Fixed(jnp.zeros((hidden_size, early)))

    def __call__(self, channels: channel.Signature) -> Array:
        """Embed one station's channels."""
        return self._finish(self.first_layer(channels))

    def with_early(self, channels: channel.Signature, share: float) -> Array:
        """The embedding, then the first layer's directions, which have this share of the power."""
        hidden = self.first_layer(channels)
        centred = hidden.astype(jnp.float32) - self.early_centre[...]
        early = unit_length(jnp.matmul(centred, self.early_basis[...], precision="highest"))
        return jnp.concatenate([(1 - share) ** 0.5 * self._finish(hidden), share**0.5 * early], 1)

    def first_layer(self, channels: channel.Signature) -> Array:
        """The first hidden layer's values.

        The first view, which is usually the learned beams, has a product of its own. That spares
        a copy of it, and the gradient of the others.
        """
        views = [view(name, channels, self.beams[...], self.basis[...]) for name in self.views]
        count, edge = views[0].shape
        others = jnp.concatenate([jnp.zeros((count, 0)), *views[1:]], axis=1)
        missing = _MISSING * self.present[...] * ~channel.heard(channels)
        leading = self._standardised(views[0], slice(edge))
        rest = jnp.concatenate([self._standardised(others, slice(edge, None)), missing], axis=1)
        layer = self.first
        assert layer.bias is not None
        kernels = jnp.split(layer.kernel[...].astype(layer.dtype), [edge])
        total = layer.bias[...].astype(layer.dtype)
        for x, kernel in zip((leading, rest), kernels, strict=True):
            total += jnp.matmul(x.astype(layer.dtype), kernel, precision=layer.precision)
        return jax.nn.gelu(total)

    def _standardised(self, x: Array, inputs: slice) -> Array:
        x = (x - self.centre[inputs]) / self.spread[inputs]
        return jnp.clip(x, -CLIP, CLIP) * self.weight[inputs]

    def _finish(self, hidden: Array) -> Array:
        return unit_length(self.output(jax.nn.gelu(self.second(hidden))).astype(jnp.float32))


def embed(
    stacked: StationEncoder,
    channels: channel.Signature,
    how: Callable[[StationEncoder, channel.Signature], Array] = StationEncoder.__call__,
) -> Array:
    """Embeddings [n, stations, size]. Every value of the encoder has a leading axis of stations."""
    graph, state = nnx.split(stacked)

    def one(own: nnx.State, station: channel.Signature) -> Array:
        return how(nnx.merge(graph, own), station)

    return jax.vmap(one, in_axes=(0, 1), out_axes=1)(state, channels)

"""The `fast` recipe's encoder: several views of a channel, side by side, into a small network."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array, random
from jax.typing import DTypeLike

from csi_jax.channel import Signature
from csi_jax.features import unit_length

_BEAM_FLOOR = 0.1  # of the mean power in a beam and tap
_POOL_ABOVE = 16  # with more taps than this, the powers of each two are added
_CLIP = 6.0
X = {}


class Fixed(nnx.Variable):
    """Set from the training samples before training, and not changed by it."""


def view(name: str, channel: Signature, beams: Array, basis: Array) -> Array:
    """One view [n, size] of the channels. `beams` and `basis` are [2, antennas, directions]."""
    if name in ("amplitude", "gain", "delay"):
        return getattr(channel, name)
    taps = channel.taps
    count, length, _ = taps.shape
    if name == "covariance":
        if X.get("flat"):
            tp = (taps**2).sum(axis=2, keepdims=True)
            taps = taps * (tp + X.get("flat_floor", 0.1) * tp.mean(axis=1, keepdims=True) + 1e-12) ** -X["flat"]
        real, imag = jnp.split(_steer(taps, basis), 2, axis=-1)
        left = jnp.concatenate([real, imag], axis=1)
        right = jnp.concatenate([real - imag, imag + real], axis=1)
        # Re C is symmetric and Im C antisymmetric, so their sum holds both.
        both = jnp.einsum("nta,ntb->nab", left, right, precision="highest")
        both = both.reshape(count, basis.shape[-1] ** 2)
        if X.get("root"):
            both = unit_length(both)
            both = both * (both**2 + X["root"] / both.shape[1]) ** -0.25
        return unit_length(both)
    level = (taps**2).sum(axis=(1, 2), keepdims=True) * 2 / (length * taps.shape[2])
    real, imag = jnp.split(_steer(taps, beams), 2, axis=-1)
    strength = real**2 + imag**2
    if length > X.get("pool_above", _POOL_ABOVE) and length % 2 == 0:
        strength = (strength[:, ::2] + strength[:, 1::2]) / 2
    strength = jnp.log(X.get("floor", _BEAM_FLOOR) + strength / jnp.maximum(level, 1e-12))
    return strength.reshape(count, strength.shape[1] * strength.shape[2])


class FastEncoder(nnx.Module):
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
        dropout: float,
        dtype: DTypeLike,
        rngs: nnx.Rngs,
    ) -> None:
        self.views, self.dropout = tuple(views), dropout
        self.beams = nnx.Param(jnp.zeros((2, antennas, beams)))
        self.basis = Fixed(jnp.zeros((2, antennas, rank)))
        self.centre = Fixed(jnp.zeros(inputs))
        self.spread = Fixed(jnp.ones(inputs))
        self.weight = Fixed(jnp.ones(inputs))
        self.first = nnx.Linear(inputs, hidden_size, dtype=dtype, rngs=rngs)
        self.second = nnx.Linear(hidden_size, hidden_size, dtype=dtype, rngs=rngs)
        self.output = nnx.Linear(hidden_size, embedding_size, dtype=dtype, rngs=rngs)

    def __call__(self, channel: Signature, key: Array | None = None) -> Array:
        """Embed channels. With a key, as in training, units are dropped at random."""
        channel = jax.tree.map(lambda part: part.astype(jnp.float32), channel)
        parts = [view(name, channel, self.beams[...], self.basis[...]) for name in self.views]
        x = (jnp.concatenate(parts, axis=1) - self.centre[...]) / self.spread[...]
        x = jnp.clip(x, -_CLIP, _CLIP) * self.weight[...]
        for number, layer in enumerate((self.first, self.second)):
            x = jax.nn.gelu(layer(x))
            if key is not None and self.dropout > 0:
                kept = random.bernoulli(random.fold_in(key, number), 1 - self.dropout, x.shape)
                x = x * kept / (1 - self.dropout)
        return unit_length(self.output(x).astype(jnp.float32))


def _steer(taps: Array, directions: Array) -> Array:
    """The complex product of taps [n, t, 2a] and directions [2, a, k], as [n, t, 2k]."""
    real, imag = directions
    return jnp.matmul(taps, jnp.block([[real, imag], [-imag, real]]), precision="highest")

"""The `fast` recipe's encoder: several views of a channel, side by side, into a small network."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array, lax
from jax.typing import DTypeLike

from csi_jax.features import unit_length
from csi_jax.methods.fast.channel import Signature

_BEAM_FLOOR = 0.1  # of the mean power in a beam and tap
_POOL_ABOVE = 16  # with more taps than this, the powers of each two are added
_CLIP = 6.0
_DETAIL_SIZE = 256


class Fixed(nnx.Variable):
    """Set from the training samples before training, and not changed by it."""


def view(name: str, channel: Signature, beams: Array, basis: Array) -> Array:
    """One view [n, size] of the channels. `beams` and `basis` are [2, antennas, directions]."""
    if name in ("amplitude", "gain", "delay"):
        return getattr(channel, name)
    taps = channel.taps
    count, length, _ = taps.shape
    if name == "covariance":
        real, imag = _steer(taps, basis)
        left = jnp.concatenate([real, imag], axis=1)
        right = jnp.concatenate([real - imag, imag + real], axis=1)
        # Re C is symmetric and Im C antisymmetric, so their sum holds both.
        both = jnp.einsum("nta,ntb->nab", left, right, precision="highest")
        return unit_length(both.reshape(count, basis.shape[-1] ** 2))
    level = (taps**2).sum(axis=(1, 2), keepdims=True) * 2 / (length * taps.shape[2])
    real, imag = _steer(taps, beams)
    strength = real**2 + imag**2
    if length > _POOL_ABOVE and length % 2 == 0:
        strength = (strength[:, ::2] + strength[:, 1::2]) / 2
    strength = jnp.log(_BEAM_FLOOR + strength / jnp.maximum(level, 1e-12))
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
        self.first = nnx.Linear(inputs, hidden_size, dtype=dtype, rngs=rngs)
        self.second = nnx.Linear(hidden_size, hidden_size, dtype=dtype, rngs=rngs)
        self.output = nnx.Linear(hidden_size, embedding_size, dtype=dtype, rngs=rngs)

    def __call__(self, channel: Signature) -> Array:
        """Embed channels."""
        parts = [view(name, channel, self.beams[...], self.basis[...]) for name in self.views]
        x = (jnp.concatenate(parts, axis=1) - self.centre[...]) / self.spread[...]
        x = jnp.clip(x, -_CLIP, _CLIP) * self.weight[...]
        x = jax.nn.gelu(self.second(jax.nn.gelu(self.first(x))))
        return unit_length(self.output(x).astype(jnp.float32))

    def detail(self, channel: Signature) -> Array:
        """A short linear sketch of the covariance. Untrained, it keeps what an embedding drops."""
        covariance = view("covariance", channel, self.beams[...], self.basis[...])
        return jnp.matmul(covariance, self.sketch[...], precision="highest")


def detail_size(rank: int) -> int:
    """The length of the sketch of a covariance of this rank."""
    return min(rank**2, _DETAIL_SIZE)


def _steer(taps: Array, directions: Array) -> list[Array]:
    """The real and imaginary parts [n, t, k] of taps [n, t, 2a] times directions [2, a, k]."""
    real, imag = directions
    flat = lax.collapse(taps, 0, 2)  # as plain matrices, the gradient needs no transposed copy
    return [
        jnp.matmul(flat, jnp.concatenate(rows), precision="highest").reshape(
            *taps.shape[:2], real.shape[1]
        )
        for rows in ((real, -imag), (imag, real))
    ]

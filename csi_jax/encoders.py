"""Flax NNX encoders: features in, embeddings out."""

import math
from typing import Any

import jax.numpy as jnp
from flax import nnx
from jax import Array, random
from jax.typing import DTypeLike

__all__ = ["PaperEncoder"]


def _products_in(dtype: DTypeLike) -> dict[str, Any]:
    """A layer's keywords for this type. Unless told, accelerators round float32's factors."""
    return {"dtype": dtype, "precision": "highest" if jnp.dtype(dtype) == jnp.float32 else None}


def first_windows(images: Array) -> Array:
    """The first layer's 5 x 5 windows at stride 2: [n, B, B] to [n, side, side, 25]."""
    x = jnp.pad(images, ((0, 0), (1, 1), (1, 1)))
    span = x.shape[1] - 4
    windows = [x[:, i : i + span : 2, j : j + span : 2] for i in range(5) for j in range(5)]
    return jnp.stack(windows, axis=-1)


def _first_convolution(x: Array, kernel: Array, *_: Any, precision: Any, **__: Any) -> Array:
    """As a matrix product: libtpu 0.0.42 takes many minutes over the exact convolution."""
    return jnp.matmul(first_windows(x[..., 0]), kernel.reshape(25, -1), precision=precision)


class PaperEncoder(nnx.Module):
    """The network of Deng et al.: four convolutions and two dense layers, for 7 or more antennas.

    Initial values and batch norm follow PyTorch's defaults, as the authors' code does. `dtype` is
    the type of the products; weights and outputs are always float32.
    """

    def __init__(
        self,
        antennas: int,
        embedding_size: int = 32,
        hidden_size: int = 256,
        *,
        dtype: DTypeLike = jnp.float32,
        rngs: nnx.Rngs,
    ) -> None:
        if antennas < 7:
            raise ValueError(f"the paper's encoder needs at least 7 antennas, not {antennas}")

        def common(fan_in: int) -> dict[str, Any]:
            def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
                bound = fan_in**-0.5
                flat = (math.prod(shape),)  # compiles several times quicker than the shape itself
                return random.uniform(key, flat, dtype, -bound, bound).reshape(shape)

            initial = {"kernel_init": uniform, "bias_init": uniform, "rngs": rngs}
            return initial | _products_in(dtype)

        def conv(inputs: int, outputs: int, size: int, stride: int, padding: int) -> nnx.Conv:
            options = common(inputs * size * size)
            if inputs == 1:
                options["conv_general_dilated"] = _first_convolution
            return nnx.Conv(inputs, outputs, (size, size), stride, padding=padding, **options)

        flat = 32 * ((antennas - 3) // 2 - 1) ** 2
        self.conv1 = conv(1, 8, size=5, stride=2, padding=1)
        self.conv2 = conv(8, 16, size=3, stride=1, padding=1)
        self.norm2 = nnx.BatchNorm(
            16, use_running_average=True, momentum=0.9, epsilon=1e-5, rngs=rngs
        )
        self.conv3 = conv(16, 16, size=3, stride=1, padding=1)
        self.norm3 = nnx.BatchNorm(
            16, use_running_average=True, momentum=0.9, epsilon=1e-5, rngs=rngs
        )
        self.conv4 = conv(16, 32, size=3, stride=1, padding=0)
        self.hidden = nnx.Linear(flat, hidden_size, **common(flat))
        self.output = nnx.Linear(hidden_size, embedding_size, **common(hidden_size))

    def __call__(
        self, images: Array, *, train: bool | None = None, mask: Array | None = None
    ) -> Array:
        """Embed images [n, B, B]. In training, batch norm counts those where `mask` [n] is set.

        Unless `train` is given, it trains after `.train()` has been called, and not otherwise.
        """
        running = None if train is None else not train
        mask = None if mask is None else mask[:, None, None, None]
        x = jnp.tanh(self.conv1(images[..., None]))
        x = jnp.tanh(self.norm2(self.conv2(x), use_running_average=running, mask=mask))
        x = jnp.tanh(self.norm3(self.conv3(x), use_running_average=running, mask=mask))
        x = jnp.tanh(self.conv4(x))
        x = jnp.tanh(self.hidden(x.reshape(x.shape[0], self.hidden.in_features)))
        return self.output(x).astype(jnp.float32)

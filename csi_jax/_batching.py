"""Calling our jitted functions: on batches of any size without compiling for each, in 32 bits."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from csi_jax.survey import lazy


@contextlib.contextmanager
def in_32_bits() -> Iterator[None]:
    """Models are float32, also for a user who has switched JAX to 64 bits. Works as a decorator."""
    with jax.enable_x64(False):
        yield


@in_32_bits()
def padded_call(function: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """`function` on a pytree of arrays [n, ...] padded with zeros to [size, ...], cut back to n."""
    count = len(jax.tree.leaves(batch)[0])

    def pad(part: np.ndarray) -> np.ndarray:
        widths = [(0, size - count)] + [(0, 0)] * (part.ndim - 1)
        return part if count == size else np.pad(part, widths)

    return jax.tree.map(lambda part: np.asarray(part)[:count], function(jax.tree.map(pad, batch)))


def in_batches(function: Callable[[Any], Any], arrays: Any, size: int) -> Any:
    """`function` on a pytree of arrays [n, ...], `size` rows at a time."""
    count = len(jax.tree.leaves(arrays)[0])
    if count <= size:
        return padded_call(function, arrays, size)
    parts = [
        padded_call(function, jax.tree.map(operator.itemgetter(slice(at, at + size)), arrays), size)
        for at in range(0, count, size)
    ]
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def call_on_csi(function: Callable[[Any], Any], csi: np.ndarray) -> Any:
    """`function` on CSI, at one of three sizes: 1, 16 or a whole chunk."""
    most = lazy.chunk_size(csi.shape)
    size = min((size for size in (1, 16, most) if size >= len(csi)), default=most)
    return in_batches(function, csi, size)

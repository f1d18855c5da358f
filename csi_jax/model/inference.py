"""The pure functions that run a fitted model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from csi_jax.methods.base import Method
from csi_jax.model.index import Index
from csi_jax.model.readout import KERNEL_FORMS, Readout, read
from csi_jax.survey import splits


def features_of(method: Method, csi: Array) -> Any:
    """The encoder's input, from CSI in the survey's own unit."""
    return method.features(csi * np.float32(1 / method.layout.unit))


@functools.partial(jax.jit, static_argnums=0)
def encode(method: Method, weights: dict[str, Any], features: Any) -> Array:
    """Embeddings [n, d] of features, followed by any detail."""
    return method.describe(method.restore(weights), features)


@functools.partial(jax.jit, static_argnums=0)
def embed(method: Method, weights: dict[str, Any], csi: Array) -> tuple[Array, Array]:
    """Embeddings [n, d] of CSI, and which samples [n, 1] held anything to embed."""
    csi = jnp.where(jnp.isfinite(csi), csi, 0)
    z = encode(method, weights, features_of(method, csi))
    usable = ((csi != 0).any(axis=(1, 2)) & jnp.isfinite(z).all(axis=1))[:, None]
    return jnp.where(usable, z, 0), usable


@functools.partial(jax.jit, static_argnums=(0, 1))
def locate(
    method: Method, readout: Readout, weights: dict[str, Any], index: Index, csi: Array
) -> tuple[Array, Array]:
    """Positions [n, 2 or 3] from the origin and radii [n]; NaN where a sample is unusable."""
    z, usable = embed(method, weights, csi)
    position, radius = read(readout, index, z)
    return jnp.where(usable, position, jnp.nan), jnp.where(usable[:, 0], radius, jnp.nan)


def make_index(readout: Readout, embeddings: np.ndarray, positions: np.ndarray) -> Index:
    """Surveyed points for a read-out. A kernel gets one per position, so repeats cannot fill it."""
    embeddings, positions = readout.used(embeddings), positions.astype(np.float32)
    if readout.form not in KERNEL_FORMS:
        return Index(np.ascontiguousarray(embeddings), positions)
    spot = splits.number(positions)
    total = np.zeros((spot.max() + 1, embeddings.shape[1]), np.float32)
    np.add.at(total, spot, embeddings)
    total /= np.bincount(spot)[:, None]
    head = total[:, : readout.size]
    head /= np.maximum(np.linalg.norm(head, axis=1, keepdims=True), 1e-12)
    return Index(total, positions[np.unique(spot, return_index=True)[1]])

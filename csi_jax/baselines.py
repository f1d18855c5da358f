"""Untrained baselines: the paper's "cmd", "svd" and "magn", and three more.

"logamp" is one over the Euclidean distance between log amplitudes. "adp" is one over the
angle-delay profile dissimilarity: with a and b the antennas' values at one delay tap, the sum over
the taps of 1 - |a^H b|^2 / (|a|^2 |b|^2). "cir" is one over the Euclidean distance between the
roots of the impulse responses' magnitudes, at unit length.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from csi_jax.auditing import heights
from csi_jax.errors import InputError
from csi_jax.methods import baselines
from csi_jax.recipes import PAPER
from csi_jax.survey.survey import Survey

__all__ = ["baseline_estimate", "similarity"]


def similarity(name: str, first: ArrayLike, second: ArrayLike) -> Array:
    """How alike a baseline finds two channels [..., antennas, subcarriers].

    >>> a, b = jnp.array([[1 + 1j, 2], [1j, 1 - 1j]]), jnp.array([[1, 1j], [2, 0]])
    >>> print(f"{similarity('cmd', a, b):.4f}")
    0.8439
    """
    baseline = baselines.named(name)
    a = baseline.feature(jnp.asarray(first, jnp.complex64))
    b = baseline.feature(jnp.asarray(second, jnp.complex64))
    if baseline.distance is None:
        return baseline.similarity(jnp.linalg.norm(a - b, axis=-1))
    return baseline.similarity(jnp.vectorize(baseline.distance, signature="(t,a),(t,a)->()")(a, b))


def baseline_estimate(
    name: str,
    train: Survey,
    test: Survey,
    *,
    neighbours: int = PAPER.neighbours,
    dimensions: int | None = None,
) -> np.ndarray:
    """Positions [test samples, dimensions] by a baseline, NaN where a sample is unusable.

    Each is the mean of the most similar training samples' positions, weighted by similarity. Both
    surveys are read in pieces. "adp" uses the 64 taps that are strongest in the training samples.
    The `dimensions` are 2 or 3; by default those that the training samples span, as in `fit`.
    """
    if train.csi.shape[1:] != test.csi.shape[1:]:
        raise InputError(f"the surveys differ in shape: {train.csi.shape} and {test.csi.shape}")
    dimensions = dimensions or heights.dimensions_of(train)
    return baselines.estimate(baselines.named(name), train, test, neighbours, dimensions)

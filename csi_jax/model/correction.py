"""What `adapt` does to a changed receiver's CSI before the model sees it."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from csi_jax.methods.layout import Layout

_A = TypeVar("_A", np.ndarray, Array)


class Correction(NamedTuple):
    """Float32 arrays [antennas], applied in this order."""

    mirrored: Any  # 1 where I and Q are swapped, which conjugates the CSI
    gain: Any  # a natural logarithm
    phase: Any  # radians
    delay: Any  # taps, by which the antenna is made later

    @classmethod
    def none(cls, antennas: int) -> "Correction":
        """One that changes nothing."""
        return cls(*np.zeros((4, antennas), np.float32))

    def apply(self, csi: _A, layout: Layout) -> _A:
        """The corrected CSI [n, antennas, subcarriers], by NumPy or by JAX as it was given."""
        xp = np if isinstance(csi, np.ndarray) else jnp
        turns = self.delay[:, None] * (layout.frequency / layout.subcarriers).astype(np.float32)
        factor = xp.exp(self.gain[:, None] + 1j * (self.phase[:, None] - 2 * np.pi * turns))
        return xp.where(self.mirrored[:, None] > 0, csi.conj(), csi) * factor.astype(np.complex64)

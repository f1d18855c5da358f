"""`Positioner` and `fit`: thin over the layers below."""

from csi_jax.model.estimate import Estimate
from csi_jax.positioner.positioner import Positioner

__all__ = ["Estimate", "Positioner"]

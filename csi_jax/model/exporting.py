"""A model as one `jax.export` function, which runs where only jax is installed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from csi_jax.model.model import Model, locate
from csi_jax.runtime.batching import in_32_bits


@in_32_bits()
def export(model: Model) -> jax.export.Exported:
    """`locating` for any batch size."""
    layout = model.method.layout
    shape = jax.export.symbolic_shape(f"batch, {layout.antennas}, {layout.subcarriers}")
    exporter = jax.export.export(jax.jit(locating(model)), platforms=("cpu", "cuda", "tpu"))
    return exporter(jax.ShapeDtypeStruct(shape, jnp.complex64))


def locating(model: Model) -> Callable[[Array], dict[str, Array]]:
    """From complex64 CSI [batch, antennas, subcarriers] to a dictionary of arrays.

    `position` is rounded to float32, which at UTM sizes loses up to 0.25 m. What it lost is in
    `position_residual`, so their sum in float64 has full precision, with no float64 on the device.
    """
    coarse = model.origin.astype(np.float32)
    fine = (model.origin - coarse).astype(np.float32)
    placed = jax.tree.map(jnp.asarray, model.for_devices())

    def run(csi: Array) -> dict[str, Array]:
        located = locate(placed, csi)
        offset = lax.optimization_barrier(located.position + fine)
        # The barriers keep the compiler from simplifying the residual to zero.
        position = lax.optimization_barrier(coarse + offset)
        residual = offset - lax.optimization_barrier(position - coarse)
        return {
            "position": position,
            "position_residual": residual,
            "radius90": located.radius,
            "familiar": located.familiar,
        }

    return run

"""Any NNX module's values, in a form that the loop, checkpoints and models can all hold."""

from collections.abc import Hashable
from typing import Any, Literal

import jax.numpy as jnp
from flax import nnx, traverse_util
from jax import Array, random

from csi_jax.features import unit_length

Output = Literal["raw", "unit", "position"]
_KEPT = nnx.Not(nnx.RngState)  # a step's randomness comes from the seed and the step's number


class FlatState(nnx.Module):
    """A module's values under flat names. Floats are float32, and complex numbers two of those."""

    def __init__(self, module: nnx.Module, output: Output) -> None:
        self.output = output
        self.scale = (
            nnx.Variable(jnp.float32(1)) if output == "position" else None
        )  # the rms radius
        trained = _flat(nnx.state(module, nnx.Param))
        for path, value in _flat(nnx.state(module, _KEPT)).items():
            has_gradient = path in trained and jnp.issubdtype(jnp.result_type(value), jnp.inexact)
            setattr(self, _name(path), (nnx.Param if has_gradient else nnx.Variable)(_plain(value)))

    def embeddings(self, outputs: Array) -> Array:
        """The module's outputs as they are, at unit length, or as positions from the centre."""
        outputs = outputs.astype(jnp.float32)
        outputs = unit_length(outputs) if self.output == "unit" else outputs
        return outputs if self.scale is None else outputs * self.scale[...]

    def module_like(self, template: nnx.Module, key: Array) -> Any:
        """A new module with these values, whose random streams start from `key`."""
        graph, state = nnx.split(template)
        kept, keys, counts = nnx.split_state(state, _KEPT, nnx.RngKey, nnx.RngCount)
        values = {
            path: _like(blank, getattr(self, _name(path))[...])
            for path, blank in _flat(kept).items()
        }
        streams = {
            path: random.split(random.fold_in(key, number), blank.shape)
            for number, (path, blank) in enumerate(_flat(keys).items())
        }
        zeros = {path: jnp.zeros(blank.shape, blank.dtype) for path, blank in _flat(counts).items()}
        nnx.replace_by_pure_dict(state, traverse_util.unflatten_dict(values | streams | zeros))
        return nnx.merge(graph, state, copy=True)

    def update_from(self, module: nnx.Module) -> None:
        """Copy what a call has changed, such as batch norm's statistics."""
        for path, value in _flat(nnx.state(module, nnx.All(_KEPT, nnx.Not(nnx.Param)))).items():
            if hasattr(self, _name(path)):  # not what the call has sown
                getattr(self, _name(path))[...] = _plain(value)


def _flat(state: nnx.State) -> dict[tuple[Hashable, ...], Any]:
    return traverse_util.flatten_dict(nnx.to_pure_dict(state))


def _name(path: tuple[Hashable, ...]) -> str:
    return ".".join(["own", *map(str, path)]).replace("/", "|")


def _plain(value: Any) -> Array:
    """Always a copy, as training reuses its state's memory."""
    value = jnp.array(value)
    if jnp.iscomplexobj(value):
        value = jnp.stack([value.real, value.imag])
    return value.astype(jnp.float32 if jnp.issubdtype(value.dtype, jnp.floating) else value.dtype)


def _like(blank: Any, plain: Array) -> Array:
    dtype = jnp.result_type(blank)
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    return (plain[0] + 1j * plain[1] if is_complex else plain).astype(dtype)

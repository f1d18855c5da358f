"""A user's features and encoder: checked, and fixed as they are when a model is made."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax, random
from jax.extend.core import jaxpr_as_fun

from csi_jax.errors import InputError
from csi_jax.methods.base import Weights
from csi_jax.methods.custom import fingerprint
from csi_jax.methods.custom.parts import naming, shown
from csi_jax.methods.custom.state import FlatState, Output
from csi_jax.runtime.batching import in_32_bits

TEST_SAMPLES = 5  # that the code is tried on; few arrays are this long by chance


class UserCode:
    """Features and an encoder, for samples of one shape. Static under jit.

    It keeps the traces of `features` and `embed`, so a model goes on computing what it was fitted
    with when a helper that they call is changed.
    """

    @in_32_bits()
    def __init__(self, of_csi: Any, encoder: Any, shape: tuple[int, int], output: Output) -> None:
        self.of_csi, self._encoder, self._shape, self.output = of_csi, encoder, shape, output
        csi = jax.ShapeDtypeStruct((TEST_SAMPLES, *shape), np.complex64)
        with naming("features", f"CSI {csi.shape}"):
            features = jax.eval_shape(lambda rows: of_csi(rows), csi)
            if getattr(features, "shape", ())[:1] != (TEST_SAMPLES,):
                raise InputError(
                    "the recipe's features must give one array with a row for each sample, but give"
                    f" {shown(features)} for CSI {csi.shape}"
                )
            self.features = _traced(lambda _, rows: of_csi(rows), {}, csi)
        self._feature_shape = features.shape[1:]
        self.template = self.module(nnx.Rngs(0))  # of which only the structure is used
        self.abstract_state = nnx.eval_shape(lambda: FlatState(self.template, output))
        if not jax.tree.leaves(nnx.state(self.abstract_state, nnx.Param)):
            raise InputError("the recipe's encoder has no nnx.Param, so there is nothing to train")
        shapes = nnx.to_pure_dict(nnx.state(self.abstract_state))
        with naming("encoder", f"features {features.shape}"):
            z = jax.eval_shape(self._embed, shapes, features)
            self.embed = _traced(self._embed, shapes, features)
        self.size = z.shape[1]
        self.fingerprint = self._fingerprint(shapes)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, as of results sent to another process, traces the code again."""
        return UserCode, (self.of_csi, self._encoder, self._shape, self.output)

    def module(self, rngs: nnx.Rngs) -> nnx.Module:
        """The user's own, or a new one."""
        if isinstance(self._encoder, nnx.Module):
            return self._encoder
        with naming("encoder", f"the arguments ({self._feature_shape}, rngs)"):
            module = self._encoder(self._feature_shape, rngs)
        if not isinstance(module, nnx.Module):
            raise InputError(f"the recipe's encoder must make an nnx.Module, not {shown(module)}")
        return module

    def _embed(self, weights: Weights, features: Array) -> Array:
        graph, state = nnx.split(self.abstract_state)
        nnx.replace_by_pure_dict(state, weights)
        values = nnx.merge(graph, state, copy=True)
        module = values.module_like(self.template, random.key(0))
        module.eval()
        z = module(features)
        shape = getattr(z, "shape", ())
        if len(shape) != 2 or len(z) != len(features) or not jnp.issubdtype(z.dtype, jnp.floating):
            raise InputError(
                f"the recipe's encoder must give real embeddings [n, d], but gives {shown(z)} for"
                f" features {features.shape}"
            )
        return values.embeddings(z)

    def _fingerprint(self, shapes: Weights) -> fingerprint.OutputFingerprint:
        normal, shape = fingerprint.fixed_normal, (TEST_SAMPLES, *self._shape)
        csi = normal("real", shape) + 1j * normal("imaginary", shape)
        weights = {name: _fixed_weight(name, like) for name, like in shapes.items()}
        with jax.default_matmul_precision("highest"):
            features = jax.jit(lambda rows: self.of_csi(rows))(csi)
            embeddings = jax.jit(self._embed)(weights, features)
        return {"features": fingerprint.digest(features), "encoder": fingerprint.digest(embeddings)}


def _traced(
    function: Callable[[Weights, Array], Array], weights: Weights, rows: jax.ShapeDtypeStruct
) -> Callable[[Weights, Array], Array]:
    """The function as it computes one row now, mapped over any number, also a symbolic one."""
    jaxpr = jax.make_jaxpr(function)(
        weights, jax.ShapeDtypeStruct((1, *rows.shape[1:]), rows.dtype)
    )

    def one(weights: Weights, row: Array) -> Array:
        return jaxpr_as_fun(jaxpr)(*jax.tree.leaves(weights), row[None])[0][0]

    if "callback" in str(jaxpr):  # a call to the host need not work under vmap
        return lambda weights, rows: lax.map(functools.partial(one, weights), rows)
    return jax.vmap(one, in_axes=(None, 0))


def _fixed_weight(name: str, like: jax.ShapeDtypeStruct) -> np.ndarray:
    """Vectors are positive, as they may be variances."""
    values = fingerprint.fixed_normal(name, like.shape)
    values = values / np.sqrt(like.size / like.shape[-1]) if like.ndim > 1 else 0.2 * abs(values)
    return np.asarray(values, like.dtype)

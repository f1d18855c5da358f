"""A user's features, encoder and loss: checked, and fixed as they are when a model is made."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array, lax, random
from jax.extend.core import jaxpr_as_fun

from csi_jax.errors import InputError
from csi_jax.features import unit_length
from csi_jax.losses import soft_supcon_loss
from csi_jax.methods.base import Weights
from csi_jax.methods.custom import fingerprint
from csi_jax.methods.custom.state import FlatState
from csi_jax.methods.fast.constants import TEMPERATURE_FACTOR
from csi_jax.recipes import FAST, Custom, dimensions_of
from csi_jax.runtime.batching import in_32_bits

TEST_SAMPLES = 5  # that the code is tried on; few arrays are this long by chance


class UserCode:
    """The code of a `Custom` recipe, for samples of one shape. Static under jit.

    JAX finds a trace by the function's identity, so it misses a change to a helper that the
    function calls. Each `UserCode` equals no other, and so is traced anew. It keeps the traces of
    `features` and `embed`, so a model goes on computing what it was fitted with.
    """

    @in_32_bits()
    def __init__(self, recipe: Custom, shape: tuple[int, int]) -> None:
        self._recipe, self._shape, self.regresses = recipe, shape, recipe.readout == "direct"
        csi = jax.ShapeDtypeStruct((TEST_SAMPLES, *shape), np.complex64)
        with _naming("features", f"CSI {csi.shape}"):
            features = jax.eval_shape(lambda rows: recipe.features(rows), csi)
            if getattr(features, "shape", ())[:1] != (TEST_SAMPLES,):
                raise InputError(
                    "the recipe's features must give one array with a row for each sample, but give"
                    f" {_shown(features)} for CSI {csi.shape}"
                )
            self.features = _traced(lambda _, rows: recipe.features(rows), {}, csi)
        self._feature_shape = features.shape[1:]
        self.template = self.module(nnx.Rngs(0))  # of which only the structure is used
        self.abstract_state = nnx.eval_shape(lambda: FlatState(self.template, self.regresses))
        if not jax.tree.leaves(nnx.state(self.abstract_state, nnx.Param)):
            raise InputError("the recipe's encoder has no nnx.Param, so there is nothing to train")
        shapes = nnx.to_pure_dict(nnx.state(self.abstract_state))
        with _naming("encoder", f"features {features.shape}"):
            z = jax.eval_shape(self._embed, shapes, features)
            self.embed = _traced(self._embed, shapes, features)
        self.size = z.shape[1]
        if self.regresses and self.size != (wanted := dimensions_of(recipe)):
            remedy = f"; or give the recipe dimensions={self.size}" * (self.size in (2, 3))
            raise InputError(
                f"to regress positions, the recipe's encoder must give {wanted} numbers"
                f" for each sample, not {self.size}{remedy}"
            )
        self.fingerprint = self._fingerprint(shapes)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, as of results sent to another process, traces the code again."""
        return UserCode, (self._recipe, self._shape)

    def module(self, rngs: nnx.Rngs) -> nnx.Module:
        """The user's own, or a new one."""
        if isinstance(self._recipe.encoder, nnx.Module):
            return self._recipe.encoder
        with _naming("encoder", f"the arguments ({self._feature_shape}, rngs)"):
            module = self._recipe.encoder(self._feature_shape, rngs)
        if not isinstance(module, nnx.Module):
            raise InputError(f"the recipe's encoder must make an nnx.Module, not {_shown(module)}")
        return module

    def loss(self, z: Array, position: Array, radius: Any) -> Array:
        """The user's; or the mean error; or that of `fast` for neighbourhoods of this radius."""
        if self._recipe.loss is not None:
            return self._recipe.loss(z, position)
        if self.regresses:
            return optax.safe_norm(z - position, 0.0, axis=1).mean()
        width, temperature = FAST.label_width * radius, TEMPERATURE_FACTOR * FAST.temperature
        return soft_supcon_loss(z, position, width, temperature, normalize=False)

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
                f"the recipe's encoder must give real embeddings [n, d], but gives {_shown(z)} for"
                f" features {features.shape}"
            )
        return values.embeddings(z)

    def _fingerprint(self, shapes: Weights) -> fingerprint.OutputFingerprint:
        normal, shape = fingerprint.fixed_normal, (TEST_SAMPLES, *self._shape)
        csi = normal("real", shape) + 1j * normal("imaginary", shape)
        weights = {name: _fixed_weight(name, like) for name, like in shapes.items()}
        z = unit_length(jnp.asarray(normal("z", (4 * TEST_SAMPLES, self.size))))
        position = np.tile(normal("position", (len(z) // 2, dimensions_of(self._recipe))), (2, 1))
        with jax.default_matmul_precision("highest"):
            features = jax.jit(lambda rows: self._recipe.features(rows))(csi)
            embeddings = jax.jit(self._embed)(weights, features)
            with _naming("loss", f"embeddings {z.shape} and their positions"):
                loss = jax.jit(self.loss)(z, position, 1.0)
        if not (isinstance(loss, Array) and jnp.issubdtype(loss.dtype, jnp.floating)) or loss.shape:
            raise InputError(f"the recipe's loss must give one float, not {_shown(loss)}")
        parts = {"features": features, "encoder": embeddings, "loss": loss}
        return {name: fingerprint.digest(values) for name, values in parts.items()}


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


@contextlib.contextmanager
def _naming(part: str, given: str) -> Iterator[None]:
    """The user's own traceback stays attached, as the cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        gist = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise InputError(f"the recipe's {part} fails under jax.jit on {given} ({gist})") from error


def _shown(value: Any) -> str:
    return f"{value.dtype} {value.shape}" if hasattr(value, "dtype") else type(value).__name__

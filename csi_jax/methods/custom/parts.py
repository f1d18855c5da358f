"""A user's sampler, loss and optimiser, tried on fixed inputs before a survey is read."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax, random

from csi_jax.errors import InputError
from csi_jax.features import unit_length
from csi_jax.methods.base import Data, Method
from csi_jax.methods.custom.fingerprint import Digests, digest, fixed_normal
from csi_jax.recipes import Custom, Paper, dimensions_of, parts_of
from csi_jax.runtime.batching import in_32_bits

_M = TypeVar("_M", bound=Method)
_SAMPLES, _ROWS = 4096, 20  # that a sampler chooses from; that a loss gets
_STEPS_PER_EPOCH, _EPOCHS = 3, 10


@in_32_bits()
def checked(method: _M) -> _M:
    """With the digests of those parts that are the user's, or an error that names a faulty one."""
    trials = {"sampler": _sampled, "loss": _loss, "optimizer": _updates}
    own = ({"loss": None} if isinstance(method.recipe, Custom) else {}) | parts_of(method.recipe)
    found = dict(method.code_fingerprint or {})
    with jax.default_matmul_precision("highest"):
        for name in own.keys() & trials:
            with naming(name, "a trial batch"):
                found[name] = digest(trials[name](method, own[name]))
    return method.replace(digests=Digests(dict(sorted(found.items()))) if found else None)


@contextlib.contextmanager
def naming(part: str, given: str) -> Iterator[None]:
    """The user's own traceback stays attached, as the cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        gist = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise InputError(f"the recipe's {part} fails under jax.jit on {given} ({gist})") from error


def shown(value: Any) -> str:
    """What the user's code gave, for an error."""
    return f"{value.dtype} {value.shape}" if hasattr(value, "dtype") else type(value).__name__


def _sampled(method: Any, sampler: Any) -> np.ndarray:
    recipe, layout = method.recipe, method.layout
    csi = jax.ShapeDtypeStruct((1, layout.antennas, layout.subcarriers), np.complex64)
    like = jax.eval_shape(lambda rows: method.features(rows), csi)

    def sample() -> Any:
        data = Data(
            features=jnp.zeros((_SAMPLES, *like.shape[1:]), like.dtype),
            labels=jnp.asarray(fixed_normal("position", (_SAMPLES, dimensions_of(recipe)))),
            scale=jnp.float32(100),
            positives=(jnp.arange(_SAMPLES)[:, None] + jnp.arange(recipe.positives) + 1) % _SAMPLES,
            choices=jnp.int32(recipe.positives),
            radius=jnp.float32(0.25),
        )
        z = jnp.asarray(fixed_normal("z", (_SAMPLES, method.readout().size)))
        return sampler(random.key(0), data, jnp.arange(recipe.batch_size), z.__getitem__)

    found = jax.jit(sample)()
    rows = [np.asarray(own) for own in found] if isinstance(found, tuple | list) else []
    fits = [
        own.ndim == 2 and len(own) == recipe.batch_size and own.dtype.kind in "iu" for own in rows
    ]
    if fits != [True, True] or not all(((own >= -1) & (own < _SAMPLES)).all() for own in rows):
        raise InputError(
            "the recipe's sampler must give the rows of positives [anchors, P] and of negatives"
            f" [anchors, N] among the data's, but gives {', '.join(map(shown, rows or [found]))}"
        )
    return np.hstack(rows)


def _loss(method: Any, loss: Any) -> Array:
    z = unit_length(jnp.asarray(fixed_normal("z", (_ROWS, method.readout().size))))
    if isinstance(method.recipe, Paper):
        rows = np.arange(_ROWS).reshape(4, -1)
        masks = {"positive_mask": rows[:, 1:3] > 1, "negative_mask": rows[:, 3:] > 3}
        given = rows[:, 0], rows[:, 1:3], rows[:, 3:]
        value = jax.jit(lambda z: loss(z, *map(jnp.asarray, given), temperature=1.5, **masks))(z)
    else:
        position = fixed_normal("position", (_ROWS // 2, dimensions_of(method.recipe)))
        value = jax.jit(method.over_batch)(z, np.tile(position, (2, 1)), 1.0)
    if not (isinstance(value, Array) and jnp.issubdtype(value.dtype, jnp.floating)) or value.shape:
        raise InputError(f"the recipe's loss must give one float, not {shown(value)}")
    return value


def _updates(_: Method, make: Any) -> Array:
    optimizer = make(_STEPS_PER_EPOCH, _EPOCHS)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"the recipe's optimizer must make an optax one, not {shown(optimizer)}")
    params = {"kernel": jnp.asarray(fixed_normal("kernel", (4, 3)))}

    def update(state: Any, gradient: Array) -> tuple[Any, Array]:
        updates, state = optimizer.update({"kernel": gradient}, state, params)
        return state, updates["kernel"]

    gradients = jnp.asarray(fixed_normal("gradients", (_STEPS_PER_EPOCH * _EPOCHS, 4, 3)))
    return lax.scan(update, optimizer.init(params), gradients)[1]

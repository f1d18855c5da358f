"""What a sample says for itself, without the trained encoder. Pure functions.

It gives the read-out fine detail and levels, lets the model doubt its encoder, and is what `adapt`
compares.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from csi_jax.features import power, roughness, unit_power
from csi_jax.methods.base import Screened
from csi_jax.methods.layout import Layout
from csi_jax.model import linear

_RANK = 3
_ITERATIONS = 3  # the factors only have to span the strong directions, not to be eigenvectors
_SPAN_RIDGE = 0.3
_MOST_TONES = 128  # that a covariance is taken from


class Evidence(NamedTuple):
    """Arrays [n, stations, ...], NumPy's or JAX's."""

    channel: Any  # [..., antennas, 2 * rank]: `factors` of the covariance, real then imaginary
    level: Any  # [..., 3]: the log of the amplitude, then the delay as a point on the unit circle
    intact: Any  # the share of the antennas that are live
    lost: Any  # the share of the band that was filled in
    roughness: Any


def gather(screened: Screened, layout: Layout) -> Evidence:
    """The evidence in CSI as a method has screened it."""
    unit = unit_power(screened.csi)
    heard = jnp.maximum((unit != 0).any(axis=3).sum(axis=2), 1)
    # `unit` has a mean square of one over all antennas, whether they are heard or not.
    amplitude = (screened.csi * unit.conj()).real.mean(axis=(2, 3)) * (unit.shape[2] / heard) ** 0.5
    gain = jnp.log(jnp.maximum(amplitude, 1e-30))
    strength = power(unit).sum(axis=3)
    rough = (roughness(unit) * strength).sum(axis=2) / jnp.maximum(strength.sum(axis=2), 1e-30)
    stride = max(unit.shape[3] // _MOST_TONES, 1)
    present = np.maximum((layout.members >= 0).sum(axis=1), 1)
    return Evidence(
        channel=as_real(factors(unit[..., ::stride], rank(layout))),
        level=jnp.concatenate([gain[..., None], screened.delay], axis=-1),
        intact=screened.live.sum(axis=2) / present.astype(np.float32),
        lost=screened.lost.mean(axis=2, dtype=jnp.float32),
        roughness=rough,
    )


def rank(layout: Layout) -> int:
    """How many factors a channel is reduced to."""
    return min(_RANK, layout.members.shape[1], len(layout.band))


def factors(csi: Array, count: int) -> Array:
    """F [..., antennas, count] of unit norm, such that F F^H is nearly proportional to H H^H.

    Each column is found by power iteration and then taken out of H. An exported model should not
    depend on each platform's LAPACK.
    """

    def take_out(rest: Array, _: None) -> tuple[Array, Array]:
        def improve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            tones = _unit((rest * pair[0][..., None].conj()).sum(axis=-2), axes=(-1,))
            return (rest * tones[..., None, :].conj()).sum(axis=-1), tones

        strength = power(rest).sum(axis=-1)
        strongest = jax.nn.one_hot(strength.argmax(axis=-1), strength.shape[-1], dtype=rest.dtype)
        column, tones = lax.fori_loop(0, _ITERATIONS, improve, (strongest, rest[..., 0, :]))
        return rest - column[..., None] * tones[..., None, :], column

    _, columns = lax.scan(take_out, csi, length=count)
    return _unit(jnp.moveaxis(columns, 0, -1))


def compare(own: Array, others: Array) -> tuple[Array, Array]:
    """A query's channel [..., antennas, 2 * rank] against its neighbours' [k, ...].

    Only the antennas that both have count. Gives the cosine of the covariances [k, ...], and
    vectors [k, ..., antennas, 2 * rank] from the query to each neighbour, brought into its phase.
    """
    query, references = as_complex(own), as_complex(others)
    shared = (query != 0).any(axis=-1, keepdims=True) & (references != 0).any(
        axis=-1, keepdims=True
    )
    query, references = query * shared, references * shared
    cross, square, reference_square = (
        _inner(references, query),
        _inner(query, query),
        _inner(references, references),
    )
    norms = jnp.sqrt(power(square).sum(axis=(-2, -1)) * power(reference_square).sum(axis=(-2, -1)))
    cosine = power(cross).sum(axis=(-2, -1)) / jnp.maximum(norms, 1e-30)
    return cosine, as_real(_unit(_times(references, cross)) - _unit(_times(query, square)))


def unexplained(own: Array, others: Array) -> Array:
    """The share of a channel [antennas, 2 * rank] that its neighbours' [k, ...] cannot add up to.

    A sample from a gap in the survey is like no single neighbour, but lies nearly in their span.
    """
    query = as_complex(own)
    strongest = _unit(as_complex(others)[..., 0] * (query != 0).any(axis=-1), axes=(-1,))
    gram = jnp.matmul(strongest.conj(), strongest.T, precision="highest")
    overlap = jnp.matmul(strongest.conj(), query, precision="highest")
    weights = linear.solve(gram + _SPAN_RIDGE * jnp.eye(len(gram)), overlap)
    return 1 - (overlap.conj() * weights).real.sum()


def imbalance(own: Array, others: Array) -> Array:
    """How unlike its neighbours' [k, ...] a query's power is spread over the antennas that it has.

    This is the distance between the unit vectors of amplitudes, from 0 to the root of 2.
    """
    query = (own**2).sum(axis=-1)
    usual = (others**2).sum(axis=-1).mean(axis=0) * (query > 0)
    return jnp.linalg.norm(_unit(query**0.5, axes=(-1,)) - _unit(usual**0.5, axes=(-1,)), axis=-1)


def as_real(values: Array) -> Array:
    """Complex values [..., m] as [..., 2 * m]."""
    return jnp.concatenate([values.real, values.imag], axis=-1)


def as_complex(pairs: Array) -> Array:
    """The inverse of `as_real`."""
    real, imag = jnp.split(jnp.asarray(pairs, jnp.float32), 2, axis=-1)
    return lax.complex(real, imag)


def _inner(first: Array, second: Array) -> Array:
    """first^H second. These matrices are too small for a matrix product to pay."""
    return (first.conj()[..., :, :, None] * second[..., :, None, :]).sum(axis=-3)


def _times(first: Array, second: Array) -> Array:
    return (first[..., :, :, None] * second[..., None, :, :]).sum(axis=-2)


def _unit(values: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    square = power(values).sum(axis=axes, keepdims=True)
    return values * lax.rsqrt(jnp.where(square > 1e-30, square, 1))

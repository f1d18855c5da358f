"""Where a device may be at one instant, and the estimate that follows. Pure functions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from csi_jax.model.radius import COVERAGE
from csi_jax.model.readout import geometric_median
from csi_jax.model.tracking import motion
from csi_jax.model.tracking.sighting import Sighting

_INDEPENDENT, _ALIKE = 0.3, 0.8  # the range of `shared` over which errors stop averaging out
# The radius follows how far the sightings really fall from where they were foretold.
_WIDER, _POWER = 1.4, 0.35
_OVERLAP = 1.3  # past and future lean on the same surveyed points, so they say less than both
_HALVINGS = 14  # of the range of the radius's logarithm
_NARROWEST, _WIDEST = 1e-6, 4.0  # survey radii


class Cloud(NamedTuple):
    """Round normal distributions [m]; the rest of the weight is `lost`. See `Belief`."""

    weight: Array
    position: Array  # [2 or 3, m]
    variance: Array
    lost: Array
    shared: Array
    radius: Array
    surprise: Array


def narrowed(past: Cloud, future: Cloud) -> Cloud:
    """Where the device is by the samples up to an instant, and by those after it."""
    gap = future.position[..., None] - past.position[:, None]
    precision = 1 / (future.variance[:, None] + past.variance)
    pairs = future.weight[:, None] * motion.likelihood(gap, precision)
    support = pairs.sum(axis=0) + future.lost + 1e-30
    gain = past.variance * precision
    pull = gain * pairs / support
    shift = (pull * gap).sum(axis=1)
    square = (pull * (gain * motion.dot(gap, gap) / 2 - past.variance)).sum(axis=0)
    variance = jnp.maximum(past.variance + square - motion.dot(shift, shift) / 2, _NARROWEST**2)
    weight = jnp.concatenate([past.weight * support, past.lost * future.weight])
    evidence = weight.sum() + past.lost * future.lost + 1e-30
    has_future = future.radius > 0
    return Cloud(
        weight=weight / evidence,
        position=jnp.concatenate([past.position + shift, future.position], axis=1),
        variance=jnp.concatenate([variance, future.variance]),
        lost=past.lost * future.lost / evidence,
        shared=jnp.where(has_future, jnp.minimum(past.shared, future.shared), past.shared),
        radius=jnp.where(past.radius > 0, past.radius, future.radius),
        surprise=_OVERLAP * (past.surprise + future.surprise) / 2,
    )


def estimate(cloud: Cloud, sighting: Sighting) -> tuple[Array, Array]:
    """A position and its radius90. Where the track is lost, they are the sample's own."""
    position = geometric_median(cloud.position.T[None], cloud.weight[None] + 1e-30)[0]
    radius = _holding(cloud, position) * _WIDER * cloud.surprise**_POWER
    # What the samples' errors have in common does not average out.
    shared = jnp.clip((cloud.shared - _INDEPENDENT) / (_ALIKE - _INDEPENDENT), 0, 1)
    radius = jnp.maximum(radius, radius ** (1 - shared) * cloud.radius**shared)
    radius = jnp.hypot(radius, sighting.bias)
    is_lost = cloud.lost > (1 - COVERAGE) / 2
    own = jnp.where(jnp.isfinite(sighting.radius), sighting.place[:, 0], jnp.nan)
    return jnp.where(is_lost, own, position), jnp.where(is_lost, sighting.radius, radius)


def _holding(cloud: Cloud, centre: Array) -> Array:
    """The radius round a centre that holds nine tenths of the cloud."""
    square, deviation = ((cloud.position.T - centre) ** 2).sum(axis=1), jnp.sqrt(cloud.variance)
    # The distance to a round normal distribution is nearly normal, with this mean and deviation.
    mean = jnp.sqrt(square + jnp.pi / 2 * cloud.variance)
    deviation *= 1 - 0.3 * jnp.exp(-square / (4 * cloud.variance))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = jnp.sqrt(low * high)
        holds = (cloud.weight * ndtr((middle - mean) / deviation)).sum() >= COVERAGE
        return jnp.where(holds, low, middle), jnp.where(holds, middle, high)

    return lax.fori_loop(0, _HALVINGS, halve, (jnp.float32(_NARROWEST), jnp.float32(_WIDEST)))[1]

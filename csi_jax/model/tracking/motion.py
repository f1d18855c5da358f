"""How a device moves, and what a sighting says of that: Kalman's formulas. Pure functions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_STRAIGHT = 0.5  # survey radii, over which a device forgets its direction
_JITTER = 0.3  # of a step's length, at random: paths are not smooth
_MOST_SURPRISE = 4.0  # so that one wrong sighting does not widen the radius for long
_SHORT = 0.05  # of the time to forget; below it, the exact formula loses its digits


class Guesses(NamedTuple):
    """Normal distributions [m] of a device's position and velocity, alike in every direction.

    Coordinates come first, as a CPU is several times slower with a last axis of two.
    """

    weight: Array
    position: Array  # [2 or 3, m]
    velocity: Array
    variance: Array  # of the position
    covariance: Array  # of the position with the velocity
    velocity_variance: Array


def moved(guesses: Guesses, seconds: Array, speed: Array) -> Guesses:
    """The guesses some time later. The velocity is an Ornstein-Uhlenbeck process of this speed."""
    memory = _STRAIGHT / speed
    age = jnp.minimum(seconds / memory, 1e3)
    forgotten = -jnp.expm1(-age)
    kept, carried, usual = 1 - forgotten, memory * forgotten, speed**2 / 2
    wander = jnp.where(age < _SHORT, 2 / 3 * age**3, 2 * (age - forgotten) - forgotten**2)
    return Guesses(
        weight=guesses.weight,
        position=guesses.position + carried * guesses.velocity,
        velocity=kept * guesses.velocity,
        variance=guesses.variance
        + carried * (2 * guesses.covariance + carried * guesses.velocity_variance)
        + usual * (memory**2 * wander + (_JITTER * carried) ** 2),
        covariance=kept * (guesses.covariance + carried * guesses.velocity_variance)
        + usual * memory * forgotten**2,
        velocity_variance=kept**2 * guesses.velocity_variance + usual * (1 - kept**2),
    )


def seen_at(guesses: Guesses, lost: Array, place: Array, variance: Array, speed: Array) -> Guesses:
    """For each place [2 or 3, k], one guess of a device that has been seen there.

    It has the mean and spread of what Kalman's update makes of all the guesses, each weighted by
    how well it foretold that place, and of a device that was `lost` and moves in any direction.
    """
    old = jax.tree.map(lambda part: part[..., None], guesses)
    gap, precision = place[:, None] - old.position, 1 / (old.variance + variance)
    weight = old.weight * likelihood(gap, precision)
    trust, velocity_gain = variance * precision, old.covariance * precision
    offset, velocity = -trust * gap, old.velocity + velocity_gain * gap  # from the place
    total = weight.sum(axis=0) + lost

    def mean(values: Array, if_lost: Array | float = 0.0) -> Array:
        return ((weight * values).sum(axis=-2) + lost * if_lost) / total

    mean_offset, mean_velocity = mean(offset), mean(velocity)
    velocity_variance = old.velocity_variance - velocity_gain * old.covariance
    return Guesses(
        weight=total,
        position=place + mean_offset,
        velocity=mean_velocity,
        variance=mean(trust * old.variance + dot(offset, offset) / 2, variance)
        - dot(mean_offset, mean_offset) / 2,
        covariance=mean(trust * old.covariance + dot(offset, velocity) / 2)
        - dot(mean_offset, mean_velocity) / 2,
        velocity_variance=jnp.maximum(
            mean(velocity_variance + dot(velocity, velocity) / 2, speed**2 / 2)
            - dot(mean_velocity, mean_velocity) / 2,
            0,
        ),
    )


def surprise(guesses: Guesses, place: Array, variance: Array, chance: Array) -> Array:
    """The squared gap to the places that the guesses foretold, over what they expected it to be."""
    old = jax.tree.map(lambda part: part[..., None], guesses)
    gap, precision = place[:, None] - old.position, 1 / (old.variance + variance)
    weight = chance * old.weight * likelihood(gap, precision)
    square = jnp.minimum(dot(gap, gap) * precision / 2, _MOST_SURPRISE)
    return ((weight * square).sum() + 1e-20) / (weight.sum() + 1e-20)


def likelihood(gap: Array, precision: Array) -> Array:
    """The normal density of horizontal gaps, over that of "anywhere on the site"."""
    return jnp.exp(-dot(gap, gap) * precision / 2) * precision / 2


def dot(first: Array, second: Array) -> Array:
    """The products of vectors [2 or 3, ...] in the horizontal plane."""
    return first[0] * second[0] + first[1] * second[1]

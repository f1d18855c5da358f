"""How `fast` varies channels in training. Pure functions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from csi_jax.features import phasor, power
from csi_jax.methods.fast import constants as c
from csi_jax.methods.fast.cir import (
    AlignedCir,
    Arrival,
    aligned_taps,
    as_real_taps,
    product,
    times_j,
    transform,
    window,
)


def mixup(key: Array, own: AlignedCir, other: AlignedCir, share: Array) -> AlignedCir:
    """g = √(1 − λ) g + √λ exp(jφ) g′ with φ uniform, for shares λ [n]. The rest mixes linearly."""
    weight = (share**0.5 * phasor(random.uniform(key, share.shape)))[:, None, None]
    rotated = weight.real * other.taps + weight.imag * times_j(other.taps)
    rest = (a + share[:, None] * (b - a) for a, b in zip(own[1:], other[1:], strict=True))
    return AlignedCir((1 - share[:, None, None]) ** 0.5 * own.taps + rotated, *rest)


def antenna_dropout(key: Array, cir: AlignedCir, heard: Array) -> tuple[AlignedCir, Array]:
    """Some samples without some antennas, at the same power; and which [n, antennas] are left."""
    (count, antennas), (per_sample, per_antenna) = heard.shape, random.split(key)
    draw, chance = random.uniform(per_sample, (2, count, 1))
    is_dropped = random.uniform(per_antenna, heard.shape) < c.MOST_DROPOUT * chance
    kept = heard & ~((draw < c.DROPOUT_SAMPLES) & is_dropped)
    amplitude = cir.amplitude.reshape(count, antennas, -1)
    strength = (amplitude**2).sum(axis=2)
    ratio = strength.sum(axis=1) / jnp.maximum((strength * kept).sum(axis=1), 1e-12)
    gain = kept * jnp.sqrt(ratio)[:, None]
    taps, amplitude = cir.taps * jnp.tile(gain, 2)[:, None], amplitude * gain[..., None]
    return cir._replace(taps=taps, amplitude=amplitude.reshape(count, -1)), kept


def add_noise(key: Array, cir: AlignedCir, tones: int, arrival: Arrival) -> AlignedCir:
    """As if the channels over so many tones had had white noise, at SNRs uniform in decibels.

    The T taps go back to a band of min(N, 2T) tones, get the noise that falls into so many taps,
    and are aligned again: at a low SNR, another path may pass for the first.
    """
    snr_key, tap_key, bin_key = random.split(key, 3)
    (count, taps, _), heard = cir.taps.shape, cir.heard()[..., None]
    low, high = c.SNR_DB if tones >= c.FEWEST_TONES else c.SNR_DB_OF_FEW_TONES
    decibels = random.uniform(snr_key, (count, 1, 1), minval=low, maxval=high)
    ratio, short = 10 ** (-decibels / 10), min(tones, 2 * taps)
    ratio *= heard.shape[1] / jnp.maximum(heard.sum(axis=1, keepdims=True), 1)

    response = lax.complex(*jnp.split(cir.taps, 2, axis=-1)).swapaxes(1, 2)
    band = product(response, transform(short, taps).conj().T)
    shape = window(short) / np.sqrt(np.mean(window(short) ** 2))
    band += _normal(tap_key, band.shape) * shape * heard * jnp.sqrt(ratio * taps * short / tones)
    response, _, _ = aligned_taps(band, taps, arrival)

    amplitude = cir.amplitude.reshape(count, heard.shape[1], -1)
    share = amplitude.shape[2] / tones  # of a bin's noise adds to its channel coherently
    noisy = power(amplitude + _normal(bin_key, amplitude.shape) * jnp.sqrt(ratio * share))
    noisy = heard * (noisy + ratio * (1 - share))
    amplitude = jnp.sqrt(noisy / jnp.maximum(noisy.mean(axis=(1, 2), keepdims=True), 1e-30))
    return cir._replace(taps=as_real_taps(response), amplitude=amplitude.reshape(count, -1))


def _normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Complex noise [n, ...] of unit power, as n overlapping runs of one draw, which is quicker."""
    size = int(np.prod(shape[1:]))
    pool_key, start_key = random.split(key)
    pool = lax.complex(*random.normal(pool_key, (2, size + 4096))) * 0.5**0.5
    starts = random.randint(start_key, shape[:1], 0, 4096)
    return jax.vmap(lambda at: lax.dynamic_slice(pool, (at,), (size,)))(starts).reshape(shape)

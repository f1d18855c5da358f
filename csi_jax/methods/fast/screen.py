"""Finding the antennas and tones of a sample that hold no channel. Pure functions.

CSI is [n, stations, antennas, band] throughout. Every measure is a ratio within one sample, so a
change of gain or timing moves none of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from csi_jax.features import power, roughness, unit_power
from csi_jax.methods.base import Screened
from csi_jax.methods.layout import Layout

FEWEST_TONES = 8  # to tell a channel from noise by its smoothness, or a jammed tone from a peak


class Antennas(NamedTuple):
    """How each antenna [n, stations, antennas] compares with the rest of its station."""

    heard: Array
    loudness: Array  # its power over their geometric mean
    roughness: Array  # 0 for a flat channel, near 1 for noise
    usual_roughness: Array  # the station's mean

    @property
    def odd_roughness(self) -> Array:
        """How far it is on the way from its station's roughness to that of noise."""
        return (self.roughness - self.usual_roughness) / (1 - self.usual_roughness).clip(min=0.1)


def screen(csi: Array, layout: Layout) -> Screened:
    """The CSI without its noisy antennas, and with lost and jammed tones filled in.

    A sample that is noise throughout is left as it is, with no antenna live.
    """
    limits, unit = layout.limits, unit_power(csi)
    assert limits is not None
    jammed = tone_power(unit) > limits.tone_power
    found = antennas(unit * ~jammed[:, :, None])

    loudest = jnp.float32(limits.loudness)[layout.members]
    # An antenna that is loud because the device is near is also smoother than the rest.
    noisy = (found.loudness > loudest) & (
        found.roughness >= jnp.minimum(2 * found.usual_roughness, 0.5)
    )
    noisy |= found.odd_roughness > limits.odd_roughness
    noisy |= found.roughness > jnp.float32(limits.roughness)[:, None]
    noisy &= found.heard
    live = found.heard & ~noisy
    kept = jnp.where(live.any(axis=(1, 2), keepdims=True), live, found.heard)

    csi = csi * (kept[..., None] & ~jammed[:, :, None])
    gaps = ~(csi != 0).any(axis=2) & kept.any(axis=2, keepdims=True)
    if csi.shape[-1] >= FEWEST_TONES:
        csi = lax.cond(gaps.any(), _filled, lambda whole, _: whole, csi, gaps)
    return Screened(
        csi=csi,
        live=live,
        noisy=noisy,
        lost=gaps & ~np.isin(layout.band, layout.unused_bins),
        jammed=jammed,
        delay=jnp.zeros((*csi.shape[:2], 2)),
    )


def tone_power(csi: Array) -> Array:
    """Each tone's power [n, stations, band] over their geometric mean; antennas count alike."""
    if csi.shape[-1] < FEWEST_TONES:
        return jnp.ones_like(csi[:, :, 0].real)
    strength = power(csi)
    total = strength.sum(axis=3, keepdims=True)
    return _over_geometric_mean((strength * (1 / jnp.where(total > 0, total, 1))).sum(axis=2))


def antennas(csi: Array) -> Antennas:
    """The measures of each antenna, for CSI near unit power."""
    strength = power(csi).sum(axis=3)
    heard = strength > 0
    rough = roughness(csi) if csi.shape[-1] >= FEWEST_TONES else jnp.ones_like(strength)
    rough = jnp.where(heard, rough, 0)
    usual = rough.sum(axis=2, keepdims=True) / jnp.maximum(heard.sum(axis=2, keepdims=True), 1)
    return Antennas(
        heard=heard, loudness=_over_geometric_mean(strength), roughness=rough, usual_roughness=usual
    )


def _over_geometric_mean(values: Array) -> Array:
    """Along the last axis, passing over zeros."""
    present = values > 0
    logs = jnp.log(jnp.where(present, values, 1))
    mean = logs.sum(axis=-1, keepdims=True) / jnp.maximum(present.sum(axis=-1, keepdims=True), 1)
    return values * jnp.exp(-mean)


def _filled(csi: Array, gaps: Array) -> Array:
    """Each gap bridged by a straight line, once the phase's turn along the band is taken out."""
    count = csi.shape[-1]
    tone = jnp.arange(count)
    below = lax.cummax(jnp.where(gaps, -1, tone), axis=2)
    above = lax.cummin(jnp.where(gaps, count, tone), axis=2, reverse=True)
    below, above = jnp.where(below < 0, above, below), jnp.where(above == count, below, above)
    share = (tone - below) / jnp.maximum(above - below, 1) * (above > below)
    unit = unit_power(csi)
    turn = jnp.angle((unit[..., 1:] * unit[..., :-1].conj()).sum(axis=(2, 3)))[..., None]

    def carried_from(edge: Array, weight: Array) -> Array:
        values = jnp.take_along_axis(csi, edge[:, :, None], axis=3, mode="clip")
        return values * (weight * jnp.exp(1j * turn * (tone - edge)))[:, :, None]

    bridge = carried_from(below, 1 - share) + carried_from(above, share)
    return jnp.where(gaps[:, :, None], bridge, csi)

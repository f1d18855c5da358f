"""The views of one station's aligned CIR: the feature sets that go into the encoder.

Taps are real arrays [n, T, 2B]. In the formulas, gₜ is the complex vector of tap t over the B
antennas, and Pₜ = ‖gₜ‖² / 2B. Beams and the basis are [2, B, directions]. A view is [n, size].
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from csi_jax.features import power, unit_length
from csi_jax.methods.fast import constants as c
from csi_jax.methods.fast.cir import AlignedCir, lead, times_j

VIEWS: dict[str, Callable[[AlignedCir, Array, Array], Array]] = {
    "beams": lambda cir, beams, _: beam_power(cir.taps, beams, c.BEAM_FLOOR),
    "compressed_beams": lambda cir, beams, _: beam_power(
        cir.taps, beams, c.COMPRESSED_BEAM_FLOOR, compression(cir.taps) ** 2
    ),
    "covariance": lambda cir, _, basis: covariance(cir.taps, basis),
    "deflated_covariance": lambda cir, _, basis: deflated_covariance(cir.taps, basis),
    "pdp": lambda cir, *_: power_delay_profile(cir.taps),
    "referenced_cir": lambda cir, *_: phase_referenced_cir(cir.taps),
    "amplitude": lambda cir, *_: cir.amplitude,
}


def beam_power(taps: Array, beams: Array, floor: float, gain: Array | int = 1) -> Array:
    """log(floor + γₜ |gₜᵀ wₖ|² / meanₜ 2γₜPₜ) for beams wₖ, and power gains γ [n, T, 1]."""
    count, length, _ = taps.shape
    level = 2 * (gain * _tap_power(taps)).mean(axis=1, keepdims=True)
    real, imag = _project(taps, beams)
    strength = gain * (real**2 + imag**2)
    if length > c.POOL_ABOVE and length % 2 == 0:
        pairs = strength.reshape(count, length // 2, 2, strength.shape[2])
        strength = jnp.add(*jnp.unstack(pairs, axis=2)) / 2
    return lax.collapse(jnp.log(floor + strength / jnp.maximum(level, 1e-12)), 1, 3)


def covariance(taps: Array, basis: Array, gain: Array | int = 1) -> Array:
    """Re C + Im C at unit norm, where C = Σₜ uₜ uₜᴴ and uₜ = gainₜ Uᵀgₜ for the basis U.

    Re C is symmetric and Im C antisymmetric, so their sum holds both.
    """
    real, imag = (gain * part for part in _project(taps, basis))
    left = jnp.concatenate([real, imag], axis=1)
    right = jnp.concatenate([real - imag, imag + real], axis=1)
    both = jnp.einsum("nta,ntb->nab", left, right, precision="highest")
    return unit_length(lax.collapse(both, 1, 3))


def deflated_covariance(taps: Array, basis: Array) -> Array:
    """The `covariance` of gₜ − v vᴴ gₜ under its own `compression`.

    v is the dominant direction, whose side lobes would hide the other paths.
    """

    def along(direction: Array) -> tuple[Array, Array]:
        """The real and imaginary parts [n, T, 1] of vᴴ gₜ."""
        real, imag = (taps * own for own in (direction, times_j(direction)))
        return real.sum(axis=2, keepdims=True), imag.sum(axis=2, keepdims=True)

    strongest = (taps**2).sum(axis=2).argmax(axis=1)
    direction = jnp.take_along_axis(taps, strongest[:, None, None], axis=1)
    for _ in range(2):  # power iteration
        real, imag = ((taps * part).sum(axis=1, keepdims=True) for part in along(direction))
        direction = unit_length(real - times_j(imag))
    real, imag = along(direction)
    rest = taps - real * direction - imag * times_j(direction)
    return covariance(rest, basis, compression(rest))


def power_delay_profile(taps: Array) -> Array:
    """log(floor + Pₜ / meanₜ Pₜ), which shows weaker paths than any beam does."""
    strength = _tap_power(taps)[..., 0]
    return jnp.log(c.PDP_FLOOR + strength / (strength.mean(axis=1, keepdims=True) + 1e-12))


def phase_referenced_cir(taps: Array) -> Array:
    """e / (|e|² + floor²)^¼ with e = g a* / √(|a|² + floor²); a is the antenna's first arrival."""
    response, first = lax.complex(*jnp.split(taps, 2, axis=-1)), lead(taps.shape[1])
    arrival = response[:, first : first + c.REFERENCE_TAPS].sum(axis=1, keepdims=True)
    response = response * arrival.conj() * lax.rsqrt(power(arrival) + c.REFERENCE_FLOOR**2)
    response *= lax.rsqrt(jnp.sqrt(power(response) + c.TAP_FLOOR**2))
    return lax.collapse(jnp.concatenate([response.real, response.imag], axis=-1), 1, 3)


def compression(taps: Array) -> Array:
    """Per-tap power compression: the amplitude gains (Pₜ + floor meanₜ Pₜ)^−0.4, [n, T, 1]."""
    strength = _tap_power(taps)
    floor = c.COMPRESSION_FLOOR * strength.mean(axis=1, keepdims=True)
    return (strength + floor + 1e-12) ** -c.COMPRESSION


def _tap_power(taps: Array) -> Array:
    return (taps**2).mean(axis=2, keepdims=True)


def _project(taps: Array, directions: Array) -> list[Array]:
    """The real and imaginary parts [n, T, k] of gₜᵀ wₖ."""
    (real, imag), shape = directions, (*taps.shape[:2], directions.shape[-1])
    flat = lax.collapse(taps, 0, 2)  # as plain matrices, the gradient needs no transposed copy
    matrices = (jnp.concatenate(rows) for rows in ((real, -imag), (imag, real)))
    return [jnp.matmul(flat, matrix, precision="highest").reshape(shape) for matrix in matrices]

"""A station's channel impulse response (CIR), aligned to its first arrival. Pure functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from csi_jax.features import phasor, power, unit_power
from csi_jax.methods.fast import constants as c
from csi_jax.runtime.compiler import materialise


class AlignedCir(NamedTuple):
    """Channels as real arrays. A common phase or delay changes only the phase of `taps`."""

    taps: Array  # [n, taps, 2 * antennas]: real parts, then imaginary parts; at unit power
    amplitude: Array  # [n, antennas * bins]: over frequency, of the channel at unit power
    rss: Array  # [n, 1]: the log of the root mean square that was divided out
    toa: Array  # [n, 2]: the first arrival as a point on the unit circle
    noise: Array  # [n, 1]: the share of the power that is noise; 0 where it is not estimated

    def heard(self) -> Array:
        """Which antennas [n, antennas] hold anything."""
        count, antennas = self.taps.shape[0], self.taps.shape[-1] // 2
        return self.amplitude.reshape(count, antennas, self.amplitude.shape[1] // antennas).any(2)

    def profile(self) -> Array:
        """The taps' root mean square in a few equal bins, [..., bins]."""
        return _binned_rms((self.taps**2).mean(axis=-1), min(self.taps.shape[-2], c.PROFILE_BINS))

    def in_float32(self) -> "AlignedCir":
        """From the type that it is held in."""
        return AlignedCir(*(part.astype(np.float32) for part in self))

    def in_float16(self) -> "AlignedCir":
        """Its two large arrays."""
        return self._replace(taps=self.taps.astype("f2"), amplitude=self.amplitude.astype("f2"))


class Arrival(NamedTuple):
    """How the first arrival is found. Static under jit."""

    threshold: float  # of the peak power
    is_noise_aware: bool = False


def aligned_cir(csi: Array, taps: int, arrival: Arrival) -> AlignedCir:
    """From CSI [n, antennas, subcarriers], whose subcarriers ascend."""
    unit = unit_power(csi)
    response, delay, noise = aligned_taps(unit * window(csi.shape[-1]), taps, arrival)
    rms = (csi * unit.conj()).real.mean(axis=(1, 2))
    angle = 2 * jnp.pi * delay
    return AlignedCir(
        taps=as_real_taps(response),
        amplitude=_binned_amplitude(unit),
        rss=jnp.log(jnp.maximum(rms, 1e-30))[:, None],
        toa=jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-1),
        noise=noise[:, None],
    )


def aligned_taps(windowed: Array, taps: int, arrival: Arrival) -> tuple[Array, Array, Array]:
    """g[b, t] = Σₙ vₙ H[b, n] exp(j 2π (n − ⌊N/2⌋) (δ + (t − t₀) / N)), as [n, antennas, taps].

    v is the `window`, and t₀ the `lead`. Also gives δ [n], the first arrival's delay as a share of
    the symbol, and the share of the power that is noise [n]. The first path is a steadier reference
    than the strongest, which fades.
    """
    count, nothing = windowed.shape[-1], jnp.zeros(windowed.shape[0])
    if count == 1:
        return windowed, nothing, nothing
    profile, noise = power(jnp.fft.ifft(windowed, 2 * count)).sum(axis=1), nothing
    floor, peak = profile.min(axis=1), profile.max(axis=1)
    level = floor + arrival.threshold * (peak - floor)
    back = max(min(2 * c.LOOK_BACK_TAPS, count // 2), 1)  # half taps
    if arrival.is_noise_aware and count >= c.FEWEST_TONES:
        back = min(back, taps)  # so that a false arrival leaves the peak among the taps
        antennas = jnp.maximum((windowed != 0).any(axis=2).sum(axis=1), 1)
        floor = noise_floor(profile, antennas)
        noise = jnp.minimum(floor / jnp.maximum(profile.mean(axis=1), 1e-30), 1)
        detectable = floor * (1 + c.CFAR[0] / antennas**0.5 + c.CFAR[1] / antennas)
        level = jnp.maximum(level, jnp.minimum(detectable, c.HIGHEST_ARRIVAL * peak))
    delay = jax.vmap(_first_arrival, (0, 0, None))(profile, level, back)
    frequency = (np.arange(count) - count // 2).astype(np.float32)
    advance = phasor(delay[:, None, None] * frequency % 1)
    return product(windowed * advance, transform(count, taps)), delay, noise


def noise_floor(profile: Array, antennas: Array) -> Array:
    """The mean [n] of circular power profiles [n, 2N] over their quietest quarter.

    For noise alone on B antennas [n], that is too low by the factor 1 + 2.9 / √(B N), which is
    undone.
    """
    count = profile.shape[1]
    starts = np.arange(c.NOISE_STARTS) * count // c.NOISE_STARTS
    inside = ((np.arange(count)[:, None] - starts) % count < count // 4).astype(np.float32)
    quietest = jnp.matmul(profile, inside / (count // 4), precision="highest").min(axis=1)
    return quietest * (1 + c.NOISE_BIAS / jnp.sqrt(antennas * count / 2))


def window(count: int) -> np.ndarray:
    """A Tukey window [N], which tapers a quarter of the band at each end."""
    edge = np.minimum(np.arange(count) + 0.5, np.arange(count)[::-1] + 0.5) / (count / 4)
    return np.sin(np.pi / 2 * np.minimum(edge, 1), dtype=np.float32) ** 2


def transform(count: int, taps: int) -> np.ndarray:
    """The matrix [N, T] of exp(j 2π (n − ⌊N/2⌋) (t − t₀) / N)."""
    frequency, offsets = np.arange(count) - count // 2, np.arange(taps) - lead(taps)
    return np.exp(2j * np.pi * np.outer(frequency, offsets) / count).astype(np.complex64)


def product(values: Array, matrix: np.ndarray) -> Array:
    """Of complex [..., m] and [m, k], as one real product, which is quicker on a CPU."""
    blocks = np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
    parts = jnp.concatenate([values.real, values.imag], axis=-1)
    return lax.complex(*jnp.split(jnp.matmul(parts, blocks, precision="highest"), 2, axis=-1))


def as_real_taps(response: Array) -> Array:
    """From complex [n, antennas, taps] to `AlignedCir.taps`."""
    response = unit_power(response).swapaxes(1, 2)
    return jnp.concatenate([response.real, response.imag], axis=-1)


def times_j(taps: Array) -> Array:
    """j g, for arrays [..., 2 * antennas] of real parts and then imaginary parts.

    It is held in memory, or a CPU would not vectorise the loops that read it.
    """
    parts = taps.reshape(*taps.shape[:-1], 2, taps.shape[-1] // 2)
    return materialise(jnp.flip(parts, axis=-2) * np.array([[-1], [1]], "f4")).reshape(taps.shape)


def cir_shapes(antennas: int, subcarriers: int, taps: int) -> Any:
    """Those of `aligned_cir` for one sample."""
    shapes = (taps, 2 * antennas), (antennas * _bins(antennas, subcarriers),), (1,), (2,), (1,)
    return AlignedCir._make(jax.ShapeDtypeStruct((1, *shape), np.float32) for shape in shapes)


def lead(taps: int) -> int:
    """How many of the taps come before the first arrival."""
    return min(c.LEAD_TAPS, taps // 4)


def _bins(antennas: int, subcarriers: int) -> int:
    return min(subcarriers, max(c.AMPLITUDE_VALUES // antennas, 1))


def _binned_amplitude(csi: Array) -> Array:
    """Each antenna's root mean square in equal bins of the band."""
    _, antennas, count = csi.shape
    return lax.collapse(_binned_rms(power(csi), _bins(antennas, count)), 1, 3)


def _binned_rms(powers: Array, bins: int) -> Array:
    """From [..., m] to [..., bins], with entry i in bin ⌊i bins / m⌋."""
    count = powers.shape[-1]
    member = (np.arange(count)[:, None] * bins // count == np.arange(bins)).astype(np.float32)
    return jnp.sqrt(jnp.matmul(powers, member / member.sum(axis=0), precision="highest"))


def _first_arrival(profile: Array, level: Array, back: int) -> Array:
    """Where a circular power profile, in half taps, first reaches a level before its peak."""
    count = len(profile)
    start = profile.argmax() - back
    rising, level = jnp.sqrt(profile[(start + jnp.arange(back + 1)) % count]), jnp.sqrt(level)
    after = jnp.maximum((rising >= level).argmax(), 1)
    low, high = rising[after - 1], rising[after]
    part = jnp.clip((level - low) / jnp.where(high > low, high - low, 1), 0, 1)
    return (start + after - 1 + part) / count

"""What can happen to a receiver after its survey. Each change is the same for all samples."""

from collections.abc import Iterator

import numpy as np

from csi_jax.methods.layout import Layout
from csi_jax.training import faults

_GAINS_DB, _SNRS_DB = (10, -20), (10, 5, 0)
_LATE = 1 / 8  # of the symbol
_NOISY_DB, _JAMMED_DB = 20, 30  # over the sample's mean power
_GAIN_SPREAD_DB, _RIPPLE_DB, _RIPPLES = 3, 2, 3


def changed(csi: np.ndarray, layout: Layout, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each change that this receiver can have, with the CSI after it. The first is none."""
    rng = np.random.default_rng(seed)
    noise = faults.noise_like(layout.without_unused(csi), 0, rng)  # a status word sets no level
    antennas = rng.permutation(layout.members[layout.members >= 0])
    stations = faults.stations_of(layout)
    has_band, is_complex = len(layout.band) > 1, bool(csi.imag.any())

    def measured(values: np.ndarray) -> np.ndarray:
        """A receiver that reports amplitudes goes on doing so."""
        return (values if is_complex else abs(values)).astype(np.complex64)

    yield "unchanged", csi
    for gain in _GAINS_DB:
        yield f"gain {gain:+d} dB", measured(csi * _ratio(gain))
    if has_band and is_complex:
        yield "timing moved", measured(csi * np.exp(-2j * np.pi * _LATE * layout.frequency))
    if len(antennas) > 1:
        dead = antennas[: max(len(antennas) // 8, 1)]
        yield f"{len(dead)} of {len(antennas)} antennas dead", faults.silenced(csi, dead)
        noisy = csi.astype(np.complex64)
        noisy[:, antennas[0]] = _ratio(_NOISY_DB) * noise[:, antennas[0]]
        yield "one antenna is noise", measured(noisy)
    for name, members in zip(layout.station_names, layout.members, strict=False):
        yield f"station {name} silent", faults.silenced(csi, members)
    if has_band:
        width = max(len(layout.band) // 10, 1)
        yield "a tenth of the band lost", faults.lost_band(rng, csi, layout, width)
        tone = rng.choice(np.setdiff1d(layout.band, layout.unused_bins), 1)
        jammed = np.arange(layout.subcarriers) == tone
        yield "one subcarrier jammed", measured(csi + _ratio(_JAMMED_DB) * noise * jammed)
    for snr in _SNRS_DB:
        yield f"noise added, at {snr} dB SNR", faults.noisy_stations(rng, csi, layout, snr)
    if has_band:
        ripple = np.sin(2 * np.pi * _RIPPLES * layout.frequency / len(layout.band))
        yield f"{_RIPPLE_DB} dB of ripple", measured(csi * 10 ** (_RIPPLE_DB * ripple / 20))
    if len(stations) > 1:
        yield from _of_stations(csi, stations)
    if len(largest := max(stations, key=len)) > 1:
        order, pair = np.arange(layout.antennas), rng.permutation(largest)[:2]
        order[pair] = pair[::-1]
        yield "two antennas swapped", csi[:, order]
    if len(antennas) > 1:
        gains = 10 ** (rng.normal(0, _GAIN_SPREAD_DB, (layout.antennas, 1)) / 20)
        yield "antennas' gains moved", measured(csi * gains)
        if is_complex:
            phases = np.exp(2j * np.pi * rng.random((layout.antennas, 1)))
            yield "antennas' phases redrawn", measured(csi * phases)
    if is_complex:
        yield "I and Q swapped", measured(1j * csi.conj())
    yield "nothing but noise", measured(noise)


def _of_stations(csi: np.ndarray, stations: list[np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Only the strongest are heard; and those of the commonest size come in reverse order."""
    powers = np.stack(
        [(abs(csi[:, own]).astype(float) ** 2).mean(axis=(1, 2)) for own in stations], 1
    )
    kept, heard = max(len(stations) // 4, 1), np.zeros(csi.shape[:2], bool)
    for own, rank in zip(stations, (-powers).argsort(axis=1).argsort(axis=1).T, strict=True):
        heard[:, own] = (rank < kept)[:, None]
    yield f"only the strongest {kept} of {len(stations)} stations", csi * heard[..., None]
    size = np.bincount(list(map(len, stations))).argmax()
    if len(alike := [own for own in stations if len(own) == size]) > 1:
        order = np.arange(csi.shape[1])
        order[np.concatenate(alike)] = np.concatenate(alike[::-1])
        yield "stations in reverse order", csi[:, order]


def _ratio(decibels: float) -> np.float32:
    return np.float32(10 ** (decibels / 20))

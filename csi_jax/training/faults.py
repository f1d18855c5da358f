"""Simulated faults of a receiver, for calibration and for `stress`.

Each is a function of a random generator, CSI [n, antennas, subcarriers] and its layout. It draws
one fault for all the samples.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from csi_jax.methods.layout import Layout

_ANTENNAS, _BAND = (0.05, 0.3), (0.05, 0.25)  # the range of the share that is lost
_SNR_DB, _SNR_SPREAD_DB = (-2.0, 20.0), 3.0  # of a sample; and of its stations round that


def stations_of(layout: Layout) -> list[np.ndarray]:
    """The antennas that are used, of each station that has any."""
    return [row[row >= 0] for row in layout.members if (row >= 0).any()]


def silenced(csi: np.ndarray, antennas: np.ndarray) -> np.ndarray:
    """With zeros for these antennas."""
    return np.where(np.isin(np.arange(csi.shape[1]), antennas)[:, None], 0, csi)


def noise_like(csi: np.ndarray, snr_db: float, rng: Generator) -> np.ndarray:
    """White noise so far below each sample's mean power."""
    level = np.sqrt((abs(csi).astype(np.float64) ** 2).mean(axis=(-2, -1), keepdims=True) / 2)
    noise = rng.standard_normal((*csi.shape, 2), np.float32).view(np.complex64)[..., 0]
    return noise * (level * 10 ** (-snr_db / 20)).astype(np.float32)


def with_noise(csi: np.ndarray, snr_db: float, rng: Generator) -> np.ndarray:
    """With `noise_like` added. Zeros stay zeros, and amplitudes stay amplitudes."""
    noisy = csi + (csi != 0) * noise_like(csi, snr_db, rng)
    if csi.imag.any():
        return noisy
    return (abs(noisy) if (csi.real >= 0).all() else noisy.real).astype(csi.dtype)


def silent_stations(rng: Generator, csi: np.ndarray, layout: Layout) -> np.ndarray:
    """From one to all but one."""
    stations = stations_of(layout)
    silent = rng.permutation(len(stations))[: rng.integers(1, len(stations))]
    return silenced(csi, np.concatenate([stations[at] for at in silent]))


def dead_antennas(rng: Generator, csi: np.ndarray, layout: Layout) -> np.ndarray:
    """From 5% to 30% of those that are used, and at least one."""
    used = rng.permutation(np.concatenate(stations_of(layout)))
    return silenced(csi, used[: max(round(rng.uniform(*_ANTENNAS) * len(used)), 1)])


def lost_band(rng: Generator, csi: np.ndarray, layout: Layout, width: int = 0) -> np.ndarray:
    """So many adjacent subcarriers are zero; by default from 5% to 25% of the band."""
    width = width or max(round(rng.uniform(*_BAND) * len(layout.band)), 1)
    lost = layout.band[rng.integers(len(layout.band) - width + 1) :][:width]
    return np.where(np.isin(np.arange(layout.subcarriers), lost), 0, csi)


def noisy_stations(
    rng: Generator, csi: np.ndarray, layout: Layout, snr_db: float | None = None
) -> np.ndarray:
    """Each at this SNR; by default 3 dB rms round one from −2 to 20 dB. What is unused stays."""
    stations, used = stations_of(layout), layout.without_unused(csi)
    snrs = np.full(len(stations), rng.uniform(*_SNR_DB) if snr_db is None else snr_db)
    if snr_db is None:
        spread = rng.normal(0, _SNR_SPREAD_DB, len(stations))
        snrs = snrs + spread - spread.mean()
    noisy = csi - used
    for members, snr in zip(stations, snrs, strict=True):
        noisy[:, members] += with_noise(used[:, members], snr, rng)
    return noisy


FAULTS: dict[str, Callable[[Generator, np.ndarray, Layout], np.ndarray]] = {
    "station": silent_stations,
    "antennas": dead_antennas,
    "band": lost_band,
    "noise": noisy_stations,
}

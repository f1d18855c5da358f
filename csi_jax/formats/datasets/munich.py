"""The built-in simulated survey: ray-traced paths (see munich.txt) through an imperfect receiver.

The receiver has 56 antennas of an 8 x 8 panel in an unknown order, each with its own gain, phase
and cable delay; automatic gain control; a random phase and timing offset on every repeat; scatter
close to the walker; and noise.
"""

import hashlib
import json
import logging
import shutil
from pathlib import Path

import filelock
import h5py
import numpy as np

from csi_jax.runtime import outputs, progress
from csi_jax.runtime.files import cache_home

NAME = "munich"
CREDIT = "Simulated data. Scene © OpenStreetMap contributors, ODbL."
PATHS = Path(__file__).with_name("munich.npz")

_log = logging.getLogger(__name__)
_ANTENNAS, _FILE_SAMPLES = 56, 512
_BAND_HZ = 20e6 * 924 / 1024
_NOISE_DB = -125.0  # the path gain at which the SNR per antenna is 0 dB
_BEST_SNR_DB = 25.0
_RAYS_PER_PATH = 4  # the traced path and three weaker ones scattered around it
_PATH_KEYS = ("gain", "delay", "zenith", "azimuth")


def cached() -> Path:
    """The survey's folder, made on first use, and again if it or what it is made from changes."""
    home = cache_home()
    folder, stamp = home / NAME, home / f"{NAME}.json"
    source = hashlib.sha256(PATHS.read_bytes() + Path(__file__).read_bytes()).hexdigest()

    def state() -> str:
        files = {file.name: file.stat() for file in sorted(folder.glob("*"))}
        return json.dumps([source, {n: (s.st_size, s.st_mtime_ns) for n, s in files.items()}])

    home.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(home / f"{NAME}.lock"):
        if not stamp.is_file() or stamp.read_text() != state():
            _log.info("Making the simulated Munich survey (2 GB) in %s.", folder)
            for unfinished in home.glob(f".{NAME}.*.partial"):
                shutil.rmtree(unfinished, ignore_errors=True)
            with outputs.filling(folder) as draft:
                write(draft)
            stamp.write_text(state())  # last, so that it vouches for a whole survey
    return folder


class City:
    """Traced paths to each street point, and the receiver. `quieter` divides the noise's power."""

    def __init__(self, paths: Path, subcarriers: int, quieter: float = 1.0) -> None:
        with np.load(paths) as file:
            self._paths = dict(file)
        self.position = self._paths["position"] - self._paths["station"]
        self._hz, self._quieter = np.linspace(-_BAND_HZ / 2, _BAND_HZ / 2, subcarriers), quieter
        rig, column = np.random.default_rng(2020), (_ANTENNAS, 1)
        self._element = rig.permutation(64)[:_ANTENNAS]
        cable = _phasor(rig.random(column) - rig.uniform(0, 20e-9, column) * self._hz)
        self._front_end = cable * 10 ** (rig.normal(0, 2, column) / 20)

    def measure(
        self, row: int, rng: np.random.Generator, repeats: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """One visit to a point: CSI [antennas, subcarriers, repeats], and each antenna's SNR."""
        paths = [self._paths[key][row] for key in _PATH_KEYS]
        clean = _channel(rng, paths, self._element, self._hz) * self._front_end
        return _measure(rng, clean, self._hz, repeats, self._quieter)


def write(
    folder: Path,
    paths: Path | None = None,
    *,
    samples: int | None = None,
    repeats: int = 1,
    subcarriers: int = 924,
) -> None:
    """Write traced paths as CSI, in files laid out like CTW 2020."""
    city = City(paths or PATHS, subcarriers)
    position = city.position[:samples]
    folder.mkdir(parents=True, exist_ok=True)
    with progress.showing("simulating", len(position), "sample") as advance_by:
        for number, first in enumerate(range(0, len(position), _FILE_SAMPLES), start=1):
            rows = range(first, min(first + _FILE_SAMPLES, len(position)))
            shape = (len(rows), _ANTENNAS, subcarriers, repeats)
            with h5py.File(folder / f"file_{number}.hdf5", "w") as out:
                real, imag = (out.create_dataset(key, shape, "f4") for key in ("H_Re", "H_Im"))
                snr = out.create_dataset("SNR", (len(rows), _ANTENNAS, repeats), "f4")
                out["Pos"] = position[rows].astype("f4")
                for at, row in enumerate(rows):
                    measured, snr[at] = city.measure(row, np.random.default_rng([1, row]), repeats)
                    real[at], imag[at] = measured.real, measured.imag
                    advance_by(1)


def _channel(
    rng: np.random.Generator, paths: list[np.ndarray], element: np.ndarray, hz: np.ndarray
) -> np.ndarray:
    """One point's noiseless channel, [antennas, subcarriers]."""
    live = np.abs(paths[0]) > 0
    gain, delay, zenith, azimuth = (np.repeat(values[live], _RAYS_PER_PATH) for values in paths)
    scattered = np.arange(gain.size) % _RAYS_PER_PATH > 0
    gain = np.where(scattered, 0.4 * gain * _complex_normal(rng, gain.shape), gain)
    delay = delay - delay.min() + scattered * rng.exponential(60e-9, gain.size)
    zenith = zenith + scattered * rng.normal(0, np.radians(1.0), gain.size)
    azimuth = azimuth + scattered * rng.normal(0, np.radians(2.5), gain.size)
    pattern = 0.1 + 0.9 * np.clip(np.sin(zenith) * np.cos(azimuth), 0, None)
    across = np.outer(element % 8, np.sin(zenith) * np.sin(azimuth))
    up = np.outer(element // 8, np.cos(zenith))
    return (_phasor((across + up) / 2) * gain * pattern) @ _phasor(-np.outer(delay, hz))


def _measure(
    rng: np.random.Generator, clean: np.ndarray, hz: np.ndarray, repeats: int, quieter: float
) -> tuple[np.ndarray, np.ndarray]:
    """What the receiver reports: CSI [antennas, subcarriers, repeats] and SNR in dB."""
    power = np.mean(np.abs(clean) ** 2)
    clean = (clean / np.sqrt(power)).astype(np.complex64)
    snr_db = min(10 * np.log10(power) - _NOISE_DB, _BEST_SNR_DB) + rng.normal(0, 1.5, repeats)
    agc = 0.2 * (power / 1e-10) ** 0.08 * 10 ** (rng.normal(0, 2) / 20)
    timing = rng.normal(400e-9, 60e-9, repeats)
    drift = _phasor(rng.random(repeats) - np.outer(hz, timing))
    noise = _complex_normal(rng, (*clean.shape, repeats)) * (10 ** (-snr_db / 20)).astype("f4")
    noise /= np.float32(quieter**0.5)
    scale = (agc / np.sqrt(1 + 10 ** (-snr_db / 10))).astype("f4")
    per_antenna = 10 * np.log10(np.mean(np.abs(clean) ** 2, axis=1))[:, None] + snr_db
    return (clean[..., None] * drift + noise) * scale, per_antenna


def _complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    pairs = rng.standard_normal((*shape, 2), dtype=np.float32) * np.float32(0.5**0.5)
    return pairs.view(np.complex64)[..., 0]


def _phasor(turns: np.ndarray) -> np.ndarray:
    angle = (2 * np.pi * turns).astype(np.float32)
    return np.cos(angle) + 1j * np.sin(angle)

"""Copies of held-out samples with noise, or with parts missing, to measure what that costs."""

import math

import numpy as np

from csi_jax.methods.base import Encoder
from csi_jax.methods.fast.constants import FEWEST_TONES
from csi_jax.methods.layout import Layout
from csi_jax.survey import lazy, splits, stream
from csi_jax.training.holdout import Holdout
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.validation import Validation

_ANTENNAS, _BAND = (0.05, 0.3), (0.05, 0.25)  # the range of the share that is lost
_SNR_DB, _SNR_SPREAD_DB = (-2.0, 20.0), 3.0  # of a sample; and of its stations round that
_MOST_SAMPLES, _NOISE_SAMPLES, _MOST_BYTES = 512, 128, 1 << 27


def impaired_copies(
    validation: Validation, data: TrainingSet, holdout: Holdout
) -> tuple[Validation, np.ndarray] | None:
    """With the copies as queries, and each one's fault. None for a method that bears none."""
    encoders = validation.encoders
    method, csi = encoders[0].method, data.extracted.survey.csi
    stations = [row[row >= 0] for row in method.layout.members if (row >= 0).any()]
    faults = ["station"] if len(stations) > 1 else []
    faults += ["antennas"] if max(map(len, stations)) > 1 else []
    faults += ["band"] if len(method.layout.band) >= FEWEST_TONES else []
    faults += ["noise"] * 2 if getattr(method.recipe, "noisy_share", 0) else []
    if method.thresholds is None or not faults:
        return None
    count = math.ceil(min(_MOST_SAMPLES, lazy.samples_in(_MOST_BYTES, csi.shape)) / len(encoders))
    copied, queries = (
        [np.resize(splits.thinned(rows, count), count) for rows in holdout.queries],
        [],
    )
    for encoder, rows in zip(encoders, copied, strict=True):
        copies = _impaired(
            _channels(encoder, data, rows), faults, stations, method.layout, data.seed
        )
        queries.append(data.encode_csi(encoder, copies))
    truth = data.offsets[np.concatenate(copied)]
    fault_of = np.tile(np.resize(faults, count), len(queries))
    return Validation(validation.indexes, queries, truth), fault_of


def pure_noise(validation: Validation, data: TrainingSet, holdout: Holdout) -> Validation:
    """With noise of held-out samples' power as the queries."""
    rng, csi, queries = np.random.default_rng(data.seed), data.extracted.survey.csi, []
    encoders = validation.encoders
    most = min(_NOISE_SAMPLES, lazy.samples_in(_MOST_BYTES, csi.shape))
    count = math.ceil(most / len(encoders))
    for encoder, rows in zip(encoders, holdout.queries, strict=True):
        clean = _channels(encoder, data, np.resize(splits.thinned(rows, count), count))
        queries.append(data.encode_csi(encoder, with_noise(clean, -60, rng) / 1000))
    return Validation(
        validation.indexes, queries, data.offsets[np.zeros(count * len(queries), int)]
    )


def with_noise(csi: np.ndarray, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    """CSI [..., antennas, subcarriers] with white noise so far below each sample's mean power.

    Zeros stay zeros, and amplitudes stay amplitudes.
    """
    level = np.sqrt((abs(csi).astype(np.float64) ** 2).mean(axis=(-2, -1), keepdims=True) / 2)
    noise = rng.standard_normal((*csi.shape, 2), np.float32).view(np.complex64)[..., 0]
    noisy = csi + (csi != 0) * noise * (level * 10 ** (-snr_db / 20)).astype(np.float32)
    if csi.imag.any():
        return noisy
    return (abs(noisy) if (csi.real >= 0).all() else noisy.real).astype(csi.dtype)


def _channels(encoder: Encoder, data: TrainingSet, rows: np.ndarray) -> np.ndarray:
    """Without what is unused, such as a status word, whose power would set that of the noise."""
    csi, _ = stream.clean(data.extracted.survey.csi[data.rows[rows]])
    return encoder.method.layout.without_unused(csi)


def _impaired(
    csi: np.ndarray, faults: list[str], stations: list[np.ndarray], layout: Layout, seed: int
) -> np.ndarray:
    """Each sample with one of the faults, unless that would leave nothing of it."""
    rng, copies, used = np.random.default_rng(seed), csi.copy(), np.concatenate(stations)
    for at, sample in enumerate(copies):
        fault = faults[at % len(faults)]
        if fault == "station":
            for silent in rng.permutation(len(stations))[: rng.integers(1, len(stations))]:
                sample[stations[silent]] = 0
        elif fault == "noise":
            mean, spread = rng.uniform(*_SNR_DB), rng.normal(0, _SNR_SPREAD_DB, len(stations))
            for members, snr in zip(stations, mean + spread - spread.mean(), strict=True):
                sample[members] = with_noise(sample[members], snr, rng)
        elif fault == "antennas":
            sample[rng.permutation(used)[: max(round(rng.uniform(*_ANTENNAS) * len(used)), 1)]] = 0
        else:
            width = max(round(rng.uniform(*_BAND) * len(layout.band)), 1)
            first = rng.integers(len(layout.band) - width + 1)
            sample[:, layout.band[first : first + width]] = 0
    return np.where(copies.any(axis=(1, 2), keepdims=True), copies, csi)

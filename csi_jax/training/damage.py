"""Copies of samples with antennas or tones missing, to learn how much that costs a model."""

import numpy as np

from csi_jax.methods.fast.screen import FEWEST_TONES
from csi_jax.methods.layout import Layout

_ANTENNAS, _BAND = (0.05, 0.3), (0.05, 0.25)  # the range of the share that is lost


def damaged(csi: np.ndarray, layout: Layout, seed: int) -> np.ndarray | None:
    """Each sample with one fault; None if the model copes with none."""
    stations = [row[row >= 0] for row in layout.members if (row >= 0).any()]
    faults = ["station"] if len(stations) > 1 else []
    faults += ["antennas"] if max(map(len, stations)) > 1 else []
    faults += ["band"] if len(layout.band) >= FEWEST_TONES else []
    if layout.limits is None or not faults:
        return None
    rng, copies, used = np.random.default_rng(seed), csi.copy(), np.concatenate(stations)
    for at, sample in enumerate(copies):
        fault = faults[at % len(faults)]
        if fault == "station":
            sample[stations[rng.integers(len(stations))]] = 0
        elif fault == "antennas":
            sample[rng.permutation(used)[: max(round(rng.uniform(*_ANTENNAS) * len(used)), 1)]] = 0
        else:
            width = max(round(rng.uniform(*_BAND) * len(layout.band)), 1)
            first = rng.integers(len(layout.band) - width + 1)
            sample[:, layout.band[first : first + width]] = 0
    return np.where(copies.any(axis=(1, 2), keepdims=True), copies, csi)

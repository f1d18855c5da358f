"""Copies of held-out samples with noise, or with parts missing, to measure what that costs."""

import math
from collections.abc import Callable

import numpy as np

from csi_jax.methods.fast.constants import FEWEST_TONES
from csi_jax.survey import lazy, splits, stream
from csi_jax.training.faults import FAULTS, stations_of, with_noise
from csi_jax.training.holdout import Holdout
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.validation import Validation

_MOST_SAMPLES, _NOISE_SAMPLES, _MOST_BYTES = 512, 128, 1 << 27


def impaired_copies(
    validation: Validation, data: TrainingSet, holdout: Holdout
) -> tuple[Validation, np.ndarray] | None:
    """With the copies as queries, and each one's fault. None for a method that bears none."""
    method = validation.encoders[0].method
    layout, stations = method.layout, stations_of(method.layout)
    faults = ["station"] if len(stations) > 1 else []
    faults += ["antennas"] if max(map(len, stations)) > 1 else []
    faults += ["band"] if len(layout.band) >= FEWEST_TONES else []
    faults += ["noise"] * 2 if getattr(method.recipe, "noisy_share", 0) else []
    if method.thresholds is None or not faults:
        return None

    def impaired(csi: np.ndarray) -> np.ndarray:
        """Each sample with one of the faults, unless that would leave nothing of it."""
        rng = np.random.default_rng(data.seed)
        pairs = zip(csi, np.resize(faults, len(csi)), strict=True)
        copies = np.concatenate([FAULTS[fault](rng, one[None], layout) for one, fault in pairs])
        return np.where(copies.any(axis=(1, 2), keepdims=True), copies, csi)

    found = _copies(impaired, _MOST_SAMPLES, validation, data, holdout)
    return found, np.tile(np.resize(faults, len(found.queries[0].embeddings)), len(found.queries))


def pure_noise(validation: Validation, data: TrainingSet, holdout: Holdout) -> Validation:
    """With noise of held-out samples' power as the queries."""
    rng = np.random.default_rng(data.seed)
    return _copies(
        lambda csi: with_noise(csi, -60, rng) / 1000, _NOISE_SAMPLES, validation, data, holdout
    )


def _copies(
    change: Callable[[np.ndarray], np.ndarray],
    most: int,
    validation: Validation,
    data: TrainingSet,
    holdout: Holdout,
) -> Validation:
    """Equally many of each fold, without what is unused: a status word would set the noise."""
    csi, queries = data.extracted.survey.csi, []
    count = math.ceil(min(most, lazy.samples_in(_MOST_BYTES, csi.shape)) / len(holdout.folds))
    copied = [np.resize(splits.thinned(rows, count), count) for rows in holdout.queries]
    for encoder, rows in zip(validation.encoders, copied, strict=True):
        clean = encoder.method.layout.without_unused(stream.clean(csi[data.rows[rows]])[0])
        queries.append(data.encode_csi(encoder, change(clean)))
    return Validation(validation.indexes, queries, data.offsets[np.concatenate(copied)])

"""The CMD baseline that a model keeps, so that a report can show it without the training data."""

import dataclasses

import numpy as np

from csi_jax.methods import baselines
from csi_jax.model.estimate import Estimate
from csi_jax.model.index import Index
from csi_jax.model.locator import Locator
from csi_jax.model.model import Model
from csi_jax.recipes import PAPER
from csi_jax.survey.lazy import LazyCsi
from csi_jax.survey.survey import Survey

_MOST_BYTES = 1 << 28


def fits(samples: int, antennas: int) -> bool:
    """Whether a model keeps CMD's features for this many samples."""
    return 4 * samples * antennas**2 <= _MOST_BYTES


def extended(model: Model, survey: Survey, offsets: np.ndarray) -> Index | None:
    """The model's references with those of a survey of usable samples, if they still fit."""
    antennas = model.method.layout.antennas
    if model.cmd is None or not fits(len(model.cmd.positions) + len(survey), antennas):
        return None
    features = [
        block.features for block in baselines.blocks(baselines.CMD, _corrected(model, survey))
    ]
    return model.cmd.join(Index(np.concatenate(features), offsets.astype(np.float32)))


def locate(model: Model, survey: Survey) -> Estimate | None:
    """CMD's estimates, or None if the model has no references."""
    if model.cmd is None:
        return None
    references, positions = model.cmd.embeddings, model.cmd.positions
    count = min(PAPER.neighbours, len(positions))
    offset = np.full((len(survey), positions.shape[1]), np.nan)
    for rows, queries in baselines.blocks(baselines.CMD, _corrected(model, survey)):
        distance, at = baselines.nearest_rows(queries, references, count)
        offset[rows] = baselines.similarity_mean(baselines.CMD, distance, positions[at])
    return Locator(model).as_estimate(offset, radius=np.full(len(survey), np.nan))


def _corrected(model: Model, survey: Survey) -> Survey:
    """CMD gets the same correction as an adapted model, since its references are as old."""
    correction, layout = model.correction, model.method.layout
    if correction is None or len(survey) == 0:
        return survey
    # Its covariances do not depend on the subcarriers' order, but each antenna's delay does.
    layout = dataclasses.replace(
        layout, subcarrier_order=survey.subcarrier_order or layout.subcarrier_order
    )
    return Survey(
        LazyCsi(survey.csi.shape, lambda rows: correction.apply(survey.csi[rows], layout))
    )

"""Training on samples with positions, to an encoder with its read-out and its surveyed points."""

from typing import NamedTuple

import numpy as np

from csi_jax.methods.base import Method
from csi_jax.model import inference
from csi_jax.model.index import Guessed, Index
from csi_jax.model.readout import Readout
from csi_jax.survey.survey import Survey
from csi_jax.training import checking, holdout
from csi_jax.training.trainer import Encoder, Saving, Trainer, Weights


class Lesson(NamedTuple):
    """The trainer's rows of a survey, their offsets from the origin, and which are held out."""

    trainer: Trainer
    survey: Survey
    offsets: np.ndarray
    plan: holdout.Plan


class Learnt(NamedTuple):
    """What training gives to a model."""

    method: Method
    weights: Weights
    readout: Readout
    points: Index
    losses: np.ndarray
    errors: np.ndarray  # of the labelled samples that were held out; NaN for the others
    blind: list[Encoder]  # for each fold, one that never saw its held samples
    guessed: Guessed | None = None


def learn(lesson: Lesson, method: Method, saving: Saving) -> Learnt:
    """Train, and calibrate on the held-out samples, which then join the surveyed points."""
    trainer = lesson.trainer
    method, weights, losses = trainer.train(method, lesson.plan.trained, saving)
    checked = checking.Checker(*lesson).calibrated(method, weights)
    method, weights, readout = checked.method, checked.weights, checked.readout
    return Learnt(
        method=method,
        weights=weights,
        readout=readout,
        points=inference.make_index(readout, trainer.encode(method, weights), lesson.offsets),
        losses=losses,
        errors=checked.errors,
        blind=checked.blind,
    )

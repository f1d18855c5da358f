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
    checker = checking.Checker(*lesson)
    with lesson.trainer.training(method, lesson.plan.trained, saving, checker.rehearse) as trained:
        checked = checker.calibrated(trained.method, trained.weights)
        if trained.history is not None:
            trained.history.finish(checked.errors)
    return Learnt(
        method=checked.method,
        weights=checked.weights,
        readout=checked.readout,
        points=inference.make_index(checked.readout, checked.samples, lesson.offsets),
        losses=trained.losses,
        errors=checked.errors,
        blind=checked.blind,
    )

"""Training `fast` on a chart's coordinates, so that it locates new samples."""

import dataclasses
import math

import numpy as np

from csi_jax.charting.chart import Chart
from csi_jax.methods.fast.method import FastMethod
from csi_jax.model.model import Model
from csi_jax.survey import splits
from csi_jax.training.calibration import calibrate
from csi_jax.training.holdout import Fold, Holdout
from csi_jax.training.selection import weigh
from csi_jax.training.trainer import train_encoders
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.workdir import Saving

_SAMPLES, _STEPS = 6000, 700  # more only learn the chart's own errors
_STRETCH, _POSITIVES = 8, 2  # steps that are held out together; times the recipe's positives


def rows_of(chart: Chart) -> np.ndarray:
    """The samples to train on: one of each step, or more if the steps are few."""
    walked = np.flatnonzero(chart.step >= 0)
    first = walked[np.unique(chart.step[walked], return_index=True)[1]]
    return np.union1d(first, splits.thinned(walked, max(_SAMPLES - len(first), 0)))


def distilled(method: FastMethod, data: TrainingSet, step: np.ndarray, saving: Saving) -> Model:
    """For samples with these numbers of steps [n]. Stretches of eight steps are held out.

    Its radius is round the position that the chart would have given, which may itself be off.
    """
    recipe, is_held = method.recipe, np.zeros(len(step), bool)
    stretch = np.where(step >= 0, step // _STRETCH, -1)
    if recipe.calibration_fraction:
        is_held = splits.held_out(
            data.offsets, stretch, recipe.calibration_fraction, data.seed, "time"
        )
    fold = Fold(~is_held, splits.number(data.offsets))
    holdout = Holdout(~is_held, [fold] if is_held.any() else [], split="time")
    epochs = recipe.epochs or math.ceil(_STEPS * recipe.batch_size / len(step))
    own = dataclasses.replace(recipe, epochs=epochs, positives=_POSITIVES * recipe.positives)
    encoders, holdout, history = train_encoders(method.replace(recipe=own), data, holdout, saving)
    model = history.finish(calibrate(*weigh(encoders, data, holdout), data, holdout))
    return model.replace(method=model.method.replace(recipe=recipe))

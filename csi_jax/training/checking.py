"""Checking a trained encoder on held-out samples, which gives its read-out."""

import logging
import math
from typing import NamedTuple

import numpy as np

from csi_jax import metrics
from csi_jax.errors import InputError
from csi_jax.methods.base import Method
from csi_jax.model.calibration.calibrate import Check, calibrate, uncalibrated
from csi_jax.model.calibration.trials import Queries
from csi_jax.model.index import Samples
from csi_jax.model.readout import Readout
from csi_jax.survey import lazy, splits, stream
from csi_jax.survey.survey import Survey
from csi_jax.training import damage, holdout
from csi_jax.training.trainer import Trainer, Weights

_log = logging.getLogger(__name__)
_MOST_SAMPLES = 1024  # held out, over all folds
_DAMAGED_SAMPLES, _DAMAGED_BYTES = 384, 1 << 27


class Trained(NamedTuple):
    """The model's own encoder, and the labelled samples as it sees them."""

    method: Method
    weights: Weights
    samples: Samples
    offsets: np.ndarray


def calibrated(trained: Trained, trainer: Trainer, survey: Survey, plan: holdout.Plan) -> Readout:
    """The read-out, with its radius and familiarity."""
    method, offsets = trained.method, trained.offsets
    if plan.folds[0].known.all():  # the positions differ in height alone
        return uncalibrated(method.readout())
    try:
        checks = [_check(trained, trainer, survey, plan, fold) for fold in plan.folds]
    except InputError as refusal:
        _log.warning("radius90 is empty, as a fold cannot be trained: %s.", refusal)
        plan = plan._replace(unseen=False)
        checks = [_check(trained, trainer, survey, plan, plan.folds[0])]
    readout, errors = calibrate(method.readout(), checks, plan.unseen)
    if plan.unseen:
        truth = np.concatenate([check.held.truth for check in checks])
        error, centre = errors.mean(), metrics.difficulty(offsets, truth)["centre_error"]
        _log.info("Mean error on %d samples kept from the encoder: %.3g m.", len(truth), error)
        if error >= centre:
            _log.warning(
                "On held-out training samples the model (%.3g m) does no better than guessing the"
                " centre (%.3g m): check that the positions belong to these samples, in this"
                " order.",
                error,
                centre,
            )
    return readout


def _check(
    trained: Trained, trainer: Trainer, survey: Survey, plan: holdout.Plan, fold: holdout.Fold
) -> Check:
    method, weights, samples, offsets = trained
    if plan.unseen and (fold.known != plan.trained).any():
        weights = trainer.train_again(method, fold.known)
        samples = trainer.encode(method, weights)
    held = splits.thinned(np.flatnonzero(~fold.known), _MOST_SAMPLES // len(plan.folds))
    most = min(_DAMAGED_SAMPLES, lazy.samples_in(_DAMAGED_BYTES, survey.csi.shape))
    copied = np.resize(
        splits.thinned(held, math.ceil(most / len(plan.folds))), math.ceil(most / len(plan.folds))
    )
    damaged = None
    if method.layout.limits is not None:
        csi, _ = stream.clean(survey.csi[trainer.rows[copied]])
        copies = damage.damaged(csi, method.layout, trainer.seed)
        if copies is not None:
            damaged = Queries(trainer.encode_more(method, weights, copies), offsets[copied])
    return Check(
        known=Queries(samples.take(fold.known), offsets[fold.known]),
        held=Queries(samples.take(held), offsets[held]),
        draws=fold.draws[held],
        damaged=damaged,
    )

"""Self-training: train again on labels and pseudo-labels, and keep the better model."""

import dataclasses
import logging

import numpy as np
from scipy.spatial import KDTree

from csi_jax.charting.chart import Chart
from csi_jax.methods.base import Encoder, Method
from csi_jax.model.diagnosis import is_clearly_unfamiliar
from csi_jax.model.model import Model, PseudoLabelled
from csi_jax.recipes import Fast
from csi_jax.semisupervised import folds, representations
from csi_jax.semisupervised.pseudo_labels import is_clearly_less, pseudo_labels
from csi_jax.survey import splits
from csi_jax.survey.survey import order_of
from csi_jax.training.calibration import calibrate
from csi_jax.training.holdout import Holdout
from csi_jax.training.selection import weigh
from csi_jax.training.trainer import train_encoders
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.validation import Validation, outcome_of
from csi_jax.training.workdir import Saving

_log = logging.getLogger(__name__)
_FEWEST, _LEAST_SHARE = 32, 0.1  # unlabelled samples, and for each labelled one
_MOST = 50_000
_REACH = 2.0  # of a sample's positives, in median errors of the pseudo-labels
_MOST_POSITIVES = 4  # times the recipe's


def rows_of(is_labelled: np.ndarray, usable: np.ndarray, withheld: np.ndarray) -> np.ndarray:
    """The unlabelled samples to learn from, given three masks; none if too few to matter."""
    rows = np.flatnonzero(usable & ~is_labelled & ~withheld)
    if len(rows) < max(_FEWEST, _LEAST_SHARE * (usable & is_labelled).sum()):
        return rows[:0]
    if len(rows) > _MOST:
        _log.info("Learning from %d of the %d unlabelled samples, evenly spread.", _MOST, len(rows))
    return splits.thinned(rows, _MOST)


def improve(
    alone: Model,
    validation: Validation | None,
    method: Method,
    data: TrainingSet,
    holdout: Holdout,
    rows: np.ndarray,
    chart: Chart | None,
    saving: Saving,
) -> Model:
    """The model of the labels `alone`, or one that these unlabelled rows have made better.

    The chart is of those rows and then the labelled ones.
    """
    if alone.held_out is None or validation is None:
        _log.warning("The unlabelled samples are left out, as no label is held out to check on.")
        return alone
    is_kept = np.r_[_is_familiar(alone, data, rows), np.ones(len(data.rows), bool)]
    rows = rows[is_kept[: len(rows)]]
    if len(rows) < _FEWEST:
        return alone

    # Label propagation, over the unlabelled rows and then the labelled ones
    unknown = np.full((len(rows), data.offsets.shape[1]), np.nan)
    both = data.with_rows(np.r_[rows, data.rows], np.r_[unknown, data.labels.position])
    survey = data.extracted.survey[both.rows]
    encoders = validation.encoders[: len(holdout.whole)]
    order, holdout = order_of(survey), folds.extended(holdout, survey, len(rows))
    by_time = chart.embedding[is_kept] if chart else None
    if chart is None:
        by_time = representations.by_time(both, order, method, saving)
    candidates = representations.candidates(both, alone, encoders, by_time, len(holdout.folds))
    points = chart.position[is_kept] if chart else None
    found = pseudo_labels(candidates, order, both.labels.position, holdout.folds, points)
    kept, error = np.isfinite(found.position[:, 0]), float(np.median(found.errors))
    if (count := int(kept[: len(rows)].sum())) < _FEWEST:
        _log.warning("The unlabelled samples are left out: they are like no labelled one.")
        return alone

    # The second model
    both, scale = data.with_rows(both.rows[kept], found.position[kept]), data.labels.scale
    both.offsets[count:] = data.offsets
    holdout = folds.with_pseudo_labels(holdout, found.of_folds, scale, kept)
    wider = _with_wider_positives(method, found.position[kept], error)
    encoders, holdout, history = train_encoders(
        wider, both, holdout, saving._replace(stage="-guessed")
    )
    new = history.finish(calibrate(*weigh(encoders, both, holdout), both, holdout))
    if not _is_better(new, alone, data, len(rows)):
        return alone
    points = count if new.readout.keeps_repeats else len(np.unique(both.offsets[:count], axis=0))
    return new.replace(
        method=new.method.replace(recipe=method.recipe),
        pseudo_labelled=PseudoLabelled(points, error * scale),
    )


def _is_familiar(model: Model, data: TrainingSet, rows: np.ndarray) -> np.ndarray:
    """A mask without noise and other sites, which would be given a position and be trusted."""
    nowhere = np.zeros((len(rows), data.offsets.shape[1]))
    samples = data.with_rows(rows, nowhere).encode(Encoder(model.method, model.weights))
    found = outcome_of(model, samples, nowhere)
    assert model.detector is not None
    score = model.detector.score(found.ood_features, found.impairments)
    if is_clearly_unfamiliar(count := int((score > model.detector.threshold).sum()), len(rows)):
        text = "%d of %d unlabelled samples are unlike the labelled ones, and are left out."
        _log.warning(text, count, len(rows))
    return score <= model.detector.threshold


def _with_wider_positives(method: Method, position: np.ndarray, error: float) -> Method:
    """From as far as the pseudo-labels are off, so that their noise is not learnt."""
    recipe = method.recipe
    assert isinstance(recipe, Fast)
    some = position[splits.thinned(np.arange(len(position)), 512)]
    within = np.median(KDTree(position).query_ball_point(some, _REACH * error, return_length=True))
    positives = int(np.clip(within, recipe.positives, _MOST_POSITIVES * recipe.positives))
    return method.replace(recipe=dataclasses.replace(recipe, positives=positives))


def _is_better(new: Model, alone: Model, data: TrainingSet, count: int) -> bool:
    """On the labels that both models held out. It logs both errors."""
    errors, before = np.full((2, len(data.rows)), np.nan)
    for own, held_out in ((errors, new.held_out), (before, alone.held_out)):
        if held_out:
            own[np.searchsorted(data.rows, held_out.rows)] = held_out.error
    held = np.isfinite(errors) & np.isfinite(before)
    figures = (held.sum(), errors[held].mean(), before[held].mean())
    text = "the mean error on %d held-out labelled ones is %.3g m, against %.3g m without"
    if is_better := is_clearly_less(errors[held], before[held], data.offsets[held]):
        _log.info(f"With %d unlabelled samples {text}.", count, *figures)
    else:
        verdict = "The unlabelled samples are left out, as they gain less than a standard error"
        _log.warning(f"{verdict}: with them {text}.", *figures)
    return is_better

"""Pseudo-labels from a chart of the walks; and a model of those, where labels are very few."""

import logging

import numpy as np

from csi_jax.charting import anchoring, distilling
from csi_jax.charting import chart as charts
from csi_jax.charting.chart import Chart
from csi_jax.errors import InputError
from csi_jax.methods.base import Method
from csi_jax.methods.fast.method import FastMethod
from csi_jax.model import conformal
from csi_jax.model.model import HeldOut, Model, PseudoLabelled
from csi_jax.runtime.batching import take
from csi_jax.survey import splits
from csi_jax.survey.survey import order_of
from csi_jax.training.holdout import FEWEST_TO_HOLD_OUT
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.workdir import Saving

_log = logging.getLogger(__name__)
_USEFUL = 0.8  # of the leave-one-out error of guessing the labels' centre
_FEWEST_TO_CHECK = 6  # known positions, for a chart that has a warning
_NINTH_DECILE = 1.75  # over the root mean square; Rayleigh's 1.52 has too light a tail


def chart_of(
    method: Method, data: TrainingSet, unlabelled: np.ndarray, saving: Saving
) -> Chart | None:
    """Of the unlabelled rows and then the labelled ones; None unless the first are walks."""
    assert isinstance(method, FastMethod)
    if data.offsets.shape[1] != 2 or not charts.can_chart(
        order_of(data.extracted.survey[unlabelled])
    ):
        return None
    try:
        found = charts.build(
            method, data.extracted, np.r_[unlabelled, data.rows], data.seed, saving
        )
    except InputError as refusal:
        _log.info("The walks give no chart: %s.", refusal)
        return None
    _log.info("%s", found.quality)
    return found


def model_of(
    chart: Chart, method: Method, data: TrainingSet, unlabelled: np.ndarray, saving: Saving
) -> Model | None:
    """The chart in metres, for 3 to 17 positions. None for more, or if it does not fit them.

    The radius adds that of the chart's own error: 1.75 times `Anchored.spread`.
    """
    assert isinstance(method, FastMethod)
    first = np.unique(data.offsets, axis=0, return_index=True)[1]
    if not anchoring.FEWEST_POSITIONS <= len(first) < FEWEST_TO_HOLD_OUT:
        return None
    count, scale = len(unlabelled), data.labels.scale
    found = anchoring.anchored(chart.position, np.r_[np.full((count, 2), np.nan), data.offsets])
    errors, warnings = found.errors[count:], chart.quality.warnings()
    for warning in warnings:
        _log.warning("%s", warning)
    centre = np.linalg.norm(data.offsets[first] - data.offsets[first].mean(axis=0), axis=1).mean()
    centre *= len(first) / (len(first) - 1)
    if warnings and len(first) < _FEWEST_TO_CHECK:
        text = "The chart of the walks is left out: it takes %d known positions to check it."
        _log.warning(text, _FEWEST_TO_CHECK)
        return None
    if errors[first].mean() > _USEFUL * centre:
        text = "The chart of the walks is left out: it misses the known positions by %.3g m."
        _log.warning(text, errors[first].mean())
        return None
    if found.mirror:
        _log.warning(
            "The known positions lie nearly on one line, so the map may be mirrored in it, and"
            " radius90 is wide: add a position far from that line."
        )

    rows = distilling.rows_of(chart)
    rows = rows[rows < count]
    position = np.r_[found.position[rows], data.offsets] / scale
    both = data.with_rows(np.r_[unlabelled[rows], data.rows], position)
    both.offsets[len(rows) :] = data.offsets
    step = np.r_[chart.step[rows], np.full(len(data.rows), -1)]
    model = distilling.distilled(method, both, step, saving._replace(stage="-charted"))

    common = float(np.hypot(_NINTH_DECILE * found.spread, found.mirror))
    largest = conformal.diagonal(both.offsets)
    points = (
        len(rows) if model.readout.keeps_repeats else splits.number(position[: len(rows)]).max() + 1
    )
    _log.info("%d known positions put the chart of %d samples in metres.", len(first), len(rows))
    return model.replace(
        radius=model.radius and model.radius._replace(common=common, largest=largest),
        held_out=take(
            HeldOut(data.rows, errors, np.full(len(errors), common)), np.isfinite(errors)
        ),
        pseudo_labelled=PseudoLabelled(int(points), float(np.median(errors[first]))),
    )

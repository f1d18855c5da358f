"""From walks without positions to a `Positioner` in chart coordinates."""

import dataclasses
import functools
import logging

import numpy as np

from csi_jax.charting import chart as charts
from csi_jax.charting import distilling
from csi_jax.errors import InputError
from csi_jax.methods.fast.method import FastMethod
from csi_jax.model.model import Model
from csi_jax.positioner.fit import begin, finished_model
from csi_jax.positioner.positioner import Positioner
from csi_jax.recipes import FAST, Fast
from csi_jax.runtime import files, hosts
from csi_jax.runtime.batching import in_32_bits
from csi_jax.survey.survey import Survey, order_of
from csi_jax.training import capacity
from csi_jax.training.assembly import assemble, write_model
from csi_jax.training.extraction import extract
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.workdir import Saving, open_if_given

_log = logging.getLogger(__name__)


def chart(
    survey: Survey,
    recipe: Fast = FAST,
    seed: int = 0,
    workdir: files.PathLike | None = None,
    *,
    checkpoint_seconds: float = 60.0,
    tensorboard: bool = False,
) -> Positioner:
    """Learn relative positions from walks with nothing but times. Any positions are ignored.

    The model is in chart coordinates: like the site's, but turned, shifted and perhaps mirrored,
    in units of the way that is walked in a second. Its `radius90` leaves out the chart's own
    distortion. It logs the chart's score, and warns if the chart cannot be trusted. For metres,
    give `fit` the same walks and three or more known positions. The arguments are as in `fit`.
    """
    with hosts.together(), open_if_given(workdir) as folder:
        saving = Saving(folder, checkpoint_seconds, tensorboard)
        return Positioner(chart_in(saving, survey, recipe, seed))


def walked(survey: Survey) -> Survey:
    """The samples that a chart is made from, without their positions."""
    if len(order_of(survey).rows) == 0:
        raise InputError(
            "a chart needs each sample's time: add an array or column `time`, and `track` if there"
            " are several walks or devices. For one walk at a steady rate, the row number will do"
        )
    survey = survey[np.sort(charts.timed_rows(survey))]
    survey.position = survey.crs = None
    return survey


@in_32_bits()
@capacity.explaining()
def chart_in(saving: Saving, survey: Survey, recipe: Fast, seed: int) -> Model:
    """`chart`, in a work directory that the caller keeps open if there is one."""
    if not isinstance(recipe, Fast) or recipe.dimensions == 3:
        raise InputError("a chart needs the recipe `fast`, in two dimensions")
    survey, workdir = walked(survey), saving.workdir
    recipe = dataclasses.replace(recipe, dimensions=2)
    method = begin(saving, survey, recipe, seed)
    model = finished_model(workdir, survey, recipe) if workdir else None
    if model is None:
        assert isinstance(method, FastMethod)
        capacity.require(method, len(survey), len(survey))
        extracted = extract(method, survey)
        if workdir:
            workdir.require(data=extracted.fingerprint)
        usable = np.flatnonzero(extracted.usable)
        found = charts.build(method, extracted, usable, seed, saving)
        rows = distilling.rows_of(found)
        data = TrainingSet.of(extracted, usable[rows], found.position[rows], seed)
        model = distilling.distilled(method, data, found.step[rows], saving)
        model = model.replace(held_out=None)  # whose errors are not in metres
        model = assemble(model, data)
        model = model.replace(chart=found.quality, cmd=None)
        if workdir:
            hosts.on_first(functools.partial(write_model, model, workdir.path))
    assert model.chart is not None
    _log.info("%s", model.chart)
    for warning in model.chart.warnings():
        _log.warning("%s", warning)
    return model

"""From a survey to a `Positioner`: hold out, train, weigh and calibrate."""

import dataclasses
import functools
import logging

import numpy as np

from csi_jax.errors import InputError
from csi_jax.methods.base import Method
from csi_jax.model import schema, storage
from csi_jax.model.model import Model
from csi_jax.positioner.positioner import Positioner
from csi_jax.recipes import FAST, Fast, Recipe, dimensions_of
from csi_jax.runtime import compiler, files, hosts
from csi_jax.runtime.batching import in_32_bits
from csi_jax.semisupervised import charted, self_training
from csi_jax.survey import fingerprint, sites, spots
from csi_jax.survey.survey import Survey, is_withheld, labelled_rows, order_of, positions_of
from csi_jax.training import capacity, history
from csi_jax.training.assembly import assemble, write_model
from csi_jax.training.calibration import calibrate
from csi_jax.training.checking import checked, method_for
from csi_jax.training.extraction import extract
from csi_jax.training.holdout import choose
from csi_jax.training.selection import weigh
from csi_jax.training.trainer import train_encoders
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.workdir import Saving, Workdir, has_finished, open_if_given

_log = logging.getLogger(__name__)
_FEWEST_SAMPLES = 4


def fit(
    survey: Survey,
    recipe: Recipe = FAST,
    *,
    seed: int = 0,
    workdir: files.PathLike | None = None,
    checkpoint_seconds: float = 60.0,
    tensorboard: bool = False,
) -> Positioner:
    """Train a model on every usable sample of the survey, on all devices.

    It first warns of what `audit` finds, and repairs in a copy what that is sure of. The model's
    recipe has the `dimensions` that were used. `fast` also learns from samples without a position;
    with walks that have times, three positions are enough.

    With a `workdir`, the state is saved there every `checkpoint_seconds` and on SIGTERM, the same
    call resumes exactly, and the finished model is left in its `model/`. `tensorboard` also writes
    event files there. After `jax.distributed.initialize`, every host must make the same call.
    """
    if not isinstance(recipe, Recipe):
        raise InputError(f"the recipe must come from csi_jax.recipes, such as FAST, not {recipe!r}")
    with hosts.together():
        data = checked(survey, recipe.dimensions, recipe.keep_labels, workdir)
        recipe = dataclasses.replace(recipe, dimensions=data.dimensions)
        with open_if_given(workdir) as folder:
            saving = Saving(folder, checkpoint_seconds, tensorboard)
            return Positioner(fit_in(saving, data.survey, recipe, seed))


@in_32_bits()
@capacity.explaining()
def fit_in(saving: Saving, survey: Survey, recipe: Recipe, seed: int) -> Model:
    """`fit` after its audit, in a work directory that the caller keeps open if there is one."""
    workdir, position = saving.workdir, positions_of(survey, dimensions_of(recipe))
    method = begin(saving, survey, recipe, seed)
    if workdir and (finished := finished_model(workdir, survey, recipe)):
        return finished

    # Features
    is_labelled = np.isfinite(position).all(axis=1)
    capacity.require(method, len(survey), int(is_labelled.sum()))
    extracted = extract(method, survey)
    if workdir:
        workdir.require(data=extracted.fingerprint)
    unlabelled = np.zeros(0, int)
    if isinstance(method.recipe, Fast) and method.recipe.use_unlabelled:
        unlabelled = self_training.rows_of(is_labelled, extracted.usable, is_withheld(survey))
    readout, takes = method.readout(), len(unlabelled) > 0
    fewest = max(_FEWEST_SAMPLES, readout.neighbours if readout.form == "inverse" else 0)
    rows = labelled_rows(
        position, extracted.usable, "training", fewest - takes, takes_unlabelled=takes
    )
    position = spots.without_jitter(position, survey.csi)
    data = TrainingSet.of(extracted, rows, position[rows], seed)

    # A chart of any walks. With too few labels to validate on, it gives the model.
    chart = charted.chart_of(method, data, unlabelled, saving) if takes else None
    model = charted.model_of(chart, method, data, unlabelled, saving) if chart else None

    # Hold out, train, weigh and calibrate; then the same again, with pseudo-labels
    if model is None:
        if len(rows) < fewest:
            raise InputError(
                "the unlabelled samples give no usable chart, and without one training needs at"
                f" least {fewest} labelled samples, not {len(rows)}"
            )
        floor, fraction = sites.floor_first(data.labels.position), recipe.calibration_fraction
        holdout = choose(survey[rows], floor, fraction, seed, method.MOST_CROSS_VALIDATED)
        encoders, holdout, curves = train_encoders(method, data, holdout, saving)
        model, validation = weigh(encoders, data, holdout)
        model = curves.finish(calibrate(model, validation, data, holdout))
        if takes:
            model = self_training.improve(
                model, validation, method, data, holdout, unlabelled, chart, saving
            )

    model = assemble(model, data)
    if workdir:
        stored = model if saving.keep_cmd else model.replace(cmd=None)
        hosts.on_first(functools.partial(write_model, stored, workdir.path))
    return model


def begin(saving: Saving, survey: Survey, recipe: Recipe, seed: int) -> Method:
    """The run's method, unless its settings are wrong or differ from the folder's."""
    workdir = saving.workdir
    if not 0 <= seed < 2**31:
        raise InputError(f"the seed must be from 0 to {2**31 - 1}, not {seed}")
    if saving.tensorboard:
        history.require_tensorboard(saving)
    compiler.free_memory_maps()
    if workdir:
        workdir.require(
            recipe=schema.describe(recipe), seed=int(seed), split=survey.provenance.split
        )
    method = method_for(recipe, survey, workdir)
    if workdir:
        order, layout = method.layout.subcarrier_order, method.layout
        workdir.require(subcarrier_order=order, stations=layout.stations or layout.input_stations)
        workdir.require(groups=fingerprint.of_groups(survey))
        workdir.require(times=order_of(survey).fingerprint, code=method.code_fingerprint)
    return method


def finished_model(workdir: Workdir, survey: Survey, recipe: Recipe) -> Model | None:
    """The folder's model, if its run has finished and was on this survey."""
    if not hosts.number_from_first(functools.partial(has_finished, workdir.path, recipe)):
        return None
    workdir.require(data=fingerprint.of(survey))
    _log.info("%s has finished training; using its model.", workdir.path)
    return hosts.each(functools.partial(storage.load, workdir.path / "model", recipe))

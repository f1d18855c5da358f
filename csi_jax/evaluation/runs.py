"""Whole runs: testing a model, comparing methods, and training with a test."""

import dataclasses
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from csi_jax import recipes
from csi_jax.auditing.estimates import doubts
from csi_jax.errors import InputError, naming
from csi_jax.evaluation import choices, findings, rows, sweeps
from csi_jax.evaluation.comparison import Comparison
from csi_jax.evaluation.protocol import TEST_FRACTION, Run, runs_of
from csi_jax.evaluation.results import Results
from csi_jax.evaluation.table import ResultTable, Trial
from csi_jax.evaluation.train_test import TrainTestSplit, embed, locate_and_embed
from csi_jax.model import cmd
from csi_jax.positioner.fit import fit_in
from csi_jax.positioner.positioner import Positioner, locator_of
from csi_jax.recipes import Recipe
from csi_jax.runtime import files, hosts
from csi_jax.survey import fingerprint, spots
from csi_jax.survey.survey import Survey
from csi_jax.tracking.tracker import track
from csi_jax.training.checking import checked
from csi_jax.training.workdir import Saving, open_workdir

_log = logging.getLogger(__name__)


def evaluate(
    model: Positioner,
    survey: Survey,
    *,
    tracking: str = "off",
    speed: float | None = None,
    command: str | None = None,
) -> Results:
    """Test a model on every sample of a survey with positions, beside CMD if the model keeps that.

    Impossible labels are left out. Labels that are late or in another frame, by the model's
    estimates, are named and count as they are.

    Args:
      model: from `fit` or `Positioner.load`.
      survey: samples that the model was not trained on.
      tracking: "filter" or "smooth" to test `Positioner.track`. The model's estimates of each
        sample alone are then the method "single".
      speed: as in `Positioner.track`.
      command: what the report shows under "To reproduce".
    """
    if tracking not in recipes.TRACKING:
        raise InputError(f"tracking is one of {', '.join(recipes.TRACKING)}, not {tracking!r}")
    if tracking == "off" and speed is not None:
        raise InputError("a speed is only of use with tracking: choose filter or smooth")
    locator = locator_of(model)
    fitted, name = locator.model, model.recipe.name
    with naming(survey.provenance.name):
        truth = fitted.truth(fitted.possible(survey))
        places = spots.without_jitter(truth, survey.csi)
        if tracking == "off":
            found, embedded = locate_and_embed(locator, survey, places)
            estimates = {name: found}
        else:
            tracked = track(locator, survey, tracking == "smooth", speed)
            estimates = {name: tracked.tracked, "single": tracked.single}
            embedded = embed(locator, survey, places)
        doubted = doubts(survey, truth, estimates.get("single", estimates[name]).position)
        for text in doubted:
            _log.warning("%s", text)
        if (baseline := cmd.locate(fitted, survey)) is not None:
            estimates["cmd"] = baseline
        keywords = "" if tracking == "off" else f", {tracking=}, {speed=}"
        config: dict[str, Any] = {"model": fitted.identity, "data": fingerprint.of(survey)}
        config |= {"tracking": tracking, "speed": speed and float(speed)}
        samples = rows.samples(truth, places, survey)
        trial = Trial(
            run=Run("given", 0, 1.0),
            train=fitted.surveyed,
            models={name: fitted},
            embedded=embedded,
        )
        table = ResultTable(
            rows=rows.join(rows.located(samples, *own, run="") for own in estimates.items()),
            trials=(trial,),
            methods=tuple(estimates),
            survey=survey,
            command=command or f"csi_jax.evaluate(model, survey{keywords})",
            configs={"": {"command": "evaluate", **config}},
            crs=fitted.crs,
            tracking=tracking,
            audit=tuple(doubted),
        )
        return _results(table)


def compare(
    survey: Survey,
    methods: Sequence[Any] | Mapping[str, Any] = ("fast", "cmd"),
    test_fraction: float = TEST_FRACTION,
    split: str | Sequence[str] = "random",
    seed: int = 0,
    *,
    seeds: Sequence[int] | None = None,
    folds: int | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    reference: str | None = None,
    dimensions: int | None = None,
    keep_labels: bool = False,
    baseline_neighbours: int = recipes.PAPER.neighbours,
    workdir: files.PathLike | None = None,
    checkpoint_seconds: float = 60.0,
    tensorboard: bool = False,
    command: str | None = None,
) -> Results:
    """Train and test several methods on the same splits of a survey. CMD is always among them.

    All their settings are checked before any is trained. The survey is audited and repaired once,
    as in `fit`, and the errors are against the repaired labels.

    Args:
      survey: samples with positions.
      methods: recipes; names ("fast", "paper", "direct", "probmap", "regression", "cmd", "svd",
        "magn", "logamp", "adp", "cir"); objects with scikit-learn's `fit` and `predict`, which get
        amplitudes in decibels; or pairs of such an object's own features, as a function of complex
        CSI [n, antennas, subcarriers], and the object. A dictionary gives each a name of your own.
      test_fraction: the share of the samples to test on.
      split: how they are held out, as in `Survey.split`. With a list of several kinds, the results
        are the first's, and their `summary` has all.
      seed: seeds the split and the training.
      seeds: in place of `seed`, to repeat everything for each. The results then hold all their
        test samples, one split after another, and the first split's models.
      folds: in place of `test_fraction`, to test every sample once by cross-validation. They are
        pooled as seeds are.
      grid: values to try for some fields of the recipes, such as `{"temperature": [0.5, 1.5]}`;
        "paper.temperature" is of one method alone. Every combination is scored on a fifth of each
        run's training samples. The best is trained on all of them, and only that one is tested.
      reference: the name of a method. Each other's mean error is given as a ratio to this one's,
        with a 95% interval from resampling the test positions for both at once.
      dimensions: 2 or 3, for all methods; by default a recipe's own, or the survey's.
      keep_labels: as in a recipe, for all methods.
      baseline_neighbours: how many training samples make one estimate of a baseline.
      workdir: where each method's checkpoints and model go, so that the same call resumes.
      checkpoint_seconds: the time between checkpoints.
      tensorboard: also write TensorBoard's event files in each method's folder.
      command: what the report shows under "To reproduce".
    """
    runs = runs_of(test_fraction, split, seed, seeds, folds)
    chosen = choices.chosen(methods, dimensions, keep_labels, baseline_neighbours)
    if reference not in (None, *(names := chosen.methods | {"cmd": None})):
        raise InputError(f"the reference must be one of {', '.join(names)}, not {reference!r}")
    given = {"seeds": seeds, "folds": folds, "grid": grid, "reference": reference}
    more = "".join(f", {name}={own!r}" for name, own in given.items() if own is not None)
    with naming(survey.provenance.name), hosts.together():
        data = checked(survey, chosen.shared.dimensions, chosen.shared.keep_labels, workdir)
        comparison = Comparison(
            data=data,
            methods=sweeps.settings(chosen.resolved(data.dimensions), grid or {}),
            runs=runs,
            saving=Saving(None, checkpoint_seconds, tensorboard),
            command=command
            or f"csi_jax.compare(survey, {methods!r}, {test_fraction}, {split!r}, {seed=}{more})",
        )
        table = comparison.run(None if workdir is None else files.local_path(workdir))
        return _results(dataclasses.replace(table, reference=reference))


def train_and_test(
    survey: Survey,
    recipe: Recipe,
    *,
    test_fraction: float,
    split: str,
    seed: int,
    workdir: files.PathLike,
    checkpoint_seconds: float,
    tensorboard: bool = False,
    keep_cmd: bool = True,
    command: str,
) -> Results | None:
    """`fit` on one side of a split. It is tested on the other, if that has samples."""
    with naming(survey.provenance.name), hosts.together():
        data = checked(survey, recipe.dimensions, recipe.keep_labels, workdir)
        recipe = dataclasses.replace(recipe, dimensions=data.dimensions)
        sides = TrainTestSplit(data, Run(split, seed, test_fraction), workdir)
        config = sides.config | {"command": "train"}
        with open_workdir(workdir, **config) as folder:
            saving = Saving(folder, checkpoint_seconds, tensorboard, keep_cmd)
            fitted = fit_in(saving, sides.train, recipe, seed)
        if len(sides.test) == 0:
            return None
        methods = choices.chosen([recipe]).resolved(data.dimensions)
        return _results(sides.test_all(methods, {recipe.name: (fitted, math.nan)}, command, config))


def _results(table: ResultTable) -> Results:
    texts = (t for own in table.splits for t in (*findings.failures(own), *findings.warnings(own)))
    for text in dict.fromkeys(texts):
        _log.warning("%s", text)
    return Results(table)

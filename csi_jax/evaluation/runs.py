"""Whole runs, each a function of its settings and a work directory."""

import dataclasses
import hashlib
import logging
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from csi_jax import _files, baselines, recipes
from csi_jax import _flags as options
from csi_jax.errors import InputError, naming
from csi_jax.evaluation import files
from csi_jax.evaluation.findings import Results, aligned
from csi_jax.formats.datasets import munich
from csi_jax.formats.load import Loaded
from csi_jax.positioner.positioner import Estimate, Positioner
from csi_jax.survey import geo, stream
from csi_jax.survey.survey import Survey, positions_of
from csi_jax.training import devices
from csi_jax.training.pipeline import fit_in
from csi_jax.training.workdir import open_workdir

_log = logging.getLogger(__name__)


class Baseline(NamedTuple):
    """An untrained method's settings."""

    dimensions: int
    neighbours: int = recipes.PAPER.neighbours


Methods = dict[str, recipes.Recipe | Baseline]


@dataclasses.dataclass(frozen=True)
class Trial:
    """A survey and how to split it."""

    loaded: Loaded
    command: str
    seed: int = 0
    test_fraction: float = 0.1
    split: str = "random"
    checkpoint_seconds: float = 60.0

    @classmethod
    def from_flags(cls, values: options.Flags, command: str) -> Self:
        """The trial that the flags describe; what has no flag keeps its default."""
        _files.local(values.workdir)
        names = ("seed", "test_fraction", "split", "checkpoint_seconds")
        given = {name: values[name].value for name in names if name in values}
        return cls(options.load(values), command, **given)

    def parts(self) -> tuple[Survey, Survey, dict[str, Any]]:
        """Training samples, test samples, and what a work directory records of the split."""
        train, test = self.loaded.survey.split(self.test_fraction, self.seed, self.split)
        config = {"seed": self.seed, "test_fraction": self.test_fraction, "split": self.split}
        return train, test, config | {"test_data": stream.fingerprint(test)}


def chosen_methods(values: options.Flags, trial: Trial) -> Methods:
    """The methods that `--methods` names. Unless named, those that cannot run are left out."""
    names = [name.lower() for name in values.methods]
    if not names:
        raise InputError(f"--methods is empty: choose from {','.join(options.METHODS)}")
    if not values["methods"].present and trial.loaded.survey.csi.shape[1] < 7:
        _log.warning("paper and direct need at least 7 antennas, and are left out.")
        names = [name for name in names if name not in ("paper", "direct")]
    chosen = options.chosen_recipes(values, names)
    shared = {f: values[f].value for f in Baseline._fields if values[f].value is not None}
    paper = dataclasses.replace(recipes.PAPER, **shared)
    return {name: chosen.get(name, Baseline(paper.dimensions, paper.neighbours)) for name in names}


def train(trial: Trial, recipe: recipes.Recipe, folder: _files.PathLike) -> None:
    """Train one recipe, and test it if there are test samples."""
    with naming(trial.loaded.name):
        training, test, config = trial.parts()
        with open_workdir(folder, command="train", **config) as workdir:
            model = fit_in(workdir, training, recipe, trial.seed, trial.checkpoint_seconds)
            if not devices.is_first_host():
                return
            if len(test):
                cmd = _baseline("cmd", Baseline(recipe.dimensions), training, test, model)
                found = {recipe.name: model.locate(test), "cmd": cmd}
                results = _results(trial, training, test, found, {recipe.name: model})
                files.write_report(results, workdir.path)
                announce(results, workdir.path)
    print(f"Model: {workdir.path / 'model'}")


def compare(trial: Trial, methods: Methods, folder: _files.PathLike) -> Results | None:
    """Run every method on one split, with CMD beside them. Only the first host gets results."""
    if trial.test_fraction == 0:
        raise InputError("a comparison needs test samples: give a --test_fraction above 0")
    dimensions = next(iter(methods.values())).dimensions
    methods = methods | {"cmd": methods.get("cmd", Baseline(dimensions))}
    untrained = {name: m for name, m in methods.items() if isinstance(m, Baseline)}
    with naming(trial.loaded.name):
        training, test, config = trial.parts()
        with open_workdir(folder, command="compare", **config) as workdir:
            workdir.begin(data=stream.fingerprint(training), baselines=untrained["cmd"]._asdict())
            models = {}
            for name, recipe in methods.items():
                if isinstance(recipe, recipes.Recipe):
                    _log.info("Method %s:", name)
                    with open_workdir(workdir.path / name, **config) as own:
                        seconds = trial.checkpoint_seconds
                        models[name] = fit_in(own, training, recipe, trial.seed, seconds)
            if not devices.is_first_host():
                return None
            found = {name: model.locate(test) for name, model in models.items()}
            first = next(iter(models.values()), None)
            found |= {n: _baseline(n, m, training, test, first) for n, m in untrained.items()}
            results = _results(trial, training, test, {n: found[n] for n in methods}, models)
            for name in methods:
                files.write_numbers(results, name, workdir.path / name)
            files.write_report(results, workdir.path)
    return results


def evaluate(model: Positioner, loaded: Loaded, folder: _files.PathLike, command: str) -> None:
    """Test a model on all of a survey."""
    fitted, test, name = model._fitted, loaded.survey, model.recipe.name
    identity = hashlib.sha256(b"".join(part.tobytes() for part in fitted.index)).hexdigest()
    with naming(loaded.name), open_workdir(folder, command="evaluate", model=identity) as workdir:
        truth, found = model._truth(test), {name: model.locate(test)}
        if (cmd := _stored_cmd(model, test)) is not None:
            found["cmd"] = cmd
        results = Results(
            data=loaded.name,
            credit=_credit(loaded),
            split="given",
            train=fitted.origin + fitted.index.positions,
            truth=truth,
            rows=np.arange(len(test)),
            crs=fitted.crs,
            estimates=found,
            models={name: fitted},
            command=command,
        )
        workdir.begin(data=stream.fingerprint(test))
        files.write_report(results, workdir.path)
    announce(results, workdir.path)


def announce(results: Results, folder: _files.PathLike) -> None:
    """Print the errors and where the report is."""
    for warning in results.warnings():
        _log.warning("%s", warning)
    print(aligned(results.table()), results.conditions(), sep="\n")
    if results.credit:
        print(results.credit)
    print(f"Report: {Path(folder) / 'report.html'}")


def _results(
    trial: Trial,
    training: Survey,
    test: Survey,
    estimates: dict[str, Estimate],
    models: dict[str, Positioner],
) -> Results:
    dimensions = next(iter(estimates.values())).position.shape[1]
    assert test._rows is not None
    return Results(
        data=trial.loaded.name,
        credit=_credit(trial.loaded),
        split=trial.split,
        train=positions_of(training, dimensions),
        truth=positions_of(test, dimensions),
        rows=test._rows,
        crs=test.crs,
        estimates=estimates,
        models={name: model._fitted for name, model in models.items()},
        command=trial.command,
    )


def _credit(loaded: Loaded) -> str:
    return munich.CREDIT if loaded.name == munich.NAME else ""


def _baseline(
    name: str, settings: Baseline, training: Survey, test: Survey, model: Positioner | None
) -> Estimate:
    """A `model` trained on the same samples can spare CMD a pass over them."""
    if model is not None and name == "cmd" and settings == Baseline(model.recipe.dimensions):
        stored = _stored_cmd(model, test)
        if stored is not None:
            return stored
    position = baselines.baseline_estimate(name, training, test, **settings._asdict())
    degrees = None if test.crs is None else geo.convert(position, test.crs, geo.DEGREES)
    return Estimate(position, np.full(len(test), np.nan), degrees)


def _stored_cmd(model: Positioner, test: Survey) -> Estimate | None:
    references = model._fitted.cmd
    if references is None:
        return None
    offset = baselines._from_stored(references.embeddings, references.positions, test)
    return model._estimate(offset, np.full(len(test), np.nan))

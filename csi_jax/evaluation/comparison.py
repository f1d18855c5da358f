"""Several methods on one split of a survey, or on one split after another."""

import contextlib
import dataclasses
import functools
import logging
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from csi_jax.auditing.audit import Audited
from csi_jax.errors import InputError
from csi_jax.evaluation import costs, rows, sweeps
from csi_jax.evaluation.choices import Choice, Untrained, about
from csi_jax.evaluation.estimators import Estimator
from csi_jax.evaluation.protocol import Run, configs_of
from csi_jax.evaluation.rows import Rows
from csi_jax.evaluation.table import ResultTable, pooled
from csi_jax.evaluation.train_test import TrainTestSplit
from csi_jax.methods import METHODS
from csi_jax.methods.base import Labels
from csi_jax.model import schema
from csi_jax.model.locator import Locator
from csi_jax.positioner.fit import fit_in
from csi_jax.recipes import Recipe
from csi_jax.survey import fingerprint
from csi_jax.survey.survey import is_withheld, positions_of
from csi_jax.training.workdir import Saving, open_if_given, require_workdir

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """What `compare` was asked for, but for the folder."""

    data: Audited
    methods: dict[str, dict[str, Choice]]  # each under one or more settings
    runs: list[Run]
    saving: Saving
    command: str

    def run(self, folder: Path | None) -> ResultTable:
        """Each run has a folder, which guards its own results. Nothing trains unchecked."""
        for run in self.runs:
            self._check(run, _in(folder, run.name))
        if configs := configs_of(self.runs):  # a fingerprint takes a pass over the survey
            shared = {"data": fingerprint.of(self.data.survey), "grid": self._grid()}
            configs = {name: config | shared for name, config in configs.items()}
        with contextlib.ExitStack() as stack:
            for name, config in configs.items():
                if workdir := stack.enter_context(open_if_given(_in(folder, name), **config)):
                    workdir.begin()
            found = [self._once(run, _in(folder, run.name)) for run in self.runs]
        return pooled(found, configs)

    def _grid(self) -> str | None:
        """The settings that are chosen among."""
        swept = (f"{name} {' '.join(own)}" for name, own in self.methods.items() if len(own) > 1)
        return "; ".join(swept) or None

    def _check(self, run: Run, folder: Path | None) -> None:
        """The split, each method's settings on its training samples, and what the folder holds."""
        sides = TrainTestSplit(self.data, run, folder)
        for name, settings in self.methods.items():
            train = (self._validation(sides) if len(settings) > 1 else sides).train
            position = positions_of(train, self.data.dimensions)
            position = position[np.isfinite(position).all(axis=1)]
            for setting, method in settings.items():
                own = _folder_of(name, setting) if len(settings) > 1 else name
                with about(f"method {own}"):
                    if isinstance(method, Estimator):
                        method.check(train)
                    elif isinstance(method, Recipe) and len(position) > 1:
                        require_workdir(_in(folder, own), recipe=schema.describe(method))
                        METHODS[method.name].check(method, train, Labels.of(position))
                    elif (count := len(position)) < (fewest := getattr(method, "neighbours", 1)):
                        raise InputError(f"needs at least {fewest} usable samples, not {count}")

    def _validation(self, sides: TrainTestSplit) -> TrainTestSplit:
        """A run's training samples, divided as its survey was."""
        data = Audited(sides.train[~is_withheld(sides.train)], self.data.dimensions)
        run = sides.run._replace(test_fraction=sweeps.VALIDATION_FRACTION, fold=None)
        with about("the grid's validation samples"):
            return TrainTestSplit(data, run, None)

    def _once(self, run: Run, folder: Path | None) -> ResultTable:
        """With a folder for each recipe."""
        if run.name:
            _log.info("Run %s:", run.name)
        sides = TrainTestSplit(self.data, run, folder)
        methods = {name: next(iter(own.values())) for name, own in self.methods.items()}
        baseline = methods["cmd"]
        assert isinstance(baseline, Untrained)
        config = sides.config | {"command": "compare", "grid": self._grid()}
        config |= {"folds": run.fold and run.fold[1], "repeated": False}
        trained, tried, curves = {}, [], {}
        with open_if_given(folder, **config) as workdir:
            config |= {"data": fingerprint.of(sides.train), "baselines": baseline.settings}
            if workdir:
                workdir.begin(**config)
            # A user's estimators come first: they cannot be checked in full, and do not resume.
            for name in sorted(methods, key=lambda name: isinstance(methods[name], Recipe)):
                if len(self.methods[name]) > 1:
                    methods[name], validated, curves[name] = self._choose(name, sides, folder)
                    tried.append(validated)
                if not isinstance(methods[name], Untrained):
                    trained[name] = self._train(name, methods[name], sides, folder)
        found = sides.test_all(methods, trained, self.command, config, curves)
        return dataclasses.replace(found, rows=rows.join([found.rows, *tried]))

    def _choose(
        self, name: str, sides: TrainTestSplit, folder: Path | None
    ) -> tuple[Choice, Rows, dict[str, np.ndarray]]:
        """The setting of the least mean validation error; and every setting's rows and losses."""
        inner, found, losses = self._validation(sides), {}, {}
        samples = sides.samples[~sides.is_test][~is_withheld(sides.train)][inner.is_test]
        for setting, recipe in self.methods[name].items():
            fitted, _ = self._train(_folder_of(name, setting), recipe, inner, folder)
            estimate, losses[setting] = Locator(fitted).locate(inner.test), fitted.losses
            found[setting] = rows.located(samples, name, estimate, setting=setting)
        best = min(found, key=lambda setting: rows.score(found[setting])["mean_error"])
        tried = rows.join(found.values()).assign(part="validation")
        return self.methods[name][best], tried.assign(chosen=tried["setting"] == best), losses

    def _train(self, name: str, method: Choice, sides: TrainTestSplit, folder: Path | None) -> Any:
        """The fitted method, and its seconds."""
        _log.info("Method %s:", name)
        if isinstance(method, Estimator):
            with about(f"method {name}"):
                return costs.timed(functools.partial(method.fit, sides.train, sides.run.seed))
        assert isinstance(method, Recipe)
        with open_if_given(_in(folder, name), **sides.config) as own:
            saving = self.saving._replace(workdir=own)
            train = functools.partial(fit_in, saving, sides.train, method, sides.run.seed)
            return costs.timed_in(own.path, method, train) if own else costs.timed(train)


def _folder_of(method: str, setting: str) -> str:
    return f"{method},{quote(setting, safe='=,')}"


def _in(folder: Path | None, name: str) -> Path | None:
    return folder and folder / name

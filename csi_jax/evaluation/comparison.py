"""Several methods on one split of a survey, or on one split after another."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csi_jax.auditing.audit import Audited
from csi_jax.errors import FileError, InputError
from csi_jax.evaluation import costs, pooling
from csi_jax.evaluation.choices import Choice, Untrained
from csi_jax.evaluation.estimators import Estimator
from csi_jax.evaluation.findings import Findings
from csi_jax.evaluation.protocol import Repeats, Run
from csi_jax.evaluation.train_test import TrainTestSplit
from csi_jax.methods import METHODS
from csi_jax.methods.base import Labels
from csi_jax.model import schema
from csi_jax.positioner.fit import fit_in
from csi_jax.recipes import Recipe
from csi_jax.survey import fingerprint
from csi_jax.survey.survey import positions_of
from csi_jax.training.workdir import Saving, open_if_given, require_workdir

_log = logging.getLogger(__name__)


class Compared(NamedTuple):
    """What one folder of a comparison holds."""

    findings: Findings
    config: dict[str, Any]  # what it records, to tell this test from another
    parts: dict[str, "Compared"]  # by the names of the folders in it


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """What `compare` was asked for, but for the folder."""

    data: Audited
    methods: dict[str, Choice]
    repeats: Repeats
    saving: Saving
    command: str

    def run(self, folder: Path | None) -> Compared:
        """With a folder for each kind of split, if there are several. Nothing trains unchecked."""
        kinds = self.repeats.splits
        folders = {kind: _in(folder, kind if len(kinds) > 1 else "") for kind in kinds}
        for kind, own in folders.items():
            for name, run in self.repeats.runs(kind).items():
                self._check(run, _in(own, name))
        if len(kinds) == 1:
            return self._of_one_kind(kinds[0], folder)
        with self._begun(folder, "several") as config:
            parts = {kind: self._of_one_kind(kind, own) for kind, own in folders.items()}
        first, *others = (part.findings for part in parts.values())
        return Compared(dataclasses.replace(first, other_splits=tuple(others)), config, parts)

    def _check(self, run: Run, folder: Path | None) -> None:
        """The split, each method's settings on its training samples, and what the folder holds."""
        train = TrainTestSplit(self.data, run, folder).train
        position = positions_of(train, self.data.dimensions)
        position = position[np.isfinite(position).all(axis=1)]
        for name, method in self.methods.items():
            with _about(name):
                if isinstance(method, Estimator):
                    method.check(train)
                elif isinstance(method, Recipe) and len(position) > 1:
                    require_workdir(_in(folder, name), recipe=schema.describe(method))
                    METHODS[method.name].check(method, train, Labels.of(position))
                elif len(position) < (fewest := getattr(method, "neighbours", 1)):
                    raise InputError(f"needs at least {fewest} usable samples, not {len(position)}")

    def _of_one_kind(self, split: str, folder: Path | None) -> Compared:
        """With a folder for each seed and fold, which guards its own results."""
        runs, parts = self.repeats.runs(split), {}
        if "" in runs:
            return self._once(runs[""], folder)
        with self._begun(folder, split) as config:
            for name, run in runs.items():
                fold = f", fold {run.fold[0]}" if run.fold else ""
                _log.info("Seed %d%s of the %s split:", run.seed, fold, split)
                parts[name] = self._once(run, _in(folder, name))
        found = {run: parts[name].findings for name, run in runs.items()}
        return Compared(pooling.pooled(found), config, parts)

    @contextlib.contextmanager
    def _begun(self, folder: Path | None, split: str) -> Iterator[dict[str, Any]]:
        config = self.repeats.config(split) | {"data": fingerprint.of(self.data.survey)}
        with open_if_given(folder, **config) as workdir:
            if workdir:
                workdir.begin()
            yield config

    def _once(self, run: Run, folder: Path | None) -> Compared:
        """With a folder for each recipe."""
        sides, baseline = TrainTestSplit(self.data, run, folder), self.methods["cmd"]
        assert isinstance(baseline, Untrained)
        config: dict[str, Any] = {
            "command": "compare",
            "folds": self.repeats.folds,
            "repeated": False,
        }
        config |= sides.config
        trained = {}
        with open_if_given(folder, **config) as workdir:
            config |= {"data": fingerprint.of(sides.train), "baselines": baseline.settings}
            if workdir:
                workdir.begin(**config)
            # A user's estimators come first: they cannot be checked in full, and do not resume.
            for name in sorted(self.methods, key=lambda n: isinstance(self.methods[n], Recipe)):
                if not isinstance(self.methods[name], Untrained):
                    _log.info("Method %s:", name)
                    trained[name] = self._train(name, sides, run.seed, _in(folder, name))
        return Compared(sides.test_all(self.methods, trained, self.command), config, {})

    def _train(self, name: str, sides: TrainTestSplit, seed: int, folder: Path | None) -> Any:
        """The fitted method, and its seconds."""
        method = self.methods[name]
        if isinstance(method, Estimator):
            with _about(name):
                return costs.timed(functools.partial(method.fit, sides.train, seed))
        assert isinstance(method, Recipe)
        with open_if_given(folder, **sides.config) as own:
            saving = self.saving._replace(workdir=own)
            train = functools.partial(fit_in, saving, sides.train, method, seed)
            return costs.timed_in(own.path, train) if own else costs.timed(train)


def _in(folder: Path | None, name: str) -> Path | None:
    return folder and folder / name


@contextlib.contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise InputError(f"method {name}: {error}") from error

"""One split of a survey, and what each method makes of its test samples."""

import functools
from typing import Any

import numpy as np

from csi_jax import recipes
from csi_jax.auditing.audit import Audited
from csi_jax.auditing.finding import with_positions
from csi_jax.baselines import baseline_estimate
from csi_jax.evaluation import costs, rows, site
from csi_jax.evaluation.choices import Choice, Untrained
from csi_jax.evaluation.costs import Cost
from csi_jax.evaluation.estimators import FittedEstimator
from csi_jax.evaluation.protocol import Run
from csi_jax.evaluation.rows import Rows
from csi_jax.evaluation.table import HeldOutEmbeddings, ResultTable, Trial
from csi_jax.methods import baselines
from csi_jax.model import cmd
from csi_jax.model.estimate import Estimate, join
from csi_jax.model.locator import Locator
from csi_jax.model.model import Model
from csi_jax.runtime import files
from csi_jax.runtime.batching import concatenate
from csi_jax.runtime.text import listed
from csi_jax.survey import fingerprint, splits, spots
from csi_jax.survey.survey import (
    Survey,
    divide,
    held_out,
    leak_warning,
    positions_of,
    stretches_of,
)
from csi_jax.training.workdir import run_format_of

_EMBEDDED = 1000
_FEWEST_DELAYS = 16  # subcarriers, for an impulse response to say much
_CHEAP_VALUES, _CHEAP_PRODUCTS = 2e7, 2e10  # to read and to multiply: a second or so on a laptop


def locate_and_embed(
    locator: Locator, survey: Survey, places: np.ndarray
) -> tuple[Estimate, HeldOutEmbeddings]:
    """In one pass. A sample is embedded at each of up to 1000 of the `places` [n, d]."""
    is_wanted, parts, embeddings, done = _one_of_each(places), [], [], 0
    for part in locator.run_chunks(survey, kept=("position", "radius", "familiar", "embedding")):
        own, done = is_wanted[done : done + len(part.position)], done + len(part.position)
        own &= np.isfinite(part.position[:, 0])
        parts.append(locator.as_estimate(part.position, part.radius, part.familiar))
        embeddings.append(part.embedding[own])
    return join(parts), HeldOutEmbeddings(np.concatenate(embeddings), places[is_wanted])


def embed(locator: Locator, survey: Survey, places: np.ndarray) -> HeldOutEmbeddings:
    """Those embeddings alone, in silence."""
    is_wanted = _one_of_each(places)
    found = concatenate(
        locator.run(csi).only(("position", "embedding"))
        for csi in locator.chunks(survey[is_wanted], quiet=True)
    )
    is_located = np.isfinite(found.position[:, 0])
    return HeldOutEmbeddings(found.embedding[is_located], places[is_wanted][is_located])


def without_radius(position: np.ndarray) -> Estimate:
    """A method's that gives positions alone."""
    return Estimate(position, np.full(len(position), np.nan))


def _one_of_each(places: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(places).all(axis=1))
    first = np.sort(known[np.unique(places[known], axis=0, return_index=True)[1]])
    return np.isin(np.arange(len(places)), splits.thinned(first, _EMBEDDED))


class TrainTestSplit:
    """A survey's training and test samples, and what a work directory records of their split."""

    def __init__(self, data: Audited, run: Run, workdir: files.PathLike | None) -> None:
        begun = run_format_of(workdir)  # it keeps the split it began with
        floor = begun.upright(positions_of(data.survey, data.dimensions))
        upright, exact = with_positions(data.survey, floor), not begun.merges_jitter
        is_test = held_out(upright, run.test_fraction, run.seed, run.split, exact, run.fold)
        self._floor = floor
        self.train, self.test = divide(data.survey, is_test, run.split)
        self.run, self._data, self.is_test = run, data, is_test
        self.config: dict[str, Any] = {
            "seed": int(run.seed),
            "test_fraction": float(run.test_fraction),
            "split": run.split,
            "test_data": fingerprint.of(self.test),
        }

    @functools.cached_property
    def samples(self) -> Rows:
        """Those of both sides."""
        survey, truth = self._data.survey, positions_of(self._data.survey, self._data.dimensions)
        found = rows.samples(truth, spots.without_jitter(truth, survey.csi), survey)
        fold = {"fold": self.run.fold[0]} if self.run.fold else {}
        return found.assign(run=self.run.name, split=self.run.split, seed=self.run.seed, **fold)

    def test_all(
        self,
        methods: dict[str, Choice],
        trained: dict[str, tuple[Model | FittedEstimator, float]],
        command: str,
        config: dict[str, Any],
        curves: dict[str, dict[str, np.ndarray]] | None = None,
    ) -> ResultTable:
        """Every method's estimates. All but the baselines were `trained`, in so many seconds."""
        models = {name: own for name, (own, _) in trained.items() if isinstance(own, Model)}
        survey, first = self._data.survey, next(iter(models.values()), None)
        places = rows.points(self.samples, "spot_")
        found, spent, embedded = [], {}, []

        def test(method: Model | FittedEstimator | Untrained) -> tuple[Estimate, float]:
            """With the method's size."""
            if isinstance(method, Model):
                estimate, own = locate_and_embed(Locator(method), self.test, places[self.is_test])
                embedded.append(own)
                return estimate, costs.size_of(method)
            if isinstance(method, FittedEstimator):
                return without_radius(method.locate(self.test)), method.size()
            size = baselines.sample_bytes(baselines.named(method.name), survey) * len(self.train)
            return self._baseline(method, first), size

        for name, choice in (methods | self._extras(methods)).items():
            method, seconds = (choice, 0.0) if isinstance(choice, Untrained) else trained[name]
            (estimate, size), testing = costs.timed(functools.partial(test, method))
            spent[name] = Cost(seconds, testing, size)
            found.append(rows.located(self.samples[self.is_test], name, estimate))
        if (main := next(iter(methods))) in models and (held := models[main].held_out):
            own = self.samples[~self.is_test].iloc[held.rows.astype(int)]
            own = own.assign(method=main, part="held_out")
            found.append(rows.with_errors(own, held.error, held.radius))
        trial = Trial(
            run=self.run,
            train=places[~self.is_test],
            models=models,
            embedded=embedded[0] if embedded else None,
            costs=spent,
            curves=curves or {},
            held_out=self._held_out(),
            leak_warning=self._leak_warning(),
        )
        return ResultTable(
            rows=rows.join(found),
            trials=(trial,),
            methods=tuple(methods),
            survey=survey,
            command=command,
            configs={self.run.name: config},
            crs=survey.crs,
            audit=tuple(finding.text for finding in self._data.findings),
            repairs=tuple(self._data.repairs),
            suspect=rows.points(self.samples, "true_")[self._data.doubted],
        )

    def _leak_warning(self) -> str | None:
        sides = (self.train, ~self.is_test), (self.test, self.is_test)
        return leak_warning(*(with_positions(side, self._floor[own]) for side, own in sides))

    def _held_out(self) -> str:
        survey, split = self._data.survey, self.test.provenance.split
        if split == "group" and (groups := site.groups_of(survey)):
            names = list(dict.fromkeys(groups.names[self.is_test].tolist()))
            total = len(set(groups.names.tolist()))
            return f"It holds out {len(names)} of {total} {groups.noun}s: {listed(names, 8)}."
        if split != "time" or survey.time is None:
            return ""
        stretch, start = stretches_of(survey), np.nanmin(survey.time)
        times = [survey.time[stretch == at] - start for at in np.unique(stretch[self.is_test])]
        spans = listed(f"{own.min():.5g} to {own.max():.5g}" for own in sorted(times, key=min))
        return (
            f"It holds out {len(times)} of {stretch.max() + 1} stretches of time, in seconds from"
            f" the first sample: {spans}."
        )

    def _extras(self, methods: dict[str, Choice]) -> dict[str, Choice]:
        """The baselines that often beat CMD, where they add little to the run."""
        cmd, (count, antennas, subcarriers) = methods["cmd"], self.train.csi.shape
        assert isinstance(cmd, Untrained)
        values = count * antennas * subcarriers
        is_dear = values > _CHEAP_VALUES or values * len(self.test) > _CHEAP_PRODUCTS
        if is_dear or np.isfinite(positions_of(self.train)[:, 0]).sum() < cmd.neighbours:
            return {}
        # ADP is blind with one antenna, and is CMD again with one subcarrier.
        names = ["logamp", "adp"] if min(antennas, subcarriers) > 1 else ["logamp"]
        names += ["cir"] if antennas > 1 and subcarriers >= _FEWEST_DELAYS else []
        return {name: cmd._replace(name=name) for name in names if name not in methods}

    def _baseline(self, method: Untrained, model: Model | None) -> Estimate:
        """A model of the same training samples can spare CMD a pass over them."""
        is_usual_cmd = method.name == "cmd" and method.neighbours == recipes.PAPER.neighbours
        if model is not None and is_usual_cmd:
            kept = cmd.locate(model, self.test)
            if kept is not None:
                return kept
        return without_radius(
            baseline_estimate(method.name, self.train, self.test, **method.settings)
        )

"""One split of a survey, and what each method makes of its test samples."""

import functools
from typing import Any

import numpy as np

from csi_jax import recipes
from csi_jax.auditing.audit import Audited
from csi_jax.auditing.finding import with_positions
from csi_jax.baselines import baseline_estimate
from csi_jax.evaluation import costs, site
from csi_jax.evaluation.choices import Choice, Untrained
from csi_jax.evaluation.costs import Cost
from csi_jax.evaluation.estimators import FittedEstimator
from csi_jax.evaluation.findings import Findings, HeldOutEmbeddings
from csi_jax.evaluation.protocol import Run
from csi_jax.evaluation.site import Periods, Scored
from csi_jax.methods import baselines
from csi_jax.model import cmd
from csi_jax.model.estimate import Estimate, join
from csi_jax.model.locator import Locator
from csi_jax.model.model import Model
from csi_jax.runtime import files
from csi_jax.runtime.batching import concatenate
from csi_jax.runtime.text import listed
from csi_jax.survey import fingerprint, geo, sites, splits, spots
from csi_jax.survey.survey import (
    Survey,
    divide,
    held_out,
    leak_warning,
    order_of,
    positions_of,
    stretches_of,
)
from csi_jax.training.workdir import recorded_test

UNNAMED = "a survey"  # in a report on arrays that came from no file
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


def _one_of_each(places: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(places).all(axis=1))
    first = np.sort(known[np.unique(places[known], axis=0, return_index=True)[1]])
    return np.isin(np.arange(len(places)), splits.thinned(first, _EMBEDDED))


class TrainTestSplit:
    """A survey's training and test samples, and what a work directory records of their split."""

    def __init__(self, data: Audited, run: Run, workdir: files.PathLike | None) -> None:
        floor = sites.floor_first(positions_of(data.survey, data.dimensions))
        if (is_test := recorded_test(workdir, len(floor))) is None:
            upright = with_positions(data.survey, floor)
            is_test = held_out(upright, run.test_fraction, run.seed, run.split, fold=run.fold)
        self._floor = floor
        self.train, self.test = divide(data.survey, is_test, run.split)
        self.test_rows, self._data, self._is_test = np.flatnonzero(is_test), data, is_test
        self.config: dict[str, Any] = {
            "seed": int(run.seed),
            "test_fraction": float(run.test_fraction),
            "split": run.split,
            "test_data": fingerprint.of(self.test),
        }

    def test_all(
        self,
        methods: dict[str, Choice],
        trained: dict[str, tuple[Model | FittedEstimator, float]],
        command: str,
    ) -> Findings:
        """Every method's estimates. All but the baselines were `trained`, in so many seconds."""
        models = {name: own for name, (own, _) in trained.items() if isinstance(own, Model)}
        dimensions, provenance = self._data.dimensions, self.test.provenance
        survey, first = self._data.survey, next(iter(models.values()), None)
        places = spots.without_jitter(positions_of(survey, dimensions), survey.csi)
        found, spent, embedded, periods = {}, {}, [], site.periods_of(survey)

        def test(method: Model | FittedEstimator | Untrained) -> tuple[Estimate, float]:
            """With the method's size."""
            if isinstance(method, Model):
                estimate, own = locate_and_embed(Locator(method), self.test, places[self._is_test])
                embedded.append(own)
                return estimate, costs.size_of(method)
            if isinstance(method, FittedEstimator):
                return self._without_radius(method.locate(self.test)), method.size()
            size = baselines.sample_bytes(baselines.named(method.name), survey) * len(self.train)
            return self._baseline(method, first), size

        for name, choice in (methods | self._extras(methods)).items():
            method, seconds = (choice, 0.0) if isinstance(choice, Untrained) else trained[name]
            (found[name], size), testing = costs.timed(functools.partial(test, method))
            spent[name] = Cost(seconds, testing, size)
        return Findings(
            data=provenance.name or UNNAMED,
            credit=provenance.credit,
            split=provenance.split,
            train=places[~self._is_test],
            truth=positions_of(self.test, dimensions),
            rows=self.test_rows,
            crs=self.test.crs,
            estimates={name: found[name] for name in methods},
            extras={name: found[name] for name in found if name not in methods},
            models=models,
            command=command,
            order=order_of(self.test),
            leak_warning=self._leak_warning(),
            is_cmd_blind=survey.csi.shape[1] == 1,
            held_out=self._held_out(),
            places=places[self._is_test],
            periods=periods and periods._replace(names=periods.names[self._is_test]),
            validated=self._validated(models.get(next(iter(methods))), places, periods),
            embedded=embedded[0] if embedded else None,
            audit=tuple(finding.text for finding in self._data.findings),
            repairs=tuple(self._data.repairs),
            suspect=positions_of(survey, dimensions)[self._data.doubted],
            costs=spent,
        )

    def _leak_warning(self) -> str | None:
        sides = (self.train, ~self._is_test), (self.test, self._is_test)
        return leak_warning(*(with_positions(side, self._floor[own]) for side, own in sides))

    def _validated(
        self, model: Model | None, places: np.ndarray, periods: Periods | None
    ) -> Scored | None:
        if model is None or (held := model.held_out) is None:
            return None
        rows = np.flatnonzero(~self._is_test)[held.rows.astype(int)]
        names = None if periods is None else periods.names[rows]
        return Scored(places[rows], held.error, held.radius, names)

    def _held_out(self) -> str:
        survey, split = self._data.survey, self.test.provenance.split
        if split == "group" and (groups := site.groups_of(survey)):
            names = list(dict.fromkeys(groups.names[self._is_test].tolist()))
            total = len(set(groups.names.tolist()))
            return f"It holds out {len(names)} of {total} {groups.noun}s: {listed(names, 8)}."
        if split != "time" or survey.time is None:
            return ""
        stretch, start = stretches_of(survey), np.nanmin(survey.time)
        times = [survey.time[stretch == at] - start for at in np.unique(stretch[self._is_test])]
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
        position = baseline_estimate(method.name, self.train, self.test, **method.settings)
        return self._without_radius(position)

    def _without_radius(self, position: np.ndarray) -> Estimate:
        no_radius = np.full(len(position), np.nan)
        return Estimate(position, no_radius, geo.degrees_of(position, self.test.crs))

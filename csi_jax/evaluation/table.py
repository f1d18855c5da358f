"""The one table of results, which every report, file and public class is a view of."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_jax import metrics, recipes
from csi_jax.evaluation import ratios, rows, site
from csi_jax.evaluation.costs import Cost
from csi_jax.evaluation.protocol import Run
from csi_jax.evaluation.ratios import Ratio
from csi_jax.evaluation.report.floor_plan import FloorPlan
from csi_jax.evaluation.rows import Rows
from csi_jax.evaluation.text import label
from csi_jax.model.model import Model
from csi_jax.survey.survey import Survey

_TRACKED = {"filter": "filtered", "smooth": "smoothed"}
_BESIDE_TRACKED = {"filtered": "filtered", "single": "single samples", "labels": "labels alone"}


class HeldOutEmbeddings(NamedTuple):
    """The first model's embeddings of some test samples, and their true positions."""

    embeddings: np.ndarray
    position: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial:
    """What one run leaves beside its rows."""

    run: Run
    train: np.ndarray  # the positions that were trained on
    models: dict[str, Model]
    embedded: HeldOutEmbeddings | None = None
    costs: dict[str, Cost] = dataclasses.field(default_factory=dict)
    curves: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)  # swept
    held_out: str = ""  # a sentence on the groups or times that the test is made of
    leak_warning: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ResultTable:
    """The `rows` of some runs, and their origin. Its figures pool the first kind of split."""

    rows: Rows
    trials: tuple[Trial, ...] = ()
    methods: tuple[str, ...]  # that were asked for, the main one first; the rows may have more
    survey: Survey
    command: str  # how to get them again
    configs: dict[str, dict[str, Any]]  # what each folder records, outermost first
    folder: str = ""  # that these runs lie in
    crs: str | None = None  # of the rows
    reference: str | None = None  # the method that the others are measured against
    tracking: str = "off"  # of the main method
    audit: tuple[str, ...] = ()  # its findings
    repairs: tuple[str, ...] = ()  # what it did to the labels
    suspect: np.ndarray | None = None  # the positions that it doubts, but that were kept
    floor_plan: FloorPlan | None = None

    def within(self, folder: str) -> "ResultTable":
        """The runs in one of the `configs`' folders."""
        own = [t for t in self.trials if not folder or f"{t.run.name}/".startswith(f"{folder}/")]
        kept = self.rows[self.rows["run"].isin([trial.run.name for trial in own])]
        return dataclasses.replace(self, rows=kept, trials=tuple(own), folder=folder)

    @functools.cached_property
    def splits(self) -> list["ResultTable"]:
        """A table for each kind of split."""
        kinds = dict.fromkeys(trial.run.split for trial in self.trials)
        return [self.within(kind) for kind in kinds] if len(kinds) > 1 else [self]

    @functools.cached_property
    def runs(self) -> list["ResultTable"]:
        """A table for each seed and fold."""
        return (
            [self.within(t.run.name) for t in self.splits[0].trials] if self.is_pooled else [self]
        )

    @property
    def is_pooled(self) -> bool:
        """Whether its seeds or folds have folders of their own, even if there is only one."""
        return self.first.run.name not in (self.folder, self.first.run.split)

    @property
    def is_comparison(self) -> bool:
        """Whether it is `compare`'s."""
        return self.configs[""]["command"] == "compare"

    @property
    def first(self) -> Trial:
        """The run whose models and training positions are shown."""
        return self.trials[0]

    @property
    def main(self) -> str:
        """The first method's name."""
        return self.methods[0]

    @property
    def data(self) -> str:
        """The survey's name, which arrays from no file lack."""
        return self.survey.provenance.name or "a survey"

    @property
    def is_cmd_blind(self) -> bool:
        """As it is with one antenna."""
        return self.survey.csi.shape[1] == 1

    def part(self, name: str) -> Rows:
        """The "test", "held_out" or "validation" rows."""
        own = self.splits[0].rows
        return own[own["part"] == name]

    @functools.cached_property
    def test(self) -> dict[str, Rows]:
        """The test rows of each method that all runs have."""
        found = dict(iter(self.part("test").groupby("method", sort=False)))
        return {name: own for name, own in found.items() if len(own) == len(found[self.main])}

    @functools.cached_property
    def scores(self) -> dict[str, dict[str, Any]]:
        """Each of those methods' errors in a few numbers."""
        return {name: rows.score(own) for name, own in self.test.items()}

    def errors(self, name: str) -> np.ndarray:
        """A method's error at each test sample; NaN where there is none."""
        return self.test[name]["error"].to_numpy(copy=True)

    @property
    def truth(self) -> np.ndarray:
        """The test samples' labels."""
        return rows.points(self.test[self.main], "true_")

    @property
    def tested(self) -> Rows:
        """The test samples that the main method located."""
        return self.test[self.main].dropna(subset="error")

    @property
    def validated(self) -> Rows:
        """Its held-out training samples. Pooled folds test every sample, and need none."""
        return self.part("held_out")[: 0 if self.is_pooled and self.first.run.fold else None]

    @property
    def scored(self) -> Rows:
        """Both: all that it located without having learnt the position."""
        return rows.join([self.tested, self.validated])

    @functools.cached_property
    def untrained(self) -> list[str]:
        """The baselines that were run, the best on these test samples first."""
        names = [n for n in self.test if n in recipes.BASELINES and n not in self.first.models]
        names.sort(key=lambda name: (self.scores[name]["mean_error"], name != "cmd"))
        return sorted(names, key=lambda name: self.is_cmd_blind and name == "cmd")

    @property
    def shown(self) -> list[str]:
        """The methods that were asked for, and the best baseline."""
        others = [name for name in self.methods if name != "cmd"]
        return list(dict.fromkeys([self.main, *others, *self.untrained[:1], *self.methods]))

    @functools.cached_property
    def ratios(self) -> dict[str, dict[str, Ratio | None]]:
        """Each shown method's mean error over the reference's, the best baseline's and CMD's."""
        rivals = dict.fromkeys(filter(None, [self.reference, *self.untrained[:1], "cmd"]))
        spots = rows.points(self.test[self.main], "spot_")
        return {
            name: {
                rival: ratios.of(self.errors(name), self.errors(rival), spots)
                if rival in self.test and rival != name
                else None
                for rival in rivals
            }
            for name in self.shown
        }

    @functools.cached_property
    def difficulty(self) -> dict[str, float]:
        """How hard the test is: the mean over the runs."""
        found = [
            metrics.difficulty(own.first.train, rows.points(own.tested, "true_"))
            for own in self.runs
        ]
        return {key: float(np.mean([own[key] for own in found])) for key in found[0]}

    @functools.cached_property
    def surveyed(self) -> np.ndarray:
        """The distinct positions [n, 2] of the survey that was trained on, before its split."""
        points = self.first.train
        if self.first.run.split != "given":
            points = np.r_[points, rows.points(self.tested, "spot_")]
        return np.unique(points[np.isfinite(points).all(axis=1), :2], axis=0)

    @functools.cached_property
    def gaps(self) -> site.Gaps | None:
        """Between those."""
        return site.gaps(self.surveyed)

    def label(self, name: str) -> str:
        """A method's name as it is printed."""
        if self.tracking == "off":
            return label(name)
        own = {self.main: _TRACKED[self.tracking], **_BESIDE_TRACKED}
        return f"{self.main} ({own[name]})" if name in own else label(name)


def pooled(runs: Sequence[ResultTable], configs: dict[str, dict[str, Any]]) -> ResultTable:
    """The same methods' runs, in the folders that these `configs` describe."""
    return dataclasses.replace(
        runs[0],
        rows=rows.join(own.rows for own in runs),
        trials=tuple(own.first for own in runs),
        configs=configs | {name: config for own in runs for name, config in own.configs.items()},
    )

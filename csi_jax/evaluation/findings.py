"""What a test found, as numbers and as text."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_jax import metrics, recipes
from csi_jax.evaluation import ratios, site
from csi_jax.evaluation.costs import Cost
from csi_jax.evaluation.ratios import Ratio
from csi_jax.evaluation.report.floor_plan import FloorPlan
from csi_jax.evaluation.site import Periods, Scored
from csi_jax.evaluation.text import label, metres
from csi_jax.model.diagnosis import is_clearly_unfamiliar
from csi_jax.model.estimate import Estimate
from csi_jax.model.model import Model
from csi_jax.survey.tracks import Order

_SAME_PLACE = 1e-5  # of the survey's size: more than float32 loses
_FEW_POSITIONS = 20  # in a test; another draw of them would give quite another error
_NO_BETTER = 0.95  # of the error of guessing the centre
_TRACKED = {"filter": "filtered", "smooth": "smoothed"}
_BESIDE_TRACKED = {"filtered": "filtered", "single": "single samples", "labels": "labels alone"}
_SPLITS = {
    "random": "random split by position",
    "block": "block split",
    "group": "group split",
    "time": "time split",
    "given": "separate test data",
}


class HeldOutEmbeddings(NamedTuple):
    """The first model's embeddings of some test samples, and their true positions."""

    embeddings: np.ndarray
    position: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Findings:
    """Estimates of the same test samples by one or more methods. The first is the main one."""

    data: str
    credit: str  # empty unless the data is the built-in survey
    split: str
    train: np.ndarray
    truth: np.ndarray
    rows: np.ndarray  # the test samples' numbers in the data
    crs: str | None
    estimates: dict[str, Estimate]
    models: dict[str, Model]
    command: str  # how to get them again
    order: Order  # of the test samples in time
    tracking: str = "off"  # of the main method
    leak_warning: str | None = None  # a warning about the split
    # Baselines that were not asked for, of which only the best is shown.
    extras: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    is_cmd_blind: bool = False  # as it is with one antenna
    held_out: str = ""  # a sentence on the groups or times that the test is made of
    places: np.ndarray | None = None  # the truth without jitter
    periods: Periods | None = None  # of the test samples
    validated: Scored | None = None  # training samples, by the main method's validation
    embedded: HeldOutEmbeddings | None = None
    audit: tuple[str, ...] = ()  # its findings
    repairs: tuple[str, ...] = ()  # what it did to the labels
    suspect: np.ndarray | None = None  # the positions that it doubts, but that were kept
    floor_plan: FloorPlan | None = None
    costs: dict[str, Cost] = dataclasses.field(default_factory=dict)  # in a comparison
    other_splits: tuple["Findings", ...] = ()  # of the same methods

    @property
    def runs(self) -> list["Findings"]:
        """Those of each seed and fold."""
        return [self]

    @property
    def main(self) -> str:
        """The first method's name."""
        return next(iter(self.estimates))

    @functools.cached_property
    def scores(self) -> dict[str, dict[str, Any]]:
        """Each method's errors."""
        return {name: self.score(name) for name in self.estimates}

    @functools.cached_property
    def untrained(self) -> list[str]:
        """The baselines that were run, the best on these test samples first."""
        names = [name for name in self.estimates | self.extras if name in recipes.BASELINES]
        names = [name for name in names if name not in self.models]
        names.sort(key=lambda name: (np.nanmean(self.errors(name)), name != "cmd"))
        return sorted(names, key=lambda name: self.is_cmd_blind and name == "cmd")

    @property
    def shown(self) -> list[str]:
        """The methods that were asked for, and the best baseline."""
        others = [name for name in self.estimates if name != "cmd"]
        return list(dict.fromkeys([self.main, *others, *self.untrained[:1], *self.estimates]))

    @functools.cached_property
    def tested(self) -> Scored:
        """The test samples that the main method located."""
        error, periods = self.errors(self.main), self.periods
        scored = np.isfinite(error)
        return Scored(
            position=(self.truth if self.places is None else self.places)[scored],
            error=error[scored],
            radius=self.estimates[self.main].radius90[scored],
            period=None if periods is None else periods.names[scored],
        )

    @functools.cached_property
    def scored(self) -> Scored:
        """Those, and the training samples of its validation."""
        return self.tested if self.validated is None else self.tested.join(self.validated)

    @functools.cached_property
    def surveyed(self) -> np.ndarray:
        """The distinct positions [n, 2] of the survey that was trained on, before its split."""
        points = self.train if self.split == "given" else np.r_[self.train, self.tested.position]
        return np.unique(points[np.isfinite(points).all(axis=1), :2], axis=0)

    @functools.cached_property
    def gaps(self) -> site.Gaps | None:
        """Between those."""
        return site.gaps(self.surveyed)

    @functools.cached_property
    def validation(self) -> dict[str, Any] | None:
        """The figures of the `validated` samples."""
        if (own := self.validated) is None:
            return None
        return {
            "mean_error": float(own.error.mean()),
            "positions": own.positions,
            "centre_error": metrics.difficulty(self.train, own.position)["centre_error"],
        }

    @functools.cached_property
    def ratios(self) -> dict[str, dict[str, Ratio | None]]:
        """Each shown method's mean error over the best baseline's, and over CMD's."""
        rivals = dict.fromkeys([*self.untrained[:1], "cmd"])
        places = self.truth if self.places is None else self.places
        return {
            name: {
                rival: ratios.of(self.errors(name), self.errors(rival), places)
                if rival in self.untrained and rival != name
                else None
                for rival in rivals
            }
            for name in self.shown
        }

    @functools.cached_property
    def difficulty(self) -> dict[str, float]:
        """How hard the test is."""
        scored = np.isfinite(self.errors(self.main))
        return metrics.difficulty(self.train, self.truth[scored])

    def label(self, name: str) -> str:
        """A method's name as it is printed."""
        if self.tracking == "off":
            return label(name)
        own = {self.main: _TRACKED[self.tracking], **_BESIDE_TRACKED}
        return f"{self.main} ({own[name]})" if name in own else label(name)

    def errors(self, name: str) -> np.ndarray:
        """A method's error at each test sample; NaN where there is none."""
        return metrics.errors((self.estimates | self.extras)[name].position, self.truth)

    def score(self, name: str) -> dict[str, Any]:
        """A method's errors in a few numbers."""
        estimate = (self.estimates | self.extras)[name]
        summary = metrics.error_summary(estimate.position, self.truth, estimate.radius90)
        return summary | {"unfamiliar": unfamiliar_share(estimate)}

    def columns(self) -> dict[str, np.ndarray]:
        """What `predictions.csv` has after its usual columns."""
        return {}

    def record(self, name: str) -> dict[str, Any]:
        """What `metrics.json` says about one method."""
        test = {"split": self.split, "tracking": self.tracking, **self.difficulty}
        best = (
            {"method": self.untrained[0], **self.score(self.untrained[0])}
            if self.untrained
            else None
        )
        return {
            "method": name,
            **self.scores[name],
            **test,
            "methods": self.scores,
            "best_untrained": best,
            "repairs": list(self.repairs),
            "test_positions": self.tested.positions,
            "validation": self.validation if name == self.main else None,
            "ratios": {
                rival: found._asdict() for rival, found in self.ratios[name].items() if found
            },
        }

    def table(self) -> list[list[str]]:
        """A header and a row per method."""
        rivals = [f"vs {label(rival)}" for rival in self.ratios[self.main]]
        rows = [["method", "mean", "median", "90th percentile", *rivals, "inside radius90"]]
        for name, over in self.ratios.items():
            score = self.score(name)
            errors = [metres(score[f"{kind}_error"]) for kind in ("mean", "median", "p90")]
            cells = [str(found or "-") for found in over.values()]
            inside = "-" if score["coverage90"] is None else f"{score['coverage90']:.0%}"
            rows.append([self.label(name), *errors, *cells, inside])
        return rows

    def notes(self) -> str:
        """What goes below the table."""
        lines = [self.conditions(), *label_notes(self.truth, self.repairs)]
        if "cmd" not in self.scores:
            lines.append(
                "The model does not keep CMD's covariances; `compare` gives that baseline."
            )
        elif self.is_cmd_blind:
            lines.append("CMD compares antennas, and is blind with only one.")
        if len(self.untrained) > 1:
            names = ", ".join(map(label, self.untrained))
            lines.append(f"The untrained methods that were tried, best first: {names}.")
        if any(found and found.interval for row in self.ratios.values() for found in row.values()):
            lines.append(ratios.NOTE)
        return "\n".join(filter(None, [*lines, self.credit]))

    def conditions(self) -> str:
        """The split and its difficulty."""
        count, hard = self.scores[self.main]["test_samples"], self.difficulty
        positions = self.tested.positions
        at = "" if positions == count else f" at {positions} position{'s' * (positions > 1)}"
        return (
            f"{count} test samples{at}, {_SPLITS[self.split]}; the median distance to the nearest"
            f" training point is {metres(hard['median_distance_to_training'])}."
            f" Guessing the centre gives {metres(hard['centre_error'])}. {self.held_out}"
        ).rstrip()

    def lead(self) -> str | None:
        """The validation's error, where the test has too few positions to go by."""
        own, positions = self.validation, self.tested.positions
        if own is None or not positions < min(_FEW_POSITIONS, own["positions"]):
            return None
        is_most = 2 * own["positions"] > len(np.unique(self.train, axis=0))
        return (
            f"{self.label(self.main)} has a {'cross-validated' if is_most else 'held-out'} mean"
            f" error of {metres(own['mean_error'])} over {own['positions']} training positions,"
            f" where guessing the centre gives {metres(own['centre_error'])}. Go by that: the test"
            f" has only {positions} position{'s' * (positions > 1)}."
        )

    def failures(self) -> list[str]:
        """For each model that is of no use, on the test or by the `lead`."""
        centre, own = self.difficulty["centre_error"], self.validation if self.lead() else None
        errors = {name: self.scores[name]["mean_error"] for name in self.models}
        failed = {name for name, error in errors.items() if error >= _NO_BETTER * centre}
        if own and own["mean_error"] >= _NO_BETTER * own["centre_error"]:
            failed.add(self.main)
        return [
            f"{name} does no better than guessing the centre: check that the positions belong to"
            " these samples, and that the test area was surveyed."
            for name in self.models
            if name in failed
        ]

    def warnings(self) -> list[str]:
        """Other reasons not to trust the figures."""
        centre, found = self.difficulty["centre_error"], []
        if self.difficulty["median_distance_to_training"] <= _SAME_PLACE * centre:
            found.append(
                "Most test positions are also training positions, which makes the errors too low."
            )
        if self.leak_warning:
            found.append(self.leak_warning)
        return found

    def unfamiliar(self) -> list[str]:
        """For the page, what locating has already logged."""
        found = []
        for name in self.models:
            share, count = self.scores[name]["unfamiliar"], self.scores[name]["test_samples"]
            if share and is_clearly_unfamiliar(round(share * count), count):
                found.append(
                    f"{name} finds {share:.0%} of the test samples unfamiliar, where 2% is usual:"
                    " the receiver or the site differs from the survey's."
                )
        return found


def label_notes(truth: np.ndarray, repairs: Sequence[str]) -> list[str]:
    """What errors are measured against, unless that is x and y [n, 2] as they were given."""
    notes = [f"Errors are against the repaired labels: {'; '.join(repairs)}."] if repairs else []
    return notes + ["Errors count x, y and z."] * (truth.shape[1] == 3)


def unfamiliar_share(estimate: Estimate) -> float | None:
    """Of the samples that were located; None for a method that cannot tell."""
    located = np.isfinite(estimate.position[:, 0])
    if estimate.familiar is None or not located.any():
        return None
    return float((~estimate.familiar[located]).mean())

"""What a test found, as numbers and as text."""

import dataclasses
import functools
from typing import Any

import numpy as np

from csi_jax import metrics
from csi_jax.evaluation.text import label, metres
from csi_jax.model.diagnosis import is_clearly_unfamiliar
from csi_jax.model.estimate import Estimate
from csi_jax.model.fitted import Fitted
from csi_jax.survey.tracks import Order

_SAME_PLACE = 1e-5  # of the survey's size: more than float32 loses
_TRACKED = {"filter": "filtered", "smooth": "smoothed"}
_BESIDE_TRACKED = {"filtered": "filtered", "single": "single samples", "labels": "labels alone"}
_SPLITS = {
    "random": "random split by position",
    "block": "block split",
    "group": "group split",
    "time": "time split",
    "given": "separate test data",
}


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
    models: dict[str, Fitted]
    command: str  # how to get them again
    order: Order  # of the test samples in time
    tracking: str = "off"  # of the main method
    flattery: str | None = None  # a warning about the split

    @property
    def main(self) -> str:
        """The first method's name."""
        return next(iter(self.estimates))

    @functools.cached_property
    def scores(self) -> dict[str, dict[str, Any]]:
        """Each method's errors."""
        return {
            name: metrics.error_summary(estimate.position, self.truth, estimate.radius90)
            | {"unfamiliar": unfamiliar_share(estimate)}
            for name, estimate in self.estimates.items()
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
        return metrics.errors(self.estimates[name].position, self.truth)

    def record(self, name: str) -> dict[str, Any]:
        """What `metrics.json` says about one method."""
        test = {"split": self.split, "tracking": self.tracking, **self.difficulty}
        return {"method": name, **self.scores[name], **test, "methods": self.scores}

    def table(self) -> list[list[str]]:
        """A header and a row per method."""
        rows = [["method", "mean", "median", "90th percentile", "vs CMD", "inside radius90"]]
        cmd = self.scores.get("cmd", {}).get("mean_error")
        for name, score in self.scores.items():
            errors = [metres(score[f"{kind}_error"]) for kind in ("mean", "median", "p90")]
            ratio = f"{score['mean_error'] / cmd:.2f}" if cmd else "-"
            inside = "-" if score["coverage90"] is None else f"{score['coverage90']:.0%}"
            rows.append([self.label(name), *errors, ratio, inside])
        return rows

    def conditions(self) -> str:
        """The split and its difficulty, in two sentences."""
        count, hard = self.scores[self.main]["test_samples"], self.difficulty
        return (
            f"{count} test samples, {_SPLITS[self.split]}; the median distance to the nearest"
            f" training point is {metres(hard['median_distance_to_training'])}."
            f" Guessing the centre gives {metres(hard['centre_error'])}."
        )

    def warnings(self) -> list[str]:
        """Reasons not to trust the figures."""
        centre = self.difficulty["centre_error"]
        found = [
            f"{name} does no better than guessing the centre: check that the positions belong to"
            " these samples, and that the test area was surveyed."
            for name in self.models
            if self.scores[name]["mean_error"] >= centre
        ]
        if self.difficulty["median_distance_to_training"] <= _SAME_PLACE * centre:
            found.append("Most test positions are also training positions, which flatters errors.")
        if self.flattery:
            found.append(self.flattery)
        if "cmd" not in self.scores:
            found.append("The survey was too large for the model to keep CMD; `compare` gives it.")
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


def unfamiliar_share(estimate: Estimate) -> float | None:
    """Of the samples that were located; None for a method that cannot tell."""
    located = np.isfinite(estimate.position[:, 0])
    if estimate.familiar is None or not located.any():
        return None
    return float((~estimate.familiar[located]).mean())

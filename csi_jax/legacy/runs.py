"""Resuming a run that an earlier release began: it keeps its method, its samples and its split."""

import contextlib
import dataclasses
import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.legacy.fast_format1 import Format1Method
from csi_jax.methods.base import Method
from csi_jax.methods.fast import batches
from csi_jax.methods.fast.method import FastMethod
from csi_jax.recipes import Direct, Fast, Paper, Recipe
from csi_jax.runtime import hosts
from csi_jax.survey import band, fingerprint, splits, spots, stream
from csi_jax.survey.fingerprint import Fingerprint
from csi_jax.survey.provenance import Edition
from csi_jax.survey.survey import Survey, order_of
from csi_jax.training import holdout
from csi_jax.training.holdout import Fold, Holdout
from csi_jax.training.run_format import RunFormat

# The releases that had no such choice did not record it.
_UNRECORDED = {
    "tracking": "off",
    "repeated": False,
    "folds": None,
    "loss": "supcon",
    "image_size": 20.0,
}
_WANTED = 50  # held-out positions


class Format4Fast(FastMethod):
    """A long run is not shortened."""

    def epochs(self, steps_per_epoch: int) -> int:
        return batches.epochs(self.recipe, self.layout.positions, steps_per_epoch)


class Format3Fast(Format4Fast):
    """Its batch does not shrink with the number of positions."""

    @property
    def batch_size(self) -> int:
        return self.recipe.batch_size


_FAST: dict[int, type[Method]] = {
    1: Format1Method,
    2: Format1Method,
    3: Format3Fast,
    4: Format4Fast,
}


class UnrepairedRun(RunFormat):
    """Format 5 without an edition. It keeps the labels and the dimensions that it began with."""

    edition, repairs = Edition.FIRST_LAYOUTS, False

    def dimensions(self, folder: Path) -> int:
        return hosts.number_from_first(functools.partial(_recorded_dimensions, folder))

    def upright(self, position: np.ndarray) -> np.ndarray:
        """x and y are its floor."""
        return position

    def without_jitter(self, position: np.ndarray, survey: Survey) -> np.ndarray:
        """Whatever their heights."""
        spot = spots.floor_spots(position, survey.csi) if self.merges_jitter else None
        return spots.merged(position, spot)


class EarlierRun(UnrepairedRun):
    """Formats 1 to 4."""

    stops_early = charts = drops_impossible = False

    def __init__(self, number: int) -> None:
        self.number, self.merges_jitter = number, number >= 3
        self.edition = Edition.VERBATIM if number < 3 else Edition.FIRST_CHIPS
        self._digests: dict[str, str] = {}

    def method(self, recipe: Recipe, survey: Survey) -> Method:
        if isinstance(recipe, Fast):
            kind = _FAST[self.number]
            return kind.for_survey(dataclasses.replace(recipe, noisy_share=0.0), survey)
        method = super().method(recipe, survey)
        if self.number < 3 and survey.subcarrier_order is None:
            order = band.likely_order(stream.probe(survey), by_guards=False)
            method = method.with_layout(subcarrier_order=order)
        if self.number == 1 and isinstance(recipe, Paper | Direct) and recipe.input_scale is None:
            return method.replace(unit=method.unit * recipe.image_size**0.5)  # images of size 1
        return method

    def holdout(self, survey: Survey, position: np.ndarray, method: Method, seed: int) -> Holdout:
        fraction = method.recipe.calibration_fraction
        if self.number >= 3:
            small = method.MOST_CROSS_VALIDATED
            return holdout.choose(survey, position, fraction, seed, small, _format3_holdout)
        spot = splits.number(position[:, :2])
        if fraction == 0 or spot.max() + 1 < holdout.FEWEST_TO_HOLD_OUT:
            return holdout.without_radius(position, fraction, seed)
        split = holdout.possible_split(survey.provenance.split, survey.group)
        held = holdout.single_split(position, survey.group, fraction, seed, split, _WANTED)
        return Holdout(~held, [Fold(~held, spot)])

    def withheld(self, survey: Survey) -> np.ndarray:
        """All samples, before format 3; then those at a test stretch's times, on any track."""
        times = survey.provenance.withheld
        if self.number < 3:
            return np.ones(len(survey), bool)
        if survey.provenance.split == "time" and times is not None and survey.time is not None:
            return np.isin(survey.time, times["time"])
        return super().withheld(survey)

    def digest(self, data: Fingerprint) -> str:
        """Before format 4, of one stream of all the CSI, which takes a pass by one host."""
        if self.number >= 4 or data.survey is None:
            return data.value
        if data.value not in self._digests:
            digest = fingerprint.header_digest(data.survey)
            for chunk in stream.chunks(data.survey, "checking"):
                digest.update(chunk.csi.data)
            self._digests[data.value] = digest.hexdigest()
        return self._digests[data.value]

    def completed(self, config: dict[str, Any]) -> dict[str, Any]:
        """Its times are not compared: they were read from clocks that were not yet checked."""
        return _UNRECORDED | {key: value for key, value in config.items() if key != "times"}


def _recorded_dimensions(folder: Path) -> int:
    """Those of a run; or of a comparison, whose seeds, folds and splits have their own folders."""
    for file in sorted(folder.rglob("config.json"), key=lambda path: len(path.parts)):
        with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
            config = json.loads(file.read_bytes())
            return int((config.get("recipe") or config["baselines"])["dimensions"])
    return 2


def _format3_holdout(
    survey: Survey,
    position: np.ndarray,
    group: np.ndarray | None,
    fraction: float,
    seed: int,
    split: str,
) -> Holdout:
    """Without distance matching. Near-copies are held out in areas if they lie on no path."""
    held = holdout.single_split(position, group, fraction, seed, split, _WANTED)
    if split == "random" and holdout.has_near_copies(survey, position, held):
        stretch, split = holdout.stretches(position, order_of(survey).rows), "time"
        kind = "block" if stretch is None else "group"
        held = splits.held_out(position, stretch, held.mean(), seed + 1, kind)
    return Holdout(~held, [Fold(~held, splits.number(position[:, :2]))], split=split)

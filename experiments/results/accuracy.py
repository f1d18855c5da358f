"""The default recipe beside its strongest rival, on a random split and on a harder one.

The rival is chosen by its test error, which favours it. Needs scikit-learn.
"""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

import csi_jax
from csi_jax import Survey, recipes
from csi_jax.survey.survey import positions_of
from experiments.results.runs import (
    TEST_FRACTION,
    Figures,
    Runs,
    Table,
    ratio,
    scored,
    share,
    spread,
)
from experiments.results.surveys import SOURCES

_MOST_AMPLITUDES = 1000  # in a sample; with more, the trees take too long
_FEWEST_POSITIONS = 10  # with fewer, choosing `probmap`'s inputs takes five more trainings


def rivals(survey: Survey) -> dict[str, Any]:
    """By name, as `compare` takes them."""
    from sklearn.ensemble import ExtraTreesRegressor
    from sklearn.neighbors import KNeighborsRegressor

    found: dict[str, Any] = {"cmd": "cmd", "probmap": "probmap"}
    if len(np.unique(positions_of(survey), axis=0)) < _FEWEST_POSITIONS:
        found["probmap"] = dataclasses.replace(recipes.PROBMAP, calibration_fraction=0)
    if survey.csi.shape[2] > 1:
        found["cir"] = "cir"
    if math.prod(survey.csi.shape[1:]) <= _MOST_AMPLITUDES:
        found["neighbours"] = KNeighborsRegressor(4, weights="distance")
        found["trees"] = ExtraTreesRegressor(max_features=0.3, min_samples_leaf=2)
    return found


def run(runs: Runs, name: str, split: str, seed: int, folder: Path) -> Figures:
    survey, test = runs.survey(name), runs.sides(name, split, seed)[1]
    others = csi_jax.compare(survey, rivals(survey), TEST_FRACTION, split, seed, workdir=folder)
    ours = scored(runs.model(name, split, seed).locate(test), test, "fast")
    return ours | {rival: score["mean_error"] for rival, score in others.scores.items()}


def table(runs: Runs) -> Table:
    rows = [["Survey", "Split", "Mean error (m)", "Over CMD's", "Over the best rival's", "Inside"]]
    for cells, found in runs.over_splits(SOURCES, run):
        ours, inside = found.pop("fast"), found.pop("fast inside")
        best = min((errors.mean(), rival) for rival, errors in found.items())[1]
        against = ratio(ours, found["cmd"]), f"{ratio(ours, found[best])} × {best}"
        rows.append([*cells, spread(ours), *against, share(inside)])
    return rows

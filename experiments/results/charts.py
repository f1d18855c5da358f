"""Channel charts from walks alone, and models from the same walks with eight known positions.

Each seed holds out another fifth of the walks for the test. A chart is put in metres by an affine
fit on the training walks.
"""

import copy
import functools
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import csi_jax
from csi_jax import Survey, metrics
from csi_jax.formats.datasets import room
from csi_jax.survey import splits
from csi_jax.survey.survey import positions_of
from experiments.results.runs import Figures, Runs, Table, errors, scored, share, spread
from experiments.results.surveys import SOURCES, drop
from experiments.tr38901 import sites

SURVEYS = ("techtile", "room", "factory", "campus")
LABELS = 8
_WALKS, _STEP_SECONDS, _FOLDS = 14, 1.0, 5


def walks(runs: Runs, name: str, seed: int) -> Survey:
    """In a drop, each step is heard from the nearest point that has a channel."""
    if name == "room":
        return room.walks(seed=seed)
    if name not in sites.SITES:
        return runs.survey(name)
    paths, rng = drop(name, runs.data), np.random.default_rng(seed)
    route = np.concatenate([sites.walk(paths.site, rng, _STEP_SECONDS) for _ in range(_WALKS)])
    survey = paths.survey(KDTree(paths.position).query(route)[1], rng)
    survey.track, step = np.divmod(np.arange(len(survey)), sites.WALK_SAMPLES)
    survey.time = step * _STEP_SECONDS
    return survey


def far_apart(position: np.ndarray, count: int) -> np.ndarray:
    """A mask of rows by farthest-point sampling, as a user would choose spots to measure."""
    rows = [0]
    while len(rows) < count:
        rows.append(int(cdist(position, position[rows]).min(axis=1).argmax()))
    return np.isin(np.arange(len(position)), rows)


def run(runs: Runs, name: str, seed: int, folder: Path) -> Figures:
    survey = walks(runs, name, seed)
    fold = seed % _FOLDS, _FOLDS  # of one split, as a draw from few walks would repeat them
    is_test = splits.held_out(positions_of(survey), survey.track, 1 / _FOLDS, 0, "group", fold)
    train, test = survey[~is_test], survey[is_test]
    truth, chart = positions_of(train), csi_jax.chart(train, seed=seed, workdir=folder / "chart")
    own, new = (chart.locate(part).position for part in (train, test))
    few = copy.copy(train)
    few.position = np.where(far_apart(truth, LABELS)[:, None], truth, np.nan)
    model = csi_jax.fit(few, seed=seed, workdir=folder / "few")
    return scored(model.locate(test), test, "few") | {
        "chart": errors(metrics.affine_fit(truth, own, new), test).mean(),
        "trustworthiness": metrics.trustworthiness(positions_of(test), new),
        "continuity": metrics.continuity(positions_of(test), new),
    }


def table(runs: Runs) -> Table:
    rows = [["Walks", "No labels (m)", "Trustworthiness", "Continuity", "Eight (m)", "Inside"]]
    for name in runs.chosen(SURVEYS):
        found = runs.over_seeds(name, functools.partial(run, runs, name))
        scores = (f"{found[key].mean():.3f}" for key in ("trustworthiness", "continuity"))
        few = spread(found["few"]), share(found["few inside"])
        rows.append([SOURCES[name].title, spread(found["chart"]), *scores, *few])
    return rows

"""The paper's table on the campus, shortened: 2 of its 20 epochs, and 20 of 100 for `direct`."""

import dataclasses
from pathlib import Path

import csi_jax
from csi_jax import recipes
from csi_jax.evaluation.text import label
from experiments.results.runs import TEST_FRACTION, Figures, Runs, Table, spread

SURVEYS = ("campus",)
METHODS = {
    "paper": dataclasses.replace(recipes.PAPER, epochs=2),
    "direct": dataclasses.replace(recipes.DIRECT, epochs=20),
    "cmd": "cmd",
    "svd": "svd",
    "magn": "magn",
}


def run(runs: Runs, name: str, split: str, seed: int, folder: Path) -> Figures:
    found = csi_jax.compare(runs.survey(name), METHODS, TEST_FRACTION, split, seed, workdir=folder)
    return {method: found.scores[method]["mean_error"] for method in METHODS}


def table(runs: Runs) -> Table:
    rows = [["Survey", "Split", *map(label, METHODS)]]
    for cells, found in runs.over_splits(SURVEYS, run):
        rows.append([*cells, *(spread(found[own]) for own in METHODS)])
    return rows

"""One model of the room's three stations, against each station's own model."""

from pathlib import Path

import numpy as np

import csi_jax
from csi_jax import Survey
from experiments.results.runs import Figures, Runs, Table, errors, ratio, spread

SURVEYS = ("room",)


def run(runs: Runs, name: str, split: str, seed: int, folder: Path) -> Figures:
    (train, test), model = runs.sides(name, split, seed), runs.model(name, split, seed)
    assert train.station is not None
    csi, alone, without = np.asarray(test.csi), [], []
    for station in np.unique(train.station):
        own = train.station == station
        part = Survey(np.asarray(train.csi)[:, own], train.position)
        single = csi_jax.fit(part, seed=seed, workdir=folder / f"station{station}")
        alone.append(errors(single.locate(csi[:, own]).position, test).mean())
        without.append(errors(model.locate(csi * ~own[:, None]).position, test).mean())
    return {
        "all": errors(model.locate(csi).position, test).mean(),
        "best": min(alone),
        "silent": np.mean(without),
        "best other": np.mean([np.delete(alone, at).min() for at in range(len(alone))]),
    }


def table(runs: Runs) -> Table:
    rows = [
        ["Survey", "Split", "All (m)", "Over the best alone", "One silent, over the best other"]
    ]
    for cells, found in runs.over_splits(SURVEYS, run):
        ratios = ratio(found["all"], found["best"]), ratio(found["silent"], found["best other"])
        rows.append([*cells, spread(found["all"]), *ratios])
    return rows

"""The scripts behind `docs/results.md`, on a small room and with short trainings."""

import csv
import dataclasses
import functools

import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, recipes
from experiments.results import __main__ as results
from experiments.results import accuracy, charts, paper, runs
from experiments.results import surveys as sources
from tests import surveys
from tests.test_experiments import parsed


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Shared, as the tables share their models."""
    return tmp_path_factory.mktemp("results")


@pytest.fixture
def table(folder, monkeypatch):
    for name in ("fit", "chart"):
        short = functools.partial(getattr(csi_jax, name), recipe=surveys.ROOM)
        monkeypatch.setattr(csi_jax, name, short)
    small = sources.Source("Small", lambda _: sources.room.points(500))
    monkeypatch.setitem(sources.SOURCES, "room", small)
    sources.load.cache_clear()

    def rows(name):
        flags = f"--table={name}", "--only=room", "--seeds=0", f"--workdir={folder}"
        results.run(parsed(results, *flags))
        with (folder / name / "table.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))

    yield rows
    sources.load.cache_clear()


def test_finished_runs_are_not_repeated(tmp_path):
    seen = []

    def run(seed, _):
        seen.append(seed)
        return {"error": 2.0 * seed, "none": np.nan}

    for seeds in ((0, 1), (0, 1, 2)):
        own = runs.Runs(data=tmp_path, workdir=tmp_path, table="any", seeds=seeds)
        found = own.over_seeds("row", run)
    assert seen == [0, 1, 2]
    assert runs.spread(found["error"]) == "2.00 ± 2.00"
    assert np.isnan(found["none"]).all()


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--only=moon", "no row moon: choose from techtile,"),
        ("--seeds=a", "whole numbers"),
        ("--only=polyu", "git clone https://github.com/iVANET-PolyU/CSI_IPS_2020-21"),
    ],
)
def test_what_is_missing_is_named(flag, cause, tmp_path):
    given = "--table=accuracy", f"--data={tmp_path}", f"--workdir={tmp_path}", flag
    with pytest.raises(InputError, match=cause):
        results.run(parsed(results, *given))


def test_known_spots_are_far_apart():
    line = np.c_[np.arange(9.0), np.zeros(9)]
    assert np.flatnonzero(charts.far_apart(line, 3)).tolist() == [0, 4, 8]


@pytest.mark.slow
def test_the_papers_table_has_each_method_on_both_splits(table, monkeypatch):
    monkeypatch.setattr(paper, "SURVEYS", ("room",))
    monkeypatch.setattr(paper, "METHODS", {"cmd": "cmd"})
    random, block = table("paper")
    assert (random["Split"], block["Split"]) == ("random", "block")
    assert 0 < float(random["CMD"]) < float(block["CMD"]) < 4


@pytest.mark.slow
def test_the_rivals_are_tested_on_the_models_test_samples(table, folder, monkeypatch):
    short = dataclasses.replace(recipes.PROBMAP, hidden_size=16, epochs=5)
    usual = accuracy.rivals
    monkeypatch.setattr(accuracy, "rivals", lambda survey: usual(survey) | {"probmap": short})
    random, block = table("accuracy")
    assert (random["Split"], block["Split"]) == ("random", "block")
    assert float(random["Over CMD's"]) <= float(random["Over the best rival's"].split()[0]) < 0.8
    for split in ("random", "block"):
        places = f"models/room/{split}/seed0", f"accuracy/room/{split}/seed0/probmap"
        ours, theirs = (surveys.fitted(csi_jax.Positioner.load(folder / own)) for own in places)
        np.testing.assert_array_equal(ours.origin, theirs.origin)


@pytest.mark.slow
def test_the_tables_of_changes_and_tracking_use_that_model(table):
    cells = {row["Change"]: row["Small"] for row in table("changes")}
    assert cells["gain +10 or −20 dB"].startswith("1.0")
    assert "; 100%; 0%" in cells["nothing but noise"]
    (row,) = table("tracking")
    single, smoothed = (float(row[name].split()[0]) for name in ("Single", "Smoothed"))
    assert smoothed < 0.8 * single

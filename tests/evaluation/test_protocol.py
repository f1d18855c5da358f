"""Folds, several kinds of split, and the tables of a comparison."""

import csv
import dataclasses
import json
import math

import numpy as np
import pytest
from sklearn.svm import SVR

import csi_jax
from csi_jax import InputError, Survey, TrainingStopped
from csi_jax.evaluation import comparison, costs, text
from csi_jax.survey.survey import held_out
from tests import own_code, surveys

FIELD = surveys.field()


@pytest.mark.parametrize("split", ["random", "block", "group", "time"])
def test_folds_test_every_labelled_sample_once_and_divide_no_unit(split):
    position = FIELD.position.repeat(3, axis=0)
    position[:6] = np.nan
    group = np.arange(600) // 30
    survey = Survey(FIELD.csi.repeat(3, axis=0), position, group, time=np.arange(600) // 3)
    masks = np.array([held_out(survey, 0.25, 1, split, fold=(at, 4)) for at in range(4)])
    np.testing.assert_array_equal(masks.sum(axis=0), np.arange(600) >= 6)
    assert np.ptp(masks.sum(axis=1)) < 40
    whole = masks.reshape(4, -1, 30 if split == "group" else 3)[:, 1:]
    np.testing.assert_array_equal(whole.all(axis=2), whole.any(axis=2))
    assert (masks[0] != held_out(survey, 0.25, 2, split, fold=(0, 4))).any()


def test_the_summary_is_the_mean_and_deviation_over_seeds_and_folds(tmp_path, numbers_only):
    results = csi_jax.compare(FIELD, ["svd"], seeds=[4, 2], folds=2)
    assert sorted(results.rows) == sorted([*range(200)] * 2)
    runs, row = results.errors().reshape(4, 100), results.summary[0]
    assert (row["split"], row["method"], row["runs"]) == ("random", "svd", 4)
    wanted = {f"p{at}_error": np.percentile(runs, at, axis=1) for at in (50, 67, 80, 90)}
    for key, values in (wanted | {"mean_error": runs.mean(axis=1)}).items():
        assert row[key] == pytest.approx(values.mean())
        assert row[f"{key}_deviation"] == pytest.approx(values.std(ddof=1))
    assert (row["coverage90"], row["train_seconds"], row["megabytes"]) == (None, 0, 0.0256)
    assert "2 folds of seeds 4, 2 together" in str(results)
    results.save(tmp_path)
    table = np.genfromtxt(tmp_path / "predictions.csv", delimiter=",", names=True)
    assert table[["seed", "fold"]][::100].tolist() == [(4, 0), (4, 1), (2, 0), (2, 1)]
    assert len(json.loads((tmp_path / "metrics.json").read_text())["folds"]) == 4
    assert (tmp_path / "seed2_fold1" / "svd" / "predictions.csv").is_file()


def test_several_splits_stand_in_one_table_in_three_formats(cli, data, tmp_path, numbers_only):
    given = "compare", f"--data={data}", "--methods=cir", f"--workdir={tmp_path}/run", "--folds=2"
    printed = cli(*given, "--split=random,block").out
    with (tmp_path / "run" / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["split"], row["method"]) for row in rows] == [
        (split, name) for split in ("random", "block") for name in ("cir", "cmd")
    ]
    alone = csi_jax.compare(FIELD, ["cir"], split="block", folds=2).summary[0]
    assert float(rows[2]["p80_error"]) == alone["p80_error"]
    cell = text.spread(alone["mean_error"], alone["mean_error_deviation"])
    assert cell in printed
    assert f"| block | CIR | 2 | {cell} |" in (tmp_path / "run" / "table.md").read_text()
    assert cell.replace("±", r"$\pm$") in (tmp_path / "run" / "table.tex").read_text()
    assert (tmp_path / "run" / "block" / "fold1" / "cir" / "metrics.json").is_file()
    assert "other --folds" in cli(*given[:-1], "--folds=3", "--split=random,block").err
    assert "either --folds or --test_fraction" in cli(*given, "--test_fraction=0.1").err
    assert "one of <random|block|group|time>" in cli(*given, "--split=random,blocks").err


def test_names_stay_text_in_tables():
    rows = [["a_b", "50%"], ["x|y*", "1 ± 2"]]
    assert text.markdown(rows) == "| a\\_b | 50% |\n| --- | ---: |\n| x\\|y\\* | 1 ± 2 |"
    assert text.latex(rows).splitlines()[2].split() == [r"a\_b", "&", r"50\%", r"\\"]


@pytest.mark.parametrize(
    ("mean", "deviation", "wanted"),
    [(0.013149, 0.00212, "0.0131 ± 0.0021"), (9.996, 0.5, "10.0 ± 0.5"), (1234.5, None, "1234")],
)
def test_a_deviation_has_its_means_decimals(mean, deviation, wanted):
    assert text.spread(mean, deviation) == wanted


@pytest.mark.parametrize(
    ("last", "options", "cause"),
    [
        (dataclasses.replace(surveys.PAPER, negative_distance=500), {}, "--negative_distance"),
        (dataclasses.replace(surveys.PAPER, positives=500), {}, "lower --positives"),
        (dataclasses.replace(own_code.RECIPE, loss=lambda z, _: z), {}, "one float"),
        (SVR(kernel="none"), {}, "parameters are wrong"),
        ("svd", {"baseline_neighbours": 500}, "at least 500 usable samples"),
        ("svd", {"split": ["random", "group"]}, "needs groups"),
        ("svd", {"split": "random,block", "folds": 40}, "32 blocks, too few for 40 folds"),
        ("svd", {"folds": 1}, "whole number from 2"),
        ("svd", {"folds": 3, "test_fraction": 0.2}, "either folds or"),
    ],
)
def test_every_setting_is_checked_before_any_training(last, options, cause, monkeypatch):
    monkeypatch.setattr(comparison, "fit_in", lambda *_: pytest.fail("it trained"))
    with pytest.raises(InputError, match=cause):
        csi_jax.compare(FIELD, {"first": "fast", "last": last}, **options)


def test_too_few_antennas_are_refused_before_any_training(monkeypatch):
    monkeypatch.setattr(comparison, "fit_in", lambda *_: pytest.fail("it trained"))
    with pytest.raises(InputError, match="method direct: .* at least 7 antennas"):
        csi_jax.compare(surveys.field(antennas=3), ["fast", "direct"])


def test_a_resumed_training_has_the_seconds_of_all_its_parts(tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(costs.time, "perf_counter", lambda: now[0])

    def train(seconds, leaves):
        now[0] += seconds
        (tmp_path / leaves).mkdir(parents=True, exist_ok=True)
        if leaves != "model":
            raise TrainingStopped
        (tmp_path / "model" / "model.json").touch()

    with pytest.raises(TrainingStopped):
        costs.timed_in(tmp_path, surveys.FAST, lambda: train(5, "checkpoints/3"))
    assert costs.timed_in(tmp_path, surveys.FAST, lambda: train(7, "model"))[1] == 12
    assert costs.timed_in(tmp_path, surveys.FAST, lambda: train(1, "model"))[1] == 12
    (tmp_path / "seconds.json").unlink()  # as a kill leaves it
    (tmp_path / "model" / "model.json").unlink()
    assert math.isnan(costs.timed_in(tmp_path, surveys.FAST, lambda: train(7, "model"))[1])

import dataclasses
import json

import numpy as np
import pytest

import csi_jax
from csi_jax import InputError
from tests import surveys

FLAT = dataclasses.replace(surveys.FAST, dimensions=2)


def written(folder):
    """The files, but for locks and what only a training in this folder leaves."""
    names = (path.relative_to(folder) for path in folder.rglob("[!.]*") if path.is_file())
    return {name for name in names if not {"checkpoints", "held_out.csv"} & set(name.parts)}


def test_evaluate_scores_a_model_beside_cmd(trained, parts):
    results = csi_jax.evaluate(trained("fast"), parts[1])
    np.testing.assert_allclose(results.errors(), surveys.errors(trained("fast"), parts[1]))
    cmd = csi_jax.baselines.baseline_estimate("cmd", *parts)
    np.testing.assert_allclose(results.estimates["cmd"].position, cmd, atol=1e-3)
    assert results.scores["fast"]["mean_error"] == pytest.approx(results.errors().mean())
    assert [line.split()[0] for line in str(results).splitlines()[:3]] == ["method", "fast", "CMD"]
    assert "<td>CMD</td>" in results._repr_html_()
    with pytest.raises(InputError, match="for fast, cmd, not for 'svd'"):
        results.errors("svd")


@pytest.mark.slow
def test_compare_saves_what_the_command_writes(cli, data, tmp_path, numbers_only):
    given = f"--data={data}", "--methods=fast,svd", *surveys.flags_for(surveys.FAST)[1:]
    printed = cli("compare", *given, f"--workdir={tmp_path}/command").out
    survey = csi_jax.load_survey(data)
    results = csi_jax.compare(survey, (surveys.FAST, "svd"))
    assert results.save(tmp_path / "python") == tmp_path / "python" / "report.html"
    assert printed.startswith(str(results))
    assert written(tmp_path / "python") == written(tmp_path / "command")
    for name in ("metrics.json", "predictions.csv", "svd/predictions.csv", "fast/history.csv"):
        assert (tmp_path / "python" / name).read_text() == (tmp_path / "command" / name).read_text()
    errors = surveys.errors(results.models["fast"], survey[results.rows])
    np.testing.assert_allclose(results.errors("fast"), errors, atol=1e-4)
    assert "has finished training" in cli("compare", *given, f"--workdir={tmp_path}/python").err


def test_the_best_untrained_method_stands_beside_cmd(tmp_path, numbers_only):
    field = surveys.field()
    gains = np.exp(field.position @ np.random.default_rng(0).normal(0, 0.02, (2, 6)))
    results = csi_jax.compare(csi_jax.Survey(gains[:, None], field.position), ["cmd"])
    assert list(results.scores) == ["cmd"]
    header, *rows = str(results).splitlines()[:3]
    assert "vs CMD" in header and "vs LogAmp" in header
    assert [row.split()[0] for row in rows] == ["CMD", "LogAmp"]
    results.save(tmp_path)
    record = json.loads((tmp_path / "metrics.json").read_text())
    best, ratio = record["best_untrained"], record["ratios"]["logamp"]
    assert best["method"] == "logamp"
    assert ratio["value"] == pytest.approx(record["mean_error"] / best["mean_error"])
    assert 3 < ratio["interval"][0] < ratio["value"] < ratio["interval"][1]


def test_seeds_pool_what_each_seed_gives_alone(cli, data, tmp_path, numbers_only):
    given = "compare", f"--data={data}", "--methods=svd", f"--workdir={tmp_path}/run"
    assert cli(*given, "--seeds=3").status == 0
    assert "Seeds 3, 1 together" in cli(*given, "--seeds=3,1").out
    alone = [csi_jax.compare(surveys.field(), ["svd"], seed=seed) for seed in (3, 1)]
    table = np.genfromtxt(tmp_path / "run" / "predictions.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["error"], np.concatenate([one.errors() for one in alone]))
    np.testing.assert_array_equal(table["index"], np.concatenate([one.rows for one in alone]))
    assert table["seed"].tolist() == [3] * 20 + [1] * 20
    record = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert record["mean_error"] == pytest.approx(table["error"].mean())
    assert record["seeds"]["1"] == alone[1].scores["svd"]
    assert (tmp_path / "run" / "seed1" / "svd" / "predictions.csv").is_file()
    assert "between --seed and --seeds" in cli(*given).err
    assert "whole numbers" in cli(*given, "--seeds=1,x").err


@pytest.mark.slow
def test_pooled_models_have_a_report(tmp_path):
    results = csi_jax.compare(surveys.field(), [surveys.DIRECT], seeds=range(2))
    assert len(results.errors()) == 40
    assert "Seeds 0, 1 together" in results.save(tmp_path).read_text()
    assert (tmp_path / "seed1" / "direct" / "model" / "model.json").is_file()


@pytest.mark.slow
def test_variants_get_names_of_their_own():
    variants = {"usual": surveys.FAST, "k4": dataclasses.replace(surveys.FAST, neighbours=4)}
    results = csi_jax.compare(surveys.field(), variants)
    assert list(results.scores) == ["usual", "k4", "cmd"]
    assert results.models["k4"].recipe.neighbours == 4


def test_saving_never_replaces_another_tests_results(tmp_path, numbers_only):
    csi_jax.compare(surveys.field(), ["svd"]).save(tmp_path)
    with pytest.raises(InputError, match="seed 0, not 1"):
        csi_jax.compare(surveys.field(), ["svd"], seed=1).save(tmp_path)
    assert json.loads((tmp_path / "config.json").read_text())["seed"] == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"methods": []}, "no methods"),
        ({"methods": ["knn"]}, "no method 'knn'"),
        ({"methods": ["fast", surveys.FAST]}, "two methods are called fast"),
        ({"methods": {"../up": "fast"}}, "cannot name"),
        ({"methods": {"cmd": "fast"}}, "a baseline's name"),
        ({"methods": [FLAT], "dimensions": 3}, "differ in their dimensions"),
        ({"seeds": [1, 1]}, "different whole numbers"),
        ({"seeds": 3}, "different whole numbers"),
        ({"seeds": [1, 2], "seed": 3}, "either a seed or seeds"),
        ({"test_fraction": 0}, "needs test samples"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        csi_jax.compare(surveys.field(), **options)

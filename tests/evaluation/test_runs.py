import dataclasses
import json

import numpy as np
import pytest

import csi_jax
from csi_jax import InputError
from tests import surveys


def written(folder):
    """The files, but for checkpoints and locks."""
    names = (path.relative_to(folder) for path in folder.rglob("[!.]*") if path.is_file())
    return {name for name in names if "checkpoints" not in name.parts}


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
    np.testing.assert_allclose(results.errors("fast"), errors)
    assert "has finished training" in cli("compare", *given, f"--workdir={tmp_path}/python").err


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
        ({"methods": [surveys.FAST], "dimensions": 3}, "differ in their dimensions"),
        ({"test_fraction": 0}, "needs test samples"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        csi_jax.compare(surveys.field(), **options)

"""Choosing among settings, a reference method, and the flag files."""

import dataclasses
import json
import types

import numpy as np
import pandas as pd
import pytest

import csi_jax
from csi_jax import InputError, Survey
from csi_jax.cli import common
from csi_jax.evaluation import comparison, ratios, sweeps
from csi_jax.evaluation.report import figures
from csi_jax.evaluation.results import table_of
from tests import surveys

FIELD = surveys.field()
GRID = {"neighbours": [100, 3]}  # a mean of most of the survey, and a sensible one


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sweep")


@pytest.fixture(scope="module")
def swept(folder):
    return csi_jax.compare(
        FIELD, [surveys.PAPER, "svd"], grid=GRID, reference="paper", workdir=folder
    )


@pytest.fixture
def untrained(monkeypatch, trained):
    """Every training gives the same tiny model at once. It lists what each was asked for."""
    fitted, asked = dataclasses.replace(surveys.fitted(trained("fast")), held_out=None), []

    def fit_in(saving, survey, recipe, seed):
        asked.append((survey, recipe))
        return fitted

    monkeypatch.setattr(comparison, "fit_in", fit_in)
    return asked


@pytest.fixture
def unsaved(monkeypatch):
    """A folder would refuse that model, which is not its recipe's."""
    monkeypatch.setattr(csi_jax.Results, "save", lambda *_, **__: None)


@pytest.mark.slow
def test_the_best_setting_is_tested_as_if_it_had_been_the_only_one(swept, parts):
    tried = sweeps.scores(table_of(swept))
    assert tried["setting"].tolist() == ["neighbours=100", "neighbours=3"]
    assert (tried["validation_error"].idxmin(), tried["chosen"].tolist()) == (1, [0, 1])
    alone = csi_jax.fit(parts[0], dataclasses.replace(surveys.PAPER, neighbours=3))
    np.testing.assert_allclose(swept.errors(), surveys.errors(alone, parts[1]), rtol=1e-5)
    assert list(swept.scores) == ["paper", "svd", "cmd"]


@pytest.mark.slow
def test_a_sweep_has_a_figure_of_its_errors_and_one_of_its_training_curves(swept):
    drawn = {item.name: item.figure for item in figures.draw(table_of(swept))}
    errors, (curves,) = drawn["sweep"].axes[0], drawn["training"].axes
    assert (len(errors.lines), errors.get_ylabel()) == (2, "validation samples (%)")
    assert [line.get_label() for line in curves.lines[1:]] == ["neighbours=100", "neighbours=3"]


@pytest.mark.slow
def test_the_command_resumes_a_sweep_and_reports_every_setting(
    swept, folder, cli, data, numbers_only
):
    given = "compare", f"--data={data}", f"--workdir={folder}", "--methods=paper,svd"
    given += (*surveys.flags_for(surveys.PAPER)[1:], "--reference=paper")
    outcome = cli(*given, "--grid=neighbours=100,3")
    assert outcome.err.count("has finished training") == 3
    assert outcome.out.startswith(str(swept))
    assert "neighbours=100" in outcome.out and "neighbours=100" in swept._repr_html_()
    written = pd.read_csv(folder / "sweep.csv")
    np.testing.assert_allclose(
        written["validation_error"], sweeps.scores(table_of(swept))["validation_error"]
    )
    assert "holds a run with grid" in cli(*given, "--grid=neighbours=100,3,2").err


@pytest.mark.parametrize("split", ["random", "group"])
def test_no_test_sample_takes_part_in_the_choice(split, untrained):
    position = np.where(np.arange(200)[:, None] % 10, FIELD.position, np.nan)
    survey = Survey(FIELD.csi, position, group=np.arange(200) // 20, time=np.arange(200.0))
    results = csi_jax.compare(survey, ["fast"], split=split, grid={"epochs": [1, 2]})
    validation = table_of(results).part("validation")["index"]
    first, second, whole = (set(own.time) for own, _ in untrained)
    assert first == second < whole
    assert set(validation) <= whole - first
    assert not whole & set(results.rows)
    assert split == "random" or not {at // 20 for at in first} & set(results.rows // 20)


def test_each_run_makes_its_own_choice(untrained):
    results = csi_jax.compare(FIELD, ["fast"], folds=2, grid={"epochs": [1, 2]})
    tried = sweeps.scores(table_of(results))
    assert tried.groupby("run")["chosen"].sum().to_dict() == {"fold0": 1, "fold1": 1}
    assert "2 of 2" in str(results)


def test_a_grid_applies_to_the_methods_that_have_its_fields(untrained):
    grid = {"paper.epochs": [7], "epochs": [5], "negatives": [4, 8]}
    csi_jax.compare(FIELD, [surveys.PAPER, surveys.DIRECT], grid=grid)
    asked = [(own.epochs, getattr(own, "negatives", None)) for _, own in untrained]
    assert asked == [(7, 4), (7, 8), (7, 4), (5, None)]


def test_each_method_has_a_paired_interval_against_the_reference(tmp_path, numbers_only):
    results = csi_jax.compare(FIELD, ["svd", "magn"], folds=2, reference="magn")
    errors = results.errors("svd"), results.errors("magn")
    wanted = ratios.of(*errors, FIELD.position[results.rows])
    svd, magn, _ = results.summary
    assert (svd["ratio"], (svd["ratio_low"], svd["ratio_high"])) == wanted
    assert svd["ratio_low"] < errors[0].mean() / errors[1].mean() < svd["ratio_high"]
    assert magn["ratio"] is None
    results.save(tmp_path)
    assert json.loads((tmp_path / "metrics.json").read_text())["ratios"]["magn"]["interval"]
    assert str(wanted) in str(results) and str(wanted) in (tmp_path / "table.md").read_text()


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--grid=temperature", "with its values"),
        ("--grid=heat=1,2", "name a recipe's flag"),
        ("--grid=epochs=1,many", "--grid=epochs=1,many: "),
        ("--grid=epochs=1,1", "different values"),
        ("--grid=temperature=1,-1", "temperature must be a number above 0"),
        ("--grid=positives=4,500", "method paper,positives=500: "),
        ("--grid=taps=8,16", "taps is no setting of paper"),
        ("--grid=fast.epochs=1,2", "fast.epochs is no setting of paper"),
        ("--grid=dimensions=2,3", "cannot be swept"),
        ("--reference=svd", "one of paper, cmd, not 'svd'"),
    ],
)
def test_a_mistake_is_named_before_any_training(flag, cause, cli, data, tmp_path, untrained):
    outcome = cli("compare", f"--data={data}", f"--workdir={tmp_path}/w", "--methods=paper", flag)
    assert (outcome.status, cause in outcome.err, untrained) == (1, True, [])


def test_a_grid_takes_a_part_as_its_flag_does(cli, data, tmp_path, untrained, unsaved):
    given = "compare", f"--data={data}", f"--workdir={tmp_path}/w", "--methods=paper"
    assert cli(*given, "--grid=loss=info_nce,csi_jax.losses:supcon_loss").status == 0
    assert [own.loss for _, own in untrained[:2]] == ["info_nce", csi_jax.losses.supcon_loss]


def test_a_grid_needs_lists():
    with pytest.raises(InputError, match="needs a list"):
        csi_jax.compare(FIELD, grid={"epochs": 3})


@pytest.mark.parametrize(
    "file", sorted(surveys.ROOT.glob("experiments/flags/*.flags")), ids=lambda file: file.stem
)
def test_case_109_compare_runs_with_every_flag_file(
    file, cli, tmp_path, monkeypatch, untrained, unsaved
):
    survey = Survey(FIELD.csi, FIELD.position, group=np.arange(200) // 20)
    monkeypatch.setattr(common, "load", lambda _: types.SimpleNamespace(survey=survey))
    outcome = cli("compare", f"--flagfile={file}", "--data=theirs", f"--workdir={tmp_path}")
    assert outcome.status == 0, outcome.err
    assert "paper" in outcome.out and "paper" in {recipe.name for _, recipe in untrained}

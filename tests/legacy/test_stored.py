"""Models and checkpoints that earlier releases stored."""

import json
import shutil

import numpy as np
import pytest

import csi_jax
from csi_jax import Positioner, Survey
from tests import own_code, surveys

RECIPES = list(surveys.TINY)
FIXTURES = surveys.ROOT / "tests" / "fixtures"


@pytest.fixture(params=sorted(FIXTURES.glob("format*")), ids=lambda folder: folder.name)
def stored(request):
    return request.param


def assert_same_weights(run, released):
    """But for the first layer's PCA, which today's model selection adds or leaves out."""
    ours, theirs = (
        {name: value for name, value in surveys.weights(folder).items() if "pca" not in name}
        for folder in (run, released)
    )
    np.testing.assert_equal(ours, theirs)


def test_every_released_format_has_fixtures():
    for name, released in (("model.json", {1, 3, 4}), ("config.json", {2, 4, 5})):
        assert {json.loads(file.read_text())["format"] for file in FIXTURES.rglob(name)} == released


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["format4", "format5"])
def test_a_stored_run_of_a_users_code_still_opens_and_resumes(folder, tmp_path):
    stored = FIXTURES / folder
    shutil.copytree(stored / "custom", tmp_path / "run", ignore=shutil.ignore_patterns("model"))
    survey = csi_jax.load_survey(stored / "survey.npz")
    csi_jax.fit(survey, own_code.RECIPE, workdir=tmp_path / "run")
    assert_same_weights(tmp_path / "run", stored / "custom")
    with np.load(stored / "expected.npz") as expected:
        found = Positioner.load(stored / "custom", recipe=own_code.RECIPE).locate(expected["csi"])
        np.testing.assert_allclose(found.position, expected["custom_position"], atol=0.02)


@pytest.mark.parametrize("name", RECIPES)
def test_stored_models_still_open(name, stored):
    with np.load(stored / "expected.npz") as expected:
        estimate = Positioner.load(stored / name / "model").locate(expected["csi"])
        np.testing.assert_allclose(estimate.position, expected[f"{name}_position"], atol=0.02)
        np.testing.assert_allclose(estimate.radius90, expected[f"{name}_radius90"], rtol=1e-2)


@pytest.mark.parametrize("name", ["fast", "paper"])
@pytest.mark.slow
def test_stored_checkpoints_still_resume(name, stored, tmp_path, caplog):
    shutil.copytree(stored / name, tmp_path / "run", ignore=shutil.ignore_patterns("model"))
    caplog.set_level("INFO", "csi_jax")
    survey = csi_jax.load_survey(stored / "survey.npz")
    recipe = Positioner.load(stored / name / "model").recipe
    csi_jax.fit(survey, recipe, workdir=tmp_path / "run")
    assert "Resuming" in caplog.text
    assert_same_weights(tmp_path / "run", stored / name)


@pytest.mark.parametrize("name", RECIPES)
def test_a_finished_run_still_gives_its_model(name, stored, tmp_path):
    shutil.copytree(stored / name, tmp_path / "run")
    survey, recipe = (
        csi_jax.load_survey(stored / "survey.npz"),
        Positioner.load(stored / name).recipe,
    )
    model = csi_jax.fit(survey, recipe, workdir=tmp_path / "run")
    with np.load(stored / "expected.npz") as expected:
        found = model.locate(expected["csi"]).position
        np.testing.assert_allclose(found, expected[f"{name}_position"], atol=0.02)


@pytest.mark.slow
def test_a_model_of_format_1_gains_familiar_and_adapt(tmp_path):
    model = Positioner.load(FIXTURES / "format2" / "fast")
    checks, test = surveys.field(20, 7, 8, seed=2), surveys.field(100, 7, 8, seed=1)
    assert model.locate(test).familiar.mean() >= 0.9
    change = np.exp(2j * np.pi * np.random.default_rng(0).random((7, 1)))
    model.adapt(surveys.changed(checks, checks.csi * change)).save(tmp_path / "model")
    error = surveys.errors(
        Positioner.load(tmp_path / "model"), surveys.changed(test, test.csi * change)
    )
    assert error.mean() < 1.3 * surveys.errors(model, test).mean()
    with_stations = Survey(test.csi, station=[0, 0, 0, 1, 1, 1, 1])
    np.testing.assert_array_equal(model.locate(with_stations).position, model.locate(test).position)


@pytest.mark.parametrize(
    "folder",
    [path for name in ("adapted", "guessed", "charted") for path in FIXTURES.glob(f"*/{name}")],
    ids=lambda path: f"{path.parent.name} {path.name}",
)
@pytest.mark.slow
def test_stored_models_with_a_correction_pseudo_labels_or_a_chart_still_open(folder):
    stored, name = folder.parent, folder.name
    with np.load(stored / "expected.npz") as expected:
        found = Positioner.load(stored / name).locate(expected[f"{name}_csi"])
        np.testing.assert_allclose(found.position, expected[f"{name}_position"], atol=0.02)


@pytest.mark.parametrize("name", own_code.REGRESSORS)
@pytest.mark.slow
def test_stored_models_that_regress_positions_still_open(name):
    recipe = own_code.REGRESSORS[name] if name.startswith("custom") else None
    with np.load(FIXTURES / "format5" / "expected.npz") as expected:
        found = Positioner.load(FIXTURES / "format5" / name, recipe=recipe).locate(expected["csi"])
        np.testing.assert_allclose(found.position, expected[f"{name}_position"], atol=0.02)

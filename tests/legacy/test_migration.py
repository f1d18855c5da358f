"""Runs that each release was killed in after three steps, on 130 positions with jitter."""

import json
import shutil
from types import SimpleNamespace

import jax
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest

import csi_jax
from csi_jax import InputError, recipes
from csi_jax.legacy import runs
from csi_jax.methods.fast.method import FastMethod
from csi_jax.runtime import outputs
from csi_jax.training import loop, workdir
from csi_jax.training.checking import checked
from csi_jax.training.checkpoints import Checkpoints
from tests import surveys

STOPPED = surveys.ROOT / "tests" / "fixtures" / "stopped"
FLAGS = ("--hidden_size=8", "--embedding_size=4", "--beams=2", "--epochs=3")
# Each one's command, and the folders of its split and of its training
RUNS = {
    "cb74330": (("train",), "", ""),
    "b3ef6bb": (("compare", "--methods=fast,cmd", "--seeds=1"), "seed1", "seed1/fast"),
    "e419cc6": (("compare", "--methods=fast,cmd", "--folds=8"), "fold0", "fold0/fast"),
}


@pytest.fixture(scope="module")
def survey():
    return csi_jax.load_survey(STOPPED / "survey.npz")


def copy_of(release, tmp_path):
    return shutil.copytree(STOPPED / release, tmp_path / release)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder): path.read_bytes() for path in files}


def released_test_rows(release):
    with np.load(STOPPED / "test_rows.npz") as rows:
        return rows[release]


@pytest.mark.parametrize("release", RUNS)
def test_the_test_rows_are_recorded_once(release, survey, tmp_path):
    folder = copy_of(release, tmp_path)
    checked(survey, None, False, folder)
    is_test = workdir.recorded_test(folder / RUNS[release][1], len(survey))
    np.testing.assert_array_equal(np.flatnonzero(is_test), released_test_rows(release))
    assert {json.loads(file.read_text())["format"] for file in folder.rglob("config.json")} == {6}
    before = contents(folder)
    checked(survey, None, False, folder)
    assert contents(folder) == before


@pytest.mark.parametrize("release", RUNS)
def test_other_data_is_refused_and_nothing_is_migrated(release, survey, tmp_path):
    folder, csi = copy_of(release, tmp_path), np.array(survey.csi)
    csi[5, 1, 2] *= 2
    with pytest.raises(InputError, match="other data"):
        checked(csi_jax.Survey(csi, survey.position), None, False, folder)
    assert contents(folder) == contents(STOPPED / release)


@pytest.mark.parametrize("written", range(3))
def test_a_migration_that_is_cut_off_is_completed(written, survey, tmp_path, monkeypatch):
    whole, cut = copy_of("e419cc6", tmp_path / "whole"), copy_of("e419cc6", tmp_path / "cut")
    checked(survey, None, False, whole)
    write, left = outputs.write_json, iter(range(written))

    def until_killed(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outputs, "write_json", until_killed)
        checked(survey, None, False, cut)
    checked(survey, None, False, cut)
    assert contents(cut) == contents(whole)


def test_a_format_of_no_release_is_refused(survey, tmp_path):
    file = copy_of("cb74330", tmp_path) / "config.json"
    file.write_text(file.read_text().replace('"format": 2', '"format": 3'))
    with pytest.raises(InputError, match="format 3, of no release"):
        checked(survey, None, False, file.parent)


@pytest.mark.parametrize(
    ("recipe", "step", "losses"), [(recipes.PAPER, 8, [20, 6]), (recipes.FAST, 15, [20, 10])]
)
def test_a_checkpoint_keeps_its_epochs_or_its_share_of_the_schedule(recipe, step, losses):
    stored = {"seed": 0, "params": {}, "rest": {}, "step": 6, "order": np.arange(40)}
    stored |= {"losses": np.array([16, 4, 0.0]), "optimizer": [np.int32(6), np.float32(6)]}
    sizes = {"samples": 50, "batch_size": 10, "steps_per_epoch": 5, "epochs": 6, "steps": 30}
    found = runs.state(stored, SimpleNamespace(method=SimpleNamespace(recipe=recipe), **sizes))
    assert found["step"] == step
    assert found["optimizer"] == [step, 6]
    assert sorted(found["order"]) == list(range(50))
    np.testing.assert_allclose(found["losses"][[0, -1]], losses, rtol=0.05)


def test_the_views_are_those_that_the_weights_take(survey):
    method = FastMethod.for_survey(surveys.FAST, survey)
    *views, last = method.candidate_views()
    inputs = method.with_layout(views=tuple(views)).abstract_encoder().centre.shape[-1]
    found = runs.with_inputs(method.with_layout(views=(*views, last)), inputs)
    assert found.layout.views == tuple(views)


@pytest.mark.slow
@pytest.mark.parametrize("release", RUNS)
def test_a_run_finishes_from_its_weights_and_is_calibrated_by_new_ones(
    release, tmp_path, cli, numbers_only, monkeypatch
):
    folder, (command, split, training) = copy_of(release, tmp_path), RUNS[release]
    stored = ocp.StandardCheckpointer().restore(folder / training / "checkpoints/3/default")
    restore, train_several = Checkpoints.restore, loop.train_several
    restored, positions = [], []

    def watched_restore(checkpoints, start):
        if restored:  # the other seven folds are new runs
            raise KeyboardInterrupt
        state = restore(checkpoints, start)
        restored.append(jax.tree.map(np.array, state.params))
        return state

    def watched_folds(states, data):
        assert all(state.step == 0 for state in states)
        positions.extend(len(np.unique(own.labels, axis=0)) for own in data)
        return train_several(states, data)

    monkeypatch.setattr(Checkpoints, "restore", watched_restore)
    monkeypatch.setattr(loop, "train_several", watched_folds)
    outcome = cli(*command, *FLAGS, f"--data={STOPPED}/survey.npz", f"--workdir={folder}")
    jax.tree.map(np.testing.assert_array_equal, restored[0], stored["params"])
    model = surveys.fitted(csi_jax.Positioner.load(folder / training))
    assert len(model.losses) == 3
    assert 0 < max(positions) < len(np.unique(model.surveyed, axis=0))
    if release != "e419cc6":
        assert outcome.status == 0
        found = pd.read_csv(folder / split / "predictions.csv")["index"]
        np.testing.assert_array_equal(found, released_test_rows(release))

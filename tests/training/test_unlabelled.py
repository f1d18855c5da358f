import dataclasses
import logging
import shutil

import numpy as np
import pytest

import csi_jax
from csi_jax import Survey
from csi_jax.survey import tracks
from csi_jax.training import holdout
from csi_jax.training.unlabelled import folds, graph, guessing, learning, spreading
from tests import surveys

RECIPE = dataclasses.replace(surveys.FAST, epochs=12)
BOTH = surveys.few_labels(30, walks=7)
LABELS, TEST = (
    BOTH[:30],
    surveys.ringed(surveys.joined(*(surveys.walk(99, 20 + n) for n in range(4)))),
)


@pytest.fixture(scope="module")
def alone():
    return csi_jax.fit(LABELS, RECIPE)


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    csi_jax.fit(BOTH, RECIPE, workdir=folder)
    return folder


def test_walks_lower_the_error_and_the_radius_holds(alone, workdir):
    model = csi_jax.Positioner.load(workdir)
    errors = surveys.errors(model, TEST)
    assert errors.mean() < 0.75 * surveys.errors(alone, TEST).mean()
    assert 0.78 <= np.mean(errors <= model.locate(TEST).radius90) <= 0.99
    assert "30 surveyed points and" in repr(model)
    assert model.recipe == RECIPE
    np.testing.assert_allclose(surveys.fitted(model).surveyed, LABELS.position, atol=1e-4)


def test_every_stage_resumes_and_other_times_are_refused(workdir, tmp_path, caplog):
    shutil.copytree(
        workdir, tmp_path / "run", ignore=shutil.ignore_patterns("model", "history.csv")
    )
    with caplog.at_level(logging.INFO, "csi_jax"):
        csi_jax.fit(BOTH, RECIPE, workdir=tmp_path / "run")
    assert caplog.text.count("Resuming from step") == 3
    np.testing.assert_equal(surveys.weights(tmp_path / "run"), surveys.weights(workdir))
    retimed = Survey(BOTH.csi, BOTH.position, time=BOTH.time * 2, track=BOTH.track)
    with pytest.raises(csi_jax.InputError, match="other times or tracks"):
        csi_jax.fit(retimed, RECIPE, workdir=workdir)


def test_likeness_alone_helps_too(alone):
    errors = surveys.errors(csi_jax.fit(Survey(BOTH.csi, BOTH.position), RECIPE), TEST)
    assert errors.mean() < 0.75 * surveys.errors(alone, TEST).mean()


def test_the_flag_turns_it_off(caplog):
    model = csi_jax.fit(BOTH, dataclasses.replace(RECIPE, use_unlabelled=False))
    assert surveys.fitted(model).guessed is None
    assert "1050 without a position" in caplog.text


def test_guesses_that_do_harm_are_given_up(caplog, monkeypatch):
    def misled(kinds, position):
        wrong = np.random.default_rng(0).normal(size=position.shape)
        return np.where(np.isnan(position), wrong, position)

    monkeypatch.setattr(spreading, "spread", misled)
    assert surveys.fitted(csi_jax.fit(Survey(BOTH.csi, BOTH.position), RECIPE)).guessed is None
    assert "The unlabelled samples are left out, as with them the mean error" in caplog.text


def test_noise_is_given_no_place(caplog):
    csi = np.concatenate([LABELS.csi, surveys.noise_like(BOTH.csi[30:])])
    model = csi_jax.fit(Survey(csi, BOTH.position), RECIPE)
    assert "unlabelled samples are unlike the labelled ones" in caplog.text
    assert model.locate(csi[30:]).familiar.mean() < 0.05


def test_a_few_lost_positions_are_not_worth_it():
    position = np.where(np.arange(1000)[:, None] < 50, np.nan, np.ones((1000, 2)))
    assert len(learning.rows_of(surveys.field(1000), position, np.ones(1000, bool))) == 0


def test_a_walk_is_spread_between_its_labels_and_a_stray_one_gets_no_guess():
    order = tracks.in_order(np.arange(25.0), np.arange(25) // 20)
    position = np.full((25, 2), np.nan)
    position[[2, 10, 17]] = np.outer([2, 10, 17], [1, -2])
    found = spreading.spread([graph.by_time(order, graph.Nodes(position))], position)
    np.testing.assert_allclose(found[2:18], np.outer(np.arange(2, 18), [1, -2]), atol=1.5)
    assert np.isnan(found[20:]).all()


@pytest.mark.parametrize("repeats", [1, 2, 20])
def test_held_out_labels_choose_the_likeness_and_have_no_say_in_their_own_guess(repeats):
    rows = np.r_[:360, np.arange(360, 400).repeat(repeats)]
    truth, noise = np.random.default_rng(0).uniform(-1, 1, (2, 400, 2))[:, rows]
    labels = np.where(rows[:, None] < 360, np.nan, truth)
    survey = Survey(np.ones((len(rows), 1, 1)), labels)
    plan = folds.plan(holdout.plan(survey[360:], truth[360:], 0.1, 0, 100), survey, 360)
    assert plan.trained[360:].any() == (repeats == 20)  # and each fold then has its own encoder
    assert sum(fold.held for fold in plan.folds).tolist() == [0] * 360 + [1] * 40 * repeats
    no_times = tracks.in_order(np.full(len(rows), np.nan), None)
    found = guessing.best([noise, truth], guessing.Taught(noise, [noise]), no_times, labels, plan)
    assert 0.01 < found.errors.mean() < 0.25
    assert np.linalg.norm(found.position - truth, axis=1).mean() < 0.2


@pytest.mark.parametrize("split", ["group", "time"])
def test_a_fold_does_not_know_the_unlabelled_samples_beside_its_labels(split):
    walks = surveys.joined(*(surveys.walk(150, seed) for seed in range(6)))
    is_labelled = np.arange(900) % 3 == 0
    rows = np.argsort(is_labelled, kind="stable")
    survey = Survey(walks.csi, walks.position, walks.track, time=walks.time)[rows]
    survey.provenance = dataclasses.replace(survey.provenance, split=split)
    own = holdout.plan(survey[600:], survey.position[600:], 0.1, 0, 100)
    plan = folds.plan(own, survey, 600)
    is_known = plan.folds[0].known[np.argsort(rows)]
    assert 0 < (~is_known).sum() < 300
    np.testing.assert_array_equal(is_known[1::3], is_known[::3])
    np.testing.assert_array_equal(plan.trained, plan.folds[0].known)

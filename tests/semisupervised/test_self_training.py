import dataclasses
import logging
import shutil

import numpy as np
import pytest

import csi_jax
from csi_jax import Survey
from csi_jax.semisupervised import propagation, self_training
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


@pytest.mark.slow
def test_walks_lower_the_error_and_the_radius_holds(alone, workdir):
    model = csi_jax.Positioner.load(workdir)
    errors = surveys.errors(model, TEST)
    assert errors.mean() < 0.75 * surveys.errors(alone, TEST).mean()
    assert 0.78 <= np.mean(errors <= model.locate(TEST).radius90) <= 0.99
    assert "30 surveyed points and" in repr(model)
    assert model.recipe == dataclasses.replace(RECIPE, dimensions=2)
    np.testing.assert_allclose(surveys.fitted(model).surveyed, LABELS.position, atol=1e-4)


@pytest.mark.slow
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


@pytest.mark.slow
def test_similarity_alone_helps_too():
    whole, test = (surveys.ringed(surveys.field(n, seed=seed)) for n, seed in ((1110, 0), (300, 1)))
    position = np.where(np.arange(len(whole))[:, None] < 60, whole.position, np.nan)
    errors = surveys.errors(csi_jax.fit(Survey(whole.csi, position), RECIPE), test)
    assert errors.mean() < 0.75 * surveys.errors(csi_jax.fit(whole[:60], RECIPE), test).mean()


@pytest.mark.slow
def test_the_flag_turns_it_off(caplog):
    model = csi_jax.fit(BOTH, dataclasses.replace(RECIPE, use_unlabelled=False))
    assert surveys.fitted(model).pseudo_labelled is None
    assert "1050 without a position" in caplog.text


@pytest.mark.slow
def test_pseudo_labels_that_do_harm_are_given_up(caplog, monkeypatch):
    def misled(kinds, position, prior=None):
        wrong = np.random.default_rng(0).normal(size=position.shape)
        return np.where(np.isnan(position), wrong, position)

    monkeypatch.setattr(propagation, "propagate", misled)
    assert (
        surveys.fitted(csi_jax.fit(Survey(BOTH.csi, BOTH.position), RECIPE)).pseudo_labelled is None
    )
    assert "left out, as they gain less than a standard error: with them the mean" in caplog.text


@pytest.mark.slow
def test_noise_is_given_no_place(caplog):
    csi = np.concatenate([LABELS.csi, surveys.noise_like(BOTH.csi[30:])])
    model = csi_jax.fit(Survey(csi, BOTH.position), RECIPE)
    assert "unlabelled samples are unlike the labelled ones" in caplog.text
    assert model.locate(csi[30:]).familiar.mean() < 0.05


@pytest.mark.parametrize(("labelled", "unlabelled"), [(120, 120), (64, 256)])
@pytest.mark.slow
def test_sets_that_fill_one_batch_or_less_give_a_model(labelled, unlabelled):
    survey = surveys.field(labelled + unlabelled)
    survey.position[labelled:] = np.nan
    model = csi_jax.fit(survey, RECIPE)
    assert surveys.errors(model, surveys.field(50, seed=1)).mean() < 10


def test_a_few_lost_positions_are_not_worth_it():
    is_labelled, usable = np.arange(1000) >= 50, np.ones(1000, bool)
    assert len(self_training.rows_of(is_labelled, usable, withheld=~usable)) == 0

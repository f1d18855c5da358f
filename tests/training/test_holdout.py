import numpy as np
import pytest
from scipy.spatial import KDTree

import csi_jax
from csi_jax import Survey
from csi_jax.survey import splits
from csi_jax.survey.survey import stretches_of
from csi_jax.training import holdout
from tests import surveys


@pytest.mark.parametrize("small", [0, 100])
@pytest.mark.parametrize("split", splits.SPLITS)
def test_calibration_holds_out_what_a_test_would(split, small):
    wifi = surveys.wifi(4)
    position, group = wifi.position, wifi.position[:, 0] // 10
    survey = Survey(wifi.csi, position, group, time=np.arange(360)).split(0, split=split)[0]
    unit = splits.units(position, stretches_of(survey) if split == "time" else group, split)
    for fold in holdout.choose(survey, position, 0.1, 0, small).folds:
        held = ~fold.train
        assert held.any()
        assert not set(unit[held]) & set(unit[~held])


def test_in_a_small_survey_every_position_trains_and_calibrates():
    survey = surveys.field(30)
    chosen = holdout.choose(survey, survey.position, 0.1, 0, small=100)
    assert chosen.train.all()
    assert (sum(~fold.train for fold in chosen.folds) == 1).all()


def test_near_copies_are_held_out_together():
    survey = surveys.path()
    for fold in holdout.choose(survey, survey.position, 0.1, 0, small=100).folds:
        assert fold.held.sum() >= 8 * (np.diff(fold.train.astype(int)) == -1).sum() > 0


@pytest.mark.slow
def test_a_small_survey_gets_a_radius_that_holds():
    position = np.repeat(surveys.field(25).position, 4, axis=0)
    model = csi_jax.fit(Survey(surveys.channels(position), position), surveys.FAST)
    test = surveys.field(300, seed=1)
    error, radius = surveys.errors(model, test), model.locate(test).radius90
    assert 0.8 < (error <= radius).mean() < 0.99
    assert np.median(radius) < 2 * np.quantile(error, 0.9)


@pytest.mark.slow
def test_eight_positions_on_many_days_get_a_radius(caplog):
    spots, day = surveys.field(8).position, np.arange(12).repeat(24)
    position = np.tile(spots.repeat(3, axis=0), (12, 1))
    stood = position + np.random.default_rng(0).normal(0, 3, (96, 2)).repeat(3, axis=0)
    survey = Survey(surveys.channels(stood), position, day)
    caplog.set_level("INFO", "csi_jax")
    model = csi_jax.fit(survey[day < 9], surveys.FAST)
    error, radius = surveys.errors(model, survey[day >= 9]), model.locate(survey[day >= 9]).radius90
    assert (error <= radius).mean() >= 0.75
    assert np.median(radius) < 5
    assert "calibrated for returns to these 8 positions" in caplog.text


@surveys.needs_shared
@pytest.mark.slow
def test_a_few_measured_positions_on_many_days_get_a_radius():
    survey = csi_jax.load_survey(surveys.SHARED / "measured" / "days.npz")[::41]
    radius = csi_jax.fit(survey, surveys.FAST).locate(survey).radius90
    assert (radius > 0).all()


def test_near_copies_that_lie_on_no_path_are_held_out_singly():
    survey = surveys.field(20_000)
    held = ~holdout.choose(survey, survey.position, 0.1, 0, small=100).train
    assert holdout.has_near_copies(survey, survey.position, held)
    assert np.median(KDTree(survey.position[~held]).query(survey.position[held])[0]) < 0.5


def test_each_held_out_sample_is_located_once_with_most_others_in_the_index():
    survey = surveys.field(500)
    chosen = holdout.choose(survey, survey.position, 0.1, 0, small=100)
    folds = chosen.folds
    np.testing.assert_array_equal(sum(fold.held for fold in folds), ~chosen.train)
    assert [fold.train.sum() for fold in folds] == [475] * 4

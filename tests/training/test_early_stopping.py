import dataclasses

import numpy as np
import pytest

import csi_jax
from csi_jax import Survey, TrainingStopped
from csi_jax.methods.fast.method import FastMethod
from csi_jax.training import loop, step
from csi_jax.training.early_stopping import EarlyStopping
from tests import surveys

RECIPE = dataclasses.replace(surveys.FAST, epochs=None, hidden_size=16, embedding_size=4)


def by_toa():
    """Three stations of one path each, whose channels say nothing but their delays."""
    position = surveys.field(1500).position
    reach = np.linalg.norm(position[:, None] - [[-5, 0], [105, 0], [50, 105]], axis=2)
    csi = np.exp(-2j * np.pi * reach[..., None] * np.arange(16) / 400)
    return Survey(csi + 0.05 * surveys.noise_like(csi), position, station=[0, 1, 2])


@pytest.mark.slow
def test_a_run_that_no_longer_helps_ends_early_and_resumes_exactly(tmp_path, caplog, monkeypatch):
    caplog.set_level("INFO", "csi_jax")
    model = csi_jax.fit(by_toa(), RECIPE, workdir=tmp_path / "whole")
    epochs = len(surveys.fitted(model).losses)
    assert epochs < 64 / 2
    assert f"training ends after {epochs} of 64 epochs" in caplog.text
    assert surveys.errors(model, by_toa()[:100]).mean() < 2
    advance = loop.advance
    for stop in (80, 520):  # between two checks, and in the cooldown

        def preempted(state, data, until, stop=stop):
            if until > stop:
                raise TrainingStopped("preempted")
            return advance(state, data, until)

        with monkeypatch.context() as patch, pytest.raises(TrainingStopped):
            patch.setattr(loop, "advance", preempted)
            csi_jax.fit(by_toa(), RECIPE, workdir=tmp_path / "cut", checkpoint_seconds=0)
    csi_jax.fit(by_toa(), RECIPE, workdir=tmp_path / "cut")
    np.testing.assert_equal(surveys.weights(tmp_path / "cut"), surveys.weights(tmp_path / "whole"))


@pytest.mark.slow
def test_a_run_goes_on_while_it_helps():
    model = csi_jax.fit(surveys.ringed(surveys.field(1500)), RECIPE)
    assert len(surveys.fitted(model).losses) > 50


@pytest.mark.parametrize(("stations", "ends"), [(3, 3), (6, 2)])
def test_with_many_stations_one_flat_check_is_enough(stations, ends, monkeypatch):
    survey = Survey(surveys.field(20, antennas=6).csi, station=np.arange(6) % stations)
    method = FastMethod.for_survey(RECIPE, survey).with_layout(positions=2000)
    plan = step.make_plan(method, 2000)
    early = EarlyStopping.of(plan, method, None, np.arange(2200) < 2000)
    monkeypatch.setattr(EarlyStopping, "_errors", lambda *_: np.ones(2))
    state = step.State._make([None] * len(step.State._fields))
    state, checks = state._replace(step=0, cooldown=early.first_cooldown()), 0
    while state.cooldown.start == plan.steps:
        state, checks = early.checked(state._replace(step=early.next_check(state.step))), checks + 1
    assert checks == ends


@pytest.mark.parametrize(
    ("positions", "steps"), [(100, 250), (1920, 1200), (3840, 1400), (12_800, 4000)]
)
def test_a_long_run_has_fewer_visits(positions, steps):
    method = FastMethod.for_survey(dataclasses.replace(RECIPE, batch_size=128), surveys.field(20))
    assert method.with_layout(positions=positions).epochs(1) == steps

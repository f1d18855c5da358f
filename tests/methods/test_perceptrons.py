"""The rival networks."""

import dataclasses

import jax
import numpy as np
import pytest

import csi_jax
from csi_jax import Positioner, Survey, recipes
from csi_jax.methods.perceptrons.inputs import inputs
from tests import surveys


def test_two_sets_of_inputs_ignore_each_stations_phase_and_timing():
    csi = surveys.room(4).csi.reshape(4, 3, 3, 64)
    turns = np.random.default_rng(0).random((4, 3, 1, 1)) - 5 * np.arange(64) / 64
    first, later = map(jax.jit(inputs), (csi, csi * np.exp(2j * np.pi * turns)))
    np.testing.assert_allclose(later.amplitudes, first.amplitudes, atol=1e-2)
    np.testing.assert_allclose(later.covariances, first.covariances, atol=1e-2)
    shifted = np.roll(first.delays.reshape(4, 9, 64), 5, axis=2)
    np.testing.assert_allclose(later.delays.reshape(4, 9, 64), shifted, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [recipes.PROBMAP, recipes.REGRESSION], ids=lambda r: r.name)
def test_it_learns_a_room_with_heights_and_is_a_model_like_any_other(recipe, tmp_path):
    room = surveys.room(600)
    position = np.c_[room.position + 5e5, 1 + room.position[:, 0] / 6]
    train, test = Survey(room.csi, position, station=room.station).split(0.2)
    recipe = dataclasses.replace(recipe, hidden_size=32, epochs=100, dimensions=3)
    model = csi_jax.fit(train, recipe)
    found = model.locate(test)
    error = np.linalg.norm(found.position - test.position, axis=1)
    assert error.mean() < 1  # the centre is 3.5 m off
    assert abs(found.position - test.position)[:, 2].mean() < 0.2
    assert np.mean(error <= found.radius90) > 0.75
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(Positioner.load(tmp_path).locate(test).position, found.position)


@pytest.mark.slow
def test_held_out_samples_choose_the_inputs_that_tell_the_place():
    """Only the time of arrival does, on one antenna along a line."""
    along = np.random.default_rng(0).uniform(0, 10, 300)
    csi = np.exp(-2j * np.pi * np.outer(along, np.arange(32)) / 32)[:, None]
    survey = Survey(csi + 0.2 * surveys.noise_like(csi), np.c_[along, 0 * along])
    train, test = survey.split()
    model = csi_jax.fit(train, dataclasses.replace(recipes.PROBMAP, hidden_size=16, epochs=150))
    assert surveys.fitted(model).weights["share"].tolist() == [0, 0, 1]
    assert surveys.errors(model, test).mean() < 0.5

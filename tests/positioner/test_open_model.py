"""A fitted model's parameters, gradient, history and pickle."""

import pickle

import jax
import numpy as np
import optax
import pytest

from csi_jax import InputError, Positioner
from tests import surveys


@pytest.fixture(params=["fast", "paper", "stations"])
def case(request, parts, trained):
    """A model, and some CSI for it."""
    if request.param == "stations":
        return request.getfixturevalue("room_model"), surveys.room(16, seed=1).csi[:]
    return trained(request.param), parts[1].csi[:16]


def test_apply_gives_the_embeddings_also_under_jit(case):
    model, csi = case[0], case[1].copy()
    csi[0], csi[1, :3] = 0, 0
    expected = model.embed(csi)
    assert np.isnan(expected).any(axis=1).tolist() == [True] + [False] * 15
    for apply in (model.apply, jax.jit(model.apply)):
        np.testing.assert_allclose(apply(model.params, csi), expected, atol=1e-4)


def test_a_step_against_the_gradient_lowers_a_loss_and_leaves_the_model(case):
    model, csi = case
    params = model.params
    loss = jax.jit(jax.value_and_grad(lambda own: model.apply(own, csi)[:, 0].mean()))
    value, gradient = loss(params)
    rate = 1e-2 / optax.tree.norm(gradient)
    for leaf, slope in zip(*map(jax.tree.leaves, (params, gradient)), strict=True):
        leaf -= np.asarray(rate * slope)
    assert loss(params)[0] < value
    assert loss(model.params)[0] == value


def test_apply_names_a_wrong_shape(trained, parts):
    with pytest.raises(InputError, match=r"must be \[n, 8, 16\], not \(8, 16\)"):
        trained("fast").apply(trained("fast").params, parts[1].csi[0])


def test_a_model_that_has_located_can_be_pickled(case):
    model, csi = case
    before = model.locate(csi)
    after = pickle.loads(pickle.dumps(model)).locate(csi)
    np.testing.assert_array_equal(after.position, before.position)
    np.testing.assert_array_equal(after.radius90, before.radius90)


@pytest.mark.parametrize(("name", "checked"), [("paper", [1, 2]), ("fast", [*range(2, 31, 2)])])
def test_the_history_has_each_epochs_loss_and_up_to_twenty_errors(name, checked, trained, tmp_path):
    history = trained(name).history
    assert list(history) == ["epoch", "loss", "validation_error"]
    assert history.epoch.tolist() == [*range(1, surveys.TINY[name].epochs + 1)]
    assert history.loss.iloc[-1] < history.loss.iloc[0]
    assert history.dropna().epoch.tolist() == checked
    assert history.validation_error.dropna().between(1, 30).all()
    trained(name).save(tmp_path / "model")
    assert Positioner.load(tmp_path / "model").history.equals(history)


def test_a_model_stored_without_validation_errors_has_nan(trained, tmp_path):
    trained("paper").save(tmp_path)
    with np.load(tmp_path / "arrays.npz") as file:
        arrays = {name: file[name] for name in file if name != "validation_errors"}
    np.savez(tmp_path / "arrays.npz", **arrays)
    history = Positioner.load(tmp_path).history
    assert history.validation_error.isna().all()
    assert history.loss.equals(trained("paper").history.loss)

import dataclasses

import jax
import numpy as np
import optax
import pytest

from csi_jax import functional, recipes
from csi_jax.methods import METHODS
from csi_jax.methods.base import Labels
from csi_jax.methods.fast.method import FastMethod
from csi_jax.methods.layout import Layout
from csi_jax.runtime import devices
from csi_jax.runtime.feature_store import FeatureStore, on_devices
from csi_jax.training import step
from tests import surveys


def method_for(recipe):
    return METHODS[recipe.name](recipe, Layout(8, 1, "ascending"))


def test_the_rate_halves_every_five_epochs():
    """Under a constant gradient, Adam's step is its rate."""
    optimizer = method_for(recipes.PAPER).optimizer(steps_per_epoch=140, epochs=20)

    def update(state, _):
        return optimizer.update(np.float32(-1), state, np.float32(0))[::-1]

    steps = jax.lax.scan(update, optimizer.init(np.float32(0)), length=2800)[1]
    rates = steps[np.array([0, 699, 700, 1399, 1400, 2799])]
    np.testing.assert_allclose(rates, [5e-4, 5e-4, 2.5e-4, 2.5e-4, 1.25e-4, 6.25e-5], rtol=1e-4)


def test_an_optimiser_starts_from_its_own_initial_state(parts):
    """That of `inject_hyperparams` holds the rate, so zeros in its place would train nothing."""
    data = functional.prepare(surveys.PAPER, parts[0])

    def losses(optimizer):
        recipe = dataclasses.replace(surveys.PAPER, optimizer=lambda *_: optimizer)
        state = functional.init(recipe, data, jax.random.key(0))
        for _ in range(2 * state.steps_per_epoch):
            state, _ = functional.train_step(recipe, state, data)
        return state.losses

    injected = losses(optax.inject_hyperparams(optax.adam)(2e-3))
    np.testing.assert_allclose(injected, losses(optax.adam(2e-3)), rtol=1e-3)
    assert injected[-1] < 0.95 * injected[0]


def test_weight_decay_goes_into_the_gradient_before_adam():
    optimizer = method_for(recipes.PAPER).optimizer(steps_per_epoch=1, epochs=20)
    weight, first, second = np.array([2.0, -3.0, 0.5]), 0, 0
    state = optimizer.init(np.float32(weight))
    for count, raw in enumerate(np.random.default_rng(0).normal(0, 1e-4, (7, 3)), start=1):
        update, state = optimizer.update(np.float32(raw), state, np.float32(weight))
        gradient = raw + 1e-4 * weight
        first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
        direction = first / (1 - 0.9**count) / (np.sqrt(second / (1 - 0.999**count)) + 1e-8)
        expected = -(5e-4 if count <= 5 else 2.5e-4) * direction
        np.testing.assert_allclose(update, expected, rtol=1e-4)
        weight = weight + expected


def test_the_threshold_rises_to_the_farthest_positive():
    position = np.float32(np.c_[np.arange(30) * 10, np.zeros(30)])
    data = method_for(surveys.PAPER).prepare(None, Labels(position, 1.0))
    assert 40 < data.negative_distance == pytest.approx(40, rel=1e-4)


def test_direct_loss_is_the_mean_distance_and_runs_of_steps_change_nothing():
    rng = np.random.default_rng(0)
    images, position = rng.normal(size=(20, 8, 8)).astype("f"), rng.normal(size=(20, 2)).astype("f")
    method = method_for(dataclasses.replace(surveys.DIRECT, epochs=3))
    data = method.prepare(FeatureStore.of(images, 20), Labels(position, 7.0))
    method, start = method.initialise(data, 0)
    data = on_devices(data, devices.joint()).replace(method=method, start=start)

    def run(*stops):
        state = step.init(method.recipe, data, jax.random.key(0))
        for stop in stops:
            state, _ = step.advance(state, data, stop)
        return state

    z = method.restore(step.weights_of(run()))(images, train=True)
    assert run(1).losses[0] == pytest.approx(np.linalg.norm(z - 7 * position, axis=1).mean(), 1e-5)
    jax.tree.map(np.testing.assert_array_equal, run(3), run(1, 2, 3))


@pytest.mark.parametrize(("positions", "anchors"), [(42, 64), (100, 100), (500, 128)])
def test_few_positions_get_a_smaller_batch(positions, anchors):
    method = FastMethod.for_survey(recipes.FAST, surveys.field()).with_layout(positions=positions)
    assert step.make_plan(method, 2000).batch_size == anchors

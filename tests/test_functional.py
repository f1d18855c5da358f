"""Training in a loop of one's own."""

import dataclasses
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import csi_jax
from csi_jax import InputError, functional, recipes
from tests import own_code, surveys

RECIPES = surveys.TINY | {"probmap": own_code.REGRESSORS["probmap"], "custom": own_code.RECIPE}


def assert_close(first, second, **tolerance):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, **tolerance), first, second)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(RECIPES))
def test_seeds_under_jit_scan_and_vmap_are_those_of_a_plain_loop(name, parts, tmp_path):
    recipe, csi = RECIPES[name], parts[1].csi[:4]
    data = functional.prepare(recipe, parts[0])

    def run(key, data):
        def step(state, _):
            return functional.train_step(recipe, state, data)

        state, losses = jax.lax.scan(step, functional.init(recipe, data, key), length=3)
        return losses, functional.embed(recipe, state, csi)

    keys = jax.random.split(jax.random.key(0))
    losses, z = jax.jit(jax.vmap(run, (0, None)))(keys, data)
    state = functional.init(recipe, data, keys[1])
    with ocp.StandardCheckpointer() as checkpointer:
        for step in range(3):
            state, loss = functional.train_step(recipe, state, data)
            assert float(loss) == pytest.approx(float(losses[1, step]), rel=1e-3)
            if step == 1:
                checkpointer.save(tmp_path / "state", state)
                checkpointer.wait_until_finished()
                state = checkpointer.restore(
                    tmp_path / "state", functional.init(recipe, data, keys[0])
                )
    found = functional.embed(recipe, state, csi)
    np.testing.assert_allclose(found, z[1], atol=0.05 * abs(found).max())
    assert abs(losses[0, 0] - losses[1, 0]) > 1e-5


@pytest.mark.slow
def test_the_default_recipe_reaches_the_weights_of_fit(parts):
    recipe = dataclasses.replace(surveys.FAST, calibration_fraction=0)
    data = functional.prepare(recipe, parts[0], seed=3)
    state = functional.init(recipe, data, jax.random.key(3))
    for _ in range(state.epochs * state.steps_per_epoch):
        state, _ = functional.train_step(recipe, state, data)
    model = csi_jax.fit(parts[0], recipe, seed=3)
    found = functional.embed(recipe, state, parts[1].csi)
    np.testing.assert_allclose(found, model.embed(parts[1]), atol=2e-3)


@pytest.mark.slow
def test_the_papers_loop_reaches_the_weights_and_the_error_of_fit(data, tmp_path):
    script = surveys.ROOT / "experiments/paper_loop.py"
    flags = [f"--data={data}", f"--workdir={tmp_path}/run", "--epochs=2", "--seed=1"]
    printed = subprocess.check_output([sys.executable, script, *flags], text=True)
    train, test = csi_jax.load_survey(data).split(seed=1)
    recipe = dataclasses.replace(recipes.PAPER, epochs=2, calibration_fraction=0)
    model = csi_jax.fit(train, recipe, seed=1)
    with ocp.CheckpointManager(tmp_path / "run") as checkpoints:
        like = functional.init(recipe, functional.prepare(recipe, train), jax.random.key(0))
        state = checkpoints.restore(2, args=ocp.args.StandardRestore(like))
    weights = surveys.fitted(model).weights
    for layer, values in state.params.items():
        assert_close(values, {name: weights[layer][name] for name in values}, atol=1e-6)
    error = float(re.search(r"Mean error: (\S+) m", printed)[1])
    assert error == pytest.approx(surveys.errors(model, test).mean(), rel=2e-3)
    assert len(script.read_text().splitlines()) < 60


@pytest.fixture(scope="module")
def prepared(parts):
    return functional.prepare(surveys.PAPER, parts[0])


def test_the_data_has_features_positions_and_positives(prepared, parts):
    np.testing.assert_allclose(
        prepared.positions + np.array(prepared.origin), parts[0].position, atol=1e-3
    )
    assert prepared.features[jnp.arange(3)].shape == (3, 8, 8)
    assert prepared.positives.shape == (len(parts[0]), 4)
    assert prepared.negative_distance == pytest.approx(25)


def test_the_data_names_the_samples_that_it_has(parts):
    survey = parts[0][:]
    survey.position[2] = np.nan
    samples = functional.prepare(surveys.PAPER, survey).samples
    assert samples.tolist() == [0, 1, *range(3, len(survey))]


def test_a_step_takes_another_rate_but_not_what_was_prepared(prepared):
    state = functional.init(surveys.PAPER, prepared, jax.random.key(0))
    slower = dataclasses.replace(surveys.PAPER, learning_rate=1e-5)
    moved = jax.jit(functional.train_step)(slower, state, prepared)[0].params["output"]["kernel"]
    assert abs(moved - state.params["output"]["kernel"]).max() == pytest.approx(1e-5, rel=0.01)
    for other, cause in (
        (surveys.FAST, "kind"),
        (dataclasses.replace(slower, positives=2), "positives"),
    ):
        with pytest.raises(InputError, match=f"prepared for another {cause}"):
            functional.train_step(other, state, prepared)
    with pytest.raises(InputError, match=r"must be \[n, 8, \d+\]"):
        functional.embed(slower, state, np.ones((2, 3, 4)))

"""The five parts of `paper` and `Custom` that a user can swap."""

import dataclasses
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import csi_jax
from csi_jax import InputError, Positioner, functional, losses, recipes, sampling
from csi_jax.encoders import PaperEncoder
from csi_jax.features import covariance_image
from tests import own_code, surveys

PAPER = dataclasses.replace(surveys.PAPER, batch_size=30)  # so that no batch is padded


def papers_encoder(shape, rngs):
    return PaperEncoder(shape[0], 32, 16, rngs=rngs)


def papers_sampler(key, data, anchors, embed):
    rows, is_far = sampling.draw_negatives(key, data.positions, anchors, 8, data.negative_distance)
    return data.positives[anchors], jnp.where(is_far, rows, -1)


def papers_optimizer(steps_per_epoch, epochs):
    schedule = functional.step_halving(5e-4, 5 * steps_per_epoch)
    return optax.chain(optax.add_decayed_weights(1e-4), optax.adam(schedule))


def hardest(key, data, anchors, embed):
    positives, pool = papers_sampler(key, data, anchors, embed)
    likeness = jnp.einsum("ad,and->an", embed(anchors), embed(pool))
    return positives[:, :2], jnp.take_along_axis(pool, jax.lax.top_k(likeness, 3)[1], axis=1)


def powers(csi):
    return jnp.log(own_code.powers(csi) + 1e-3)


def linear(shape, rngs):
    return nnx.Linear(shape[0], 5, rngs=rngs)


def run(recipe, survey, steps=3):
    data = functional.prepare(recipe, survey)
    state, found = functional.init(recipe, data, jax.random.key(0)), []
    for _ in range(steps):
        state, loss = functional.train_step(recipe, state, data)
        found.append(float(loss))
    return state, found


@pytest.mark.slow
def test_the_papers_own_parts_change_nothing(parts):
    own = dataclasses.replace(
        PAPER,
        features=covariance_image,
        encoder=papers_encoder,
        sampler=papers_sampler,
        loss=losses.supcon_loss,
        optimizer=papers_optimizer,
    )
    np.testing.assert_allclose(run(own, parts[0])[1], run(PAPER, parts[0])[1], rtol=1e-3)


@pytest.mark.parametrize("kind", [PAPER, recipes.Custom(features=powers, encoder=linear)])
def test_each_part_is_the_one_that_trains(kind, parts):
    def loss(z, *given, **options):
        sizes.append((len(z), [np.shape(own) for own in given]))
        return z.sum() * 0 + 7

    def optimizer(steps_per_epoch, epochs):
        return optax.stateless(lambda updates, params: jax.tree.map(jnp.negative, params))

    sizes = []
    own = {"features": powers, "encoder": linear, "sampler": hardest, "batch_size": 10}
    recipe = dataclasses.replace(kind, **own, loss=loss, optimizer=optimizer)
    state, found = run(recipe, parts[0], steps=1)
    shapes = [(10,), (10, 2), (10, 3)] if kind is PAPER else [(60, 2)]
    assert (found, sizes[-1]) == ([7], (60, shapes))
    assert [own.shape for own in state.params.values() if not own.any()] == [(5,), (8, 5)]


def test_the_papers_encoder_trains_its_batch_norm_in_custom(parts):
    state, _ = run(recipes.Custom(features=covariance_image, encoder=papers_encoder), parts[0], 1)
    assert abs(state.rest["own.norm2.mean"]).max() > 1e-3
    assert abs(state.rest["own.norm3.var"] - 1).max() > 1e-3


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"sampler": 3}, "sampler must be callable"),
        ({"sampler": lambda key, data, anchors, embed: anchors}, "sampler must give the rows"),
        ({"sampler": lambda key, data, a, e: (data.positives[a] - 9,) * 2}, "among the data's"),
        ({"sampler": lambda key: None}, "sampler fails"),
        ({"loss": lambda z, position: z.sum()}, "loss fails"),
        ({"optimizer": optax.adam(1e-3).init}, "optimizer fails"),
        ({"optimizer": lambda *_: 1e-3}, "must make an optax one"),
        ({"features": powers}, r"square images .* \(8,\): give the recipe an encoder too"),
    ],
)
def test_a_mistake_is_named_before_training(fields, cause, parts):
    with pytest.raises(InputError, match=cause):
        csi_jax.fit(parts[0], dataclasses.replace(PAPER, **fields))


@pytest.mark.slow
def test_parts_from_flags_train_and_open_a_model(cli, data, tmp_path, numbers_only):
    network = [f"--features={__name__}:powers", f"--encoder={__name__}:linear"]
    train = functools.partial(cli, "train", f"--data={data}", "--recipe=paper", *network)
    train = functools.partial(train, f"--workdir={tmp_path}/run", "--epochs=1", "--positives=4")
    others = [f"--sampler={__name__}:hardest", "--loss=csi_jax.losses:supcon_loss"]
    assert train(*others).status == 0
    assert "other code for the recipe's sampler" in train(others[1]).err
    stored = (tmp_path / "run/model/model.json").read_text()
    assert "test_parts" not in stored and "hardest" not in stored
    assert list(json.loads(stored)["code"]) == ["encoder", "features", "loss", "sampler"]

    predict = functools.partial(
        cli, "predict", f"--model={tmp_path}/run", f"--data={data}", "--out=-"
    )
    assert len(predict(*network).out.splitlines()) == 201
    assert "give its --features and --encoder" in predict().err
    assert "other code" in predict("--features=tests.own_code:powers", network[1]).err
    assert "must be module:name" in predict("--features=nowhere:powers", network[1]).err
    assert "is for paper and custom" in train("--recipe=fast").err


@pytest.mark.slow
def test_a_model_opens_without_the_parts_that_only_train(parts, tmp_path):
    model = csi_jax.fit(parts[0], dataclasses.replace(surveys.PAPER, sampler=hardest))
    model.save(tmp_path / "model")
    again = Positioner.load(tmp_path)
    np.testing.assert_array_equal(again.locate(parts[1]).position, model.locate(parts[1]).position)
    with pytest.raises(InputError, match="trained with your own sampler"):
        csi_jax.fit(parts[0], again.recipe)
    assert Positioner.load(tmp_path, recipe=model.recipe).recipe == model.recipe

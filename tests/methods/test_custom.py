import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import csi_jax
from csi_jax import InputError, Positioner, TrainingStopped, losses
from csi_jax.training import loop
from tests import surveys
from tests.own_code import RECIPE, Awkward, correlations


@pytest.fixture(scope="module")
def model(parts):
    return csi_jax.fit(parts[0], RECIPE)


def changed(**fields):
    return dataclasses.replace(RECIPE, **fields)


def shares(csi):
    found = correlations(csi)
    return jnp.hstack([found.real, found.imag]) / abs(found).sum(axis=1, keepdims=True)


@pytest.mark.slow
def test_it_learns_and_gets_a_radius_and_tracking(model, parts):
    fitted, estimate = surveys.fitted(model), model.locate(parts[1])
    assert fitted.losses[-1] < fitted.losses[0]
    assert surveys.errors(model, parts[1]).mean() < 10
    assert np.mean(surveys.errors(model, parts[1]) <= estimate.radius90) >= 0.7
    np.testing.assert_allclose(np.linalg.norm(model.embed(parts[1]), axis=1), 1, rtol=1e-5)
    walk = surveys.walk(40, noise=0.0)
    assert np.linalg.norm(model.track(walk).position - walk.position, axis=1).mean() < 10


def regressor(shape, rngs):
    return nnx.Sequential(
        nnx.Linear(shape[0], 32, rngs=rngs), nnx.gelu, nnx.Linear(32, 2, rngs=rngs)
    )


@pytest.mark.slow
def test_it_regresses_positions_at_any_size_and_offset(parts, tmp_path, caplog):
    recipe = changed(
        features=lambda h: 8 * shares(h),
        encoder=regressor,
        loss=lambda found, true: ((found - true) ** 2).mean(),
        readout="direct",
        epochs=200,
        learning_rate=0.02,
    )
    train, test = (csi_jax.Survey(own.csi, 10 * own.position + 5e6) for own in parts)
    csi_jax.fit(train, recipe).save(tmp_path / "model")
    model = Positioner.load(tmp_path, recipe=recipe)
    assert surveys.errors(model, test).mean() < 100  # the centre is 380 m off
    origin = surveys.fitted(model).origin
    np.testing.assert_allclose(model.embed(test) + origin, model.locate(test).position, atol=1e-2)
    assert "unit length" not in caplog.text


@pytest.mark.slow
def test_outputs_that_would_lie_on_a_circle_are_named(parts, caplog):
    csi_jax.fit(parts[0], changed(features=shares, encoder=regressor, epochs=1))
    assert caplog.text.count('readout="direct"') == 1


def test_only_a_users_encoder_of_the_right_size_regresses(parts):
    with pytest.raises(InputError, match="must give 2 numbers for each sample, not 6"):
        csi_jax.fit(parts[0], changed(readout="direct"))
    with pytest.raises(InputError, match="kernel or inverse in fast"):
        dataclasses.replace(surveys.FAST, readout="direct")


@pytest.mark.slow
def test_state_follows_training_and_rests_in_locating(model, parts):
    weights = surveys.fitted(model).weights
    assert weights["own.calls"] == 40 * 3
    assert abs(weights["own.layers.layers.0.mean"]).max() > 0
    np.testing.assert_allclose(model.embed(parts[1][:1]), model.embed(parts[1])[:1], atol=1e-5)


@pytest.mark.slow
def test_loading_takes_the_same_recipe_again(model, parts, tmp_path, cli, data):
    model.save(tmp_path / "model")
    model.save(tmp_path / "model")
    renamed = changed(features=lambda h: correlations(h), loss=lambda z, at: z.sum(), epochs=1)
    again = Positioner.load(tmp_path, recipe=renamed)
    assert again.recipe.epochs == 40
    np.testing.assert_array_equal(again.locate(parts[1]).position, model.locate(parts[1]).position)

    class Relu(Awkward):
        def __call__(self, x):
            return nnx.relu(super().__call__(x))

    for recipe, cause in (
        (None, r"your own code.*Positioner.load\(folder, recipe="),
        (surveys.FAST, "recipe is custom, not fast"),
        (
            changed(features=lambda h: correlations(h).conj()),
            "other code for the recipe's features",
        ),
        (changed(encoder=Relu), "other code for the recipe's encoder"),
    ):
        with pytest.raises(InputError, match=cause):
            Positioner.load(tmp_path, recipe=recipe)
    assert "your own code" in cli("predict", f"--model={tmp_path}", f"--data={data}", "--out=-").err


@pytest.mark.slow
def test_a_run_resumes_exactly_but_not_with_other_code(model, parts, tmp_path, monkeypatch):
    advance = loop.advance

    def stopping(state, data, until):
        if until > 2:
            raise TrainingStopped("on purpose")
        return advance(state, data, until)

    with monkeypatch.context() as patch, pytest.raises(TrainingStopped, match="on purpose"):
        patch.setattr(loop, "advance", stopping)
        csi_jax.fit(parts[0], RECIPE, workdir=tmp_path, checkpoint_seconds=0)
    other = changed(loss=lambda z, position: losses.soft_supcon_loss(z, position, 3.0))
    with pytest.raises(InputError, match="other code for the recipe's loss"):
        csi_jax.fit(parts[0], other, workdir=tmp_path)
    for _ in range(2):
        found = csi_jax.fit(parts[0], RECIPE, workdir=tmp_path)
        np.testing.assert_equal(surveys.fitted(found).weights, surveys.fitted(model).weights)


@pytest.mark.slow
def test_a_redefined_helper_trains_the_next_model_and_leaves_the_last(parts, tmp_path):
    helpers = {"part": jnp.real}
    recipe = changed(features=lambda csi: helpers["part"](correlations(csi)) + 0j, epochs=2)
    first = csi_jax.fit(parts[0], recipe)
    first.save(tmp_path / "first")
    before = first.embed(parts[1])

    helpers["part"] = jnp.imag
    second = csi_jax.fit(parts[0], recipe)
    written_out = changed(features=lambda csi: jnp.imag(correlations(csi)) + 0j, epochs=2)
    expected = csi_jax.fit(parts[0], written_out).embed(parts[1])
    np.testing.assert_array_equal(second.embed(parts[1]), expected)
    np.testing.assert_allclose(first.embed(parts[1][:1]), before[:1], atol=1e-5)  # a new program
    with pytest.raises(InputError, match="other code for the recipe's features"):
        Positioner.load(tmp_path / "first", recipe=recipe)


@pytest.mark.slow
def test_an_export_needs_no_code(model, parts, tmp_path):
    model.export(tmp_path / "model.jax")
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    found = exported.call(parts[1].csi)["position"]
    np.testing.assert_allclose(found, model.locate(parts[1]).position, atol=0.01)


@pytest.mark.slow
def test_a_module_and_a_loss_get_a_row_in_compare(tmp_path, numbers_only):
    def loss(z, position):
        jax.debug.callback(seen.append, position)
        return losses.info_nce_loss(*jnp.split(z, 2))

    seen, survey, module = [], surveys.field(), nnx.Linear(16, 4, rngs=nnx.Rngs(0))
    survey.csi[3] = 0  # whose 0 / 0 is no fault of the features
    before = np.array(module.kernel[...])
    recipe = changed(features=shares, encoder=module, loss=loss)
    results = csi_jax.compare(survey, {"mine": recipe})
    assert list(results.scores) == ["mine", "cmd"]
    assert results.scores["mine"]["mean_error"] < 15
    np.testing.assert_array_equal(module.kernel[...], before)
    anchors, partners = np.split(seen[-1], 2)
    assert 25 < anchors.std() < 33
    assert 0 < np.linalg.norm(anchors - partners, axis=1).mean() < 12
    results.save(tmp_path)
    assert Positioner.load(tmp_path / "mine", recipe=recipe).embed(survey).shape == (200, 4)


class Empty(nnx.Module):
    def __call__(self, x):
        return x.real


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"features": 3}, "features must be callable"),
        ({"features": np.asarray}, "features fails under jax.jit on CSI"),
        ({"features": lambda h: h.mean(axis=0)}, r"a row for each sample, but give complex64 \(8"),
        ({"features": lambda h: correlations(h) / 0}, "NaN or infinite"),
        ({"features": lambda h: correlations(h - h.mean(axis=0))}, "depend on the other samples"),
        ({"encoder": nnx.Linear}, r"encoder fails .* arguments \(\(8,\), rngs\)"),
        ({"encoder": lambda shape, rngs: jnp.tanh}, "must make an nnx.Module"),
        ({"encoder": Empty()}, "nothing to train"),
        ({"encoder": lambda _, rngs: nnx.Linear(3, 2, rngs=rngs)}, r"fails .* features \(5, 8\)"),
        ({"encoder": lambda _, rngs: nnx.Linear(8, 2, rngs=rngs)}, "real embeddings"),
        ({"loss": lambda z, position: z.sum(axis=1)}, "one float, not float32"),
        ({"loss": lambda z: z.sum()}, "loss fails"),
    ],
)
def test_a_mistake_is_named_before_training(fields, cause, parts):
    with pytest.raises(InputError, match=cause):
        csi_jax.fit(parts[0], changed(**fields))

import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest

from csi_jax import InputError, Positioner, Survey
from csi_jax.model.model import locate
from csi_jax.runtime.batching import take
from csi_jax.runtime.compiler import jit
from tests import surveys

RECIPES = list(surveys.TINY)


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.slow
def test_a_moved_model_gives_the_same_answers(name, trained, parts, tmp_path):
    trained(name).save(tmp_path / "model")
    loaded = Positioner.load(shutil.move(tmp_path / "model", tmp_path / "elsewhere"))
    before, after = trained(name).locate(parts[1]), loaded.locate(np.asarray(parts[1].csi))
    np.testing.assert_array_equal(before.position, after.position)
    np.testing.assert_array_equal(before.radius90, after.radius90)
    assert (after.radius90 > 0).all()
    assert loaded.recipe == dataclasses.replace(surveys.TINY[name], dimensions=2)


def test_saving_loses_nothing(trained, tmp_path):
    trained("fast").save(tmp_path / "model")
    trained("fast").save(tmp_path / "model")
    with pytest.raises(InputError, match="another model"):
        trained("paper").save(tmp_path / "model")
    with pytest.raises(InputError, match="not a model"):
        trained("paper").save(tmp_path, overwrite=True)
    trained("paper").save(tmp_path / "model", overwrite=True)
    assert Positioner.load(tmp_path / "model").recipe.name == "paper"


@pytest.mark.parametrize("damage", ["cut", "pickle", "shape", "newer", "json", "missing"])
def test_a_damaged_model_is_named(damage, trained, tmp_path):
    trained("fast").save(tmp_path / "m")
    arrays, file = tmp_path / "m" / "arrays.npz", tmp_path / "m" / "model.json"
    settings = json.loads(file.read_text())
    match damage:
        case "cut":
            arrays.write_bytes(arrays.read_bytes()[:-99])
        case "pickle":
            np.savez(arrays, losses=np.array([{}], object))
        case "shape":
            settings["recipe"]["hidden_size"] += 1
        case "newer":
            settings["format"] += 1
        case "missing":
            arrays.unlink()
    file.write_text("[" if damage == "json" else json.dumps(settings))
    with pytest.raises(
        InputError, match="upgrade" if damage == "newer" else "m: the model is damaged"
    ):
        Positioner.load(tmp_path / "m")


def test_csi_of_another_shape_is_refused(trained):
    with pytest.raises(InputError, match=r"\(7, 16\).*\(8, 16\)"):
        trained("paper").locate(np.ones((2, 7, 16)))


@pytest.mark.slow
def test_any_number_of_samples_takes_three_programs_and_gives_the_same_answers(trained):
    fitted, csi = surveys.fitted(trained("fast")), surveys.field(300, seed=1).csi
    # With an index of another length, nothing has been compiled for it yet.
    model = Positioner(fitted.replace(index=take(fitted.index, slice(173))))
    before = jit(locate)._cache_size()  # noqa: SLF001
    everything = model.locate(csi).position
    for count in (0, 1, 2, 3, 15, 17, 99, 257):
        np.testing.assert_allclose(
            model.locate(csi[:count]).position, everything[:count], atol=0.01
        )
    np.testing.assert_allclose(model.locate(csi[0]).position, everything[:1], atol=0.01)
    assert jit(locate)._cache_size() - before == 3  # noqa: SLF001


@pytest.mark.slow
def test_a_model_is_a_pytree_whose_fitted_numbers_share_one_trace(trained, parts):
    fitted, traces = surveys.fitted(trained("fast")), []

    @jax.jit
    def radius(model, csi):
        traces.append(model)
        return locate(model, csi).radius

    model, csi = jax.tree.map(np.asarray, fitted), parts[1].csi[:1]
    wider = model.replace(radius=model.radius._replace(offset=np.asarray(model.radius.offset + 1)))
    np.testing.assert_allclose(radius(model, csi), trained("fast").locate(csi).radius90, rtol=1e-4)
    np.testing.assert_allclose(radius(wider, csi), np.e * radius(model, csi), rtol=1e-4)
    assert len(traces) == 1


def test_the_papers_model_locates_by_the_public_knn(trained, parts):
    model, fitted = trained("paper"), surveys.fitted(trained("paper"))
    index = fitted.index
    found = fitted.method.knn(model.embed(parts[1]), index.embeddings, index.positions)
    np.testing.assert_allclose(fitted.origin + found, model.locate(parts[1]).position, atol=1e-3)


def test_embeddings_have_unit_length_or_are_nan(trained, parts):
    csi = parts[1].csi.copy()
    csi[0] = 0
    z = trained("fast").embed(csi)
    assert np.isnan(z[0]).all()
    np.testing.assert_allclose(np.linalg.norm(z[1:], axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize("name", ["fast", "paper"])
def test_extend_gives_a_new_model_that_knows_the_new_points(name, trained, parts):
    model, new = trained(name), parts[1]
    before = surveys.errors(model, new)
    assert surveys.errors(model.extend(new), new).max() < 0.01 < before.min()
    np.testing.assert_array_equal(surveys.errors(model, new), before)


def test_a_direct_model_cannot_be_extended(trained, parts):
    with pytest.raises(InputError, match="train it again"):
        trained("direct").extend(parts[1])


def test_a_known_subcarrier_order_is_converted(trained, parts):
    shifted = Survey(np.fft.ifftshift(parts[1].csi, axes=-1), subcarrier_order="fft")
    model = trained("fast")
    np.testing.assert_array_equal(model.locate(shifted).position, model.locate(parts[1]).position)


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.slow
def test_every_recipe_knows_noise_and_adapts(name, trained, parts):
    model, checks, test = trained(name), surveys.field(20, seed=2), surveys.field(100, seed=1)
    assert model.locate(test).familiar.mean() >= 0.94
    assert model.locate(surveys.noise_like(test.csi)).familiar.mean() <= 0.05
    change = 3 * np.exp(2j * np.pi * np.random.default_rng(0).random((8, 1)))
    adapted = model.adapt(surveys.changed(checks, checks.csi * change))
    error = surveys.errors(adapted, surveys.changed(test, test.csi * change))
    assert error.mean() < 1.3 * surveys.errors(model, test).mean()

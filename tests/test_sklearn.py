import dataclasses

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

from csi_jax import InputError, recipes
from csi_jax.sklearn import PositionRegressor
from tests import surveys

SURVEY = surveys.field()
X, Y = SURVEY.csi[:], SURVEY.position
SPLIT = [(np.arange(20, 200), np.arange(20))]


def test_it_predicts_and_transforms_as_the_model_of_fit(parts, trained):
    train, test = parts
    regressor = PositionRegressor(surveys.FAST).fit(train.csi, train.position)
    model = trained("fast")
    np.testing.assert_array_equal(regressor.predict(test.csi), model.locate(test).position)
    np.testing.assert_array_equal(regressor.transform(test.csi), model.embed(test))


def test_it_is_cross_validated():
    assert cross_val_score(PositionRegressor(surveys.FAST), X, Y, cv=SPLIT).min() > 0.9


def test_a_grid_search_varies_a_field_of_the_recipe():
    grid = {"recipe__readout": ["inverse", "kernel"]}
    search = GridSearchCV(PositionRegressor(surveys.FAST), grid, cv=SPLIT, refit=False).fit(X, Y)
    inverse, kernel = search.cv_results_["mean_test_score"]
    assert kernel > inverse > 0.5


def test_fields_apply_to_a_recipe_that_is_set_with_them():
    regressor = PositionRegressor().set_params(recipe__temperature=2, recipe=recipes.PAPER, seed=1)
    params = clone(regressor).get_params()
    assert params["recipe"] == dataclasses.replace(recipes.PAPER, temperature=2)
    assert (params["recipe__temperature"], params["seed"]) == (2, 1)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="fast has no field temprature"):
        PositionRegressor().set_params(recipe__temprature=2)
    with pytest.raises(InputError, match="temperature must be"):
        PositionRegressor().set_params(recipe__temperature=-1)
    with pytest.raises(NotFittedError):
        PositionRegressor().predict(X)

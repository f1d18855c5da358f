"""`fit` as a scikit-learn estimator. Only this module needs scikit-learn."""

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from csi_jax.errors import InputError
from csi_jax.positioner.fit import fit
from csi_jax.recipes import FAST, Recipe
from csi_jax.survey.survey import Survey

__all__ = ["PositionRegressor"]


class PositionRegressor(RegressorMixin, TransformerMixin, BaseEstimator):
    """From CSI `X` [samples, antennas, subcarriers] to positions `y` [samples, 2 or 3].

    The recipe's fields are nested parameters, such as `recipe__temperature`. `score` is R².

    Attributes:
      model_: the fitted `Positioner`.
    """

    def __init__(self, recipe: Recipe = FAST, seed: int = 0) -> None:
        self.recipe = recipe
        self.seed = seed

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Train. Unless the recipe gives `dimensions`, they are the columns of `y`."""
        recipe, survey = self.recipe, Survey(X, y)
        if isinstance(recipe, Recipe) and recipe.dimensions is None and np.ndim(y) == 2:
            recipe = dataclasses.replace(recipe, dimensions=np.shape(y)[1])
        self.model_ = fit(survey, recipe, seed=self.seed)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Positions, NaN where a sample is unusable."""
        check_is_fitted(self)
        return self.model_.locate(X).position

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Embeddings, NaN where a sample is unusable."""
        check_is_fitted(self)
        return self.model_.embed(X)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """If `deep`, also the recipe's fields."""
        fields = vars(self.recipe) if deep and isinstance(self.recipe, Recipe) else {}
        return super().get_params(deep=False) | {f"recipe__{k}": v for k, v in fields.items()}

    def set_params(self, **params: Any) -> Self:
        """A recipe is frozen, so a change to its fields replaces it."""
        nested = [name for name in params if name.startswith("recipe__")]
        fields = {name.removeprefix("recipe__"): params.pop(name) for name in nested}
        super().set_params(**params)
        if fields:
            if unknown := fields.keys() - vars(self.recipe).keys():
                raise InputError(f"the recipe {self.recipe.name} has no field {min(unknown)}")
            self.recipe = dataclasses.replace(self.recipe, **fields)
        return self

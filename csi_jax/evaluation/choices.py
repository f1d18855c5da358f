"""From the methods that a user names to recipes, baselines and estimators."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from csi_jax import recipes
from csi_jax.errors import FileError, InputError
from csi_jax.evaluation.estimators import Estimator, as_estimator
from csi_jax.recipes import Recipe

_FOLDER_NAME = re.compile(r"\w[\w+=-]*")
_TAKEN = ("model", "checkpoints", "figures")  # by a work directory's own folders


class Untrained(NamedTuple):
    """A baseline with its settings."""

    name: str
    dimensions: int
    neighbours: int

    @property
    def settings(self) -> dict[str, int]:
        """The keywords of `baseline_estimate`."""
        return {"dimensions": self.dimensions, "neighbours": self.neighbours}


Choice = Recipe | Untrained | Estimator
_Given = str | Recipe | Estimator


class Chosen(NamedTuple):
    """The methods as they were given, by name, and the settings that they share."""

    methods: dict[str, _Given]
    shared: recipes.Paper  # its dimensions, keep_labels, and neighbours for the baselines

    def resolved(self, dimensions: int) -> dict[str, Choice]:
        """Each method in the order given, and CMD if that is missing, in so many dimensions."""

        def choice(method: _Given) -> Choice:
            if isinstance(method, Estimator):
                return method._replace(dimensions=dimensions)
            if isinstance(method, str) and method in recipes.BASELINES:
                return Untrained(method, dimensions, self.shared.neighbours)
            recipe = method if isinstance(method, Recipe) else recipes.BY_NAME[method]
            keep_labels = self.shared.keep_labels
            return dataclasses.replace(recipe, dimensions=dimensions, keep_labels=keep_labels)

        return {name: choice(method) for name, method in (self.methods | {"cmd": "cmd"}).items()}


def chosen(
    methods: Sequence[Any] | Mapping[str, Any],
    dimensions: int | None = None,
    keep_labels: bool = False,
    neighbours: int = recipes.PAPER.neighbours,
) -> Chosen:
    """All methods get the same labels, so what one recipe says of those holds for all."""
    named = _named(methods)
    given = [method for method in named.values() if isinstance(method, Recipe)]
    wanted = {dimensions, *(recipe.dimensions for recipe in given)} - {None}
    if len(wanted) > 1:
        raise InputError("the methods differ in their dimensions, so their errors do not compare")
    shared = dataclasses.replace(  # a recipe checks the values
        recipes.PAPER,
        dimensions=wanted.pop() if wanted else None,
        keep_labels=keep_labels or any(recipe.keep_labels for recipe in given),
        neighbours=neighbours,
    )
    return Chosen(named, shared)


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Say whose a mistake is."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error


def _named(methods: Sequence[Any] | Mapping[str, Any]) -> dict[str, _Given]:
    if isinstance(methods, str):
        methods = methods.split(",")
    if isinstance(methods, Mapping):
        named = {name: _checked(method) for name, method in methods.items()}
    else:
        named = {}
        for method in map(_checked, methods):
            name = _name(method)
            if named.setdefault(name, method) != method:
                raise InputError(f"two methods are called {name}: give a dictionary of names")
    if not named:
        raise InputError(f"there are no methods: choose from {','.join(recipes.METHODS)}")
    for name, method in named.items():
        if not _FOLDER_NAME.fullmatch(str(name)) or name in _TAKEN:
            raise InputError(f"{name!r} cannot name a method's folder: choose another plain word")
        is_released = name == "cir" and _name(method) in (*recipes.BY_NAME, recipes.Custom.name)
        if name in recipes.BASELINES and method != name and not is_released:  # as a recipe's name
            raise InputError(f"{name!r} is a baseline's name: choose another")
    return named


def _name(method: _Given) -> str:
    if isinstance(method, Estimator):
        return type(method.estimator).__name__
    return method.name if isinstance(method, Recipe) else method


def _checked(method: Any) -> _Given:
    if isinstance(method, Recipe):
        return method
    if estimator := as_estimator(method):
        return estimator
    if not isinstance(method, str) or method.lower() not in recipes.METHODS:
        others = "" if isinstance(method, str) else ", or give an object with fit and predict"
        raise InputError(
            f"there is no method {method!r}: choose from {','.join(recipes.METHODS)}{others}"
        )
    return method.lower()

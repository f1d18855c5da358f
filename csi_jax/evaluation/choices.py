"""From the methods that a user names to recipes and baselines."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from csi_jax import recipes
from csi_jax.errors import InputError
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


Choice = Recipe | Untrained


def resolve(
    methods: Sequence[str | Recipe] | Mapping[str, str | Recipe],
    dimensions: int | None = None,
    neighbours: int = recipes.PAPER.neighbours,
) -> dict[str, Choice]:
    """Each method by its name, in the order given, and CMD if that is missing."""
    named = _named(methods)
    wanted = {method.dimensions for method in named.values() if isinstance(method, Recipe)}
    wanted |= set() if dimensions is None else {dimensions}
    if len(wanted) > 1:
        raise InputError("the methods differ in their dimensions, so their errors do not compare")
    shared = dataclasses.replace(  # a recipe checks both numbers
        recipes.PAPER, dimensions=wanted.pop() if wanted else 2, neighbours=neighbours
    )

    def choice(method: str | Recipe) -> Choice:
        if isinstance(method, Recipe):
            return method
        if method in recipes.BASELINES:
            return Untrained(method, shared.dimensions, shared.neighbours)
        return dataclasses.replace(recipes.BY_NAME[method], dimensions=shared.dimensions)

    return {name: choice(method) for name, method in (named | {"cmd": "cmd"}).items()}


def _named(
    methods: Sequence[str | Recipe] | Mapping[str, str | Recipe],
) -> dict[str, str | Recipe]:
    if isinstance(methods, str):
        methods = methods.split(",")
    if isinstance(methods, Mapping):
        named = {name: _checked(method) for name, method in methods.items()}
    else:
        named = {}
        for method in map(_checked, methods):
            name = method.name if isinstance(method, Recipe) else method
            if named.setdefault(name, method) != method:
                raise InputError(f"two methods are called {name}: give a dictionary of names")
    if not named:
        raise InputError(f"there are no methods: choose from {','.join(recipes.METHODS)}")
    for name, method in named.items():
        if not _FOLDER_NAME.fullmatch(str(name)) or name in _TAKEN:
            raise InputError(f"{name!r} cannot name a method's folder: choose another plain word")
        if name in recipes.BASELINES and method != name:
            raise InputError(f"{name!r} is a baseline's name: choose another")
    return named


def _checked(method: str | Recipe) -> str | Recipe:
    if isinstance(method, Recipe):
        return method
    if str(method).lower() not in recipes.METHODS:
        raise InputError(f"there is no method {method!r}: choose from {','.join(recipes.METHODS)}")
    return method.lower()

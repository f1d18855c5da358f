"""One method per recipe. A new recipe is a dataclass, a `Method`, and a line in this table."""

from csi_jax.methods.base import Layout, Method
from csi_jax.methods.fast.method import FastMethod
from csi_jax.methods.paper.direct import DirectMethod
from csi_jax.methods.paper.method import PaperMethod
from csi_jax.recipes import Recipe

_METHODS: dict[str, type[Method]] = {
    "fast": FastMethod,
    "paper": PaperMethod,
    "direct": DirectMethod,
}


def method_for(recipe: Recipe, layout: Layout) -> Method:
    """The method that carries out a recipe."""
    return _METHODS[recipe.name](recipe, layout)

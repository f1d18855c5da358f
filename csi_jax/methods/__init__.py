"""One method per recipe. A new recipe is a dataclass, a `Method`, and a line in this table."""

from csi_jax.methods.base import Method
from csi_jax.methods.custom.method import CustomMethod
from csi_jax.methods.custom.paper import OwnPaperMethod
from csi_jax.methods.fast.method import FastMethod
from csi_jax.methods.paper.direct import DirectMethod
from csi_jax.methods.paper.method import PaperMethod
from csi_jax.methods.perceptrons.method import PerceptronMethod
from csi_jax.recipes import NETWORK_PARTS, Paper, Recipe, parts_of

METHODS: dict[str, type[Method]] = {
    "fast": FastMethod,
    "paper": PaperMethod,
    "direct": DirectMethod,
    "probmap": PerceptronMethod,
    "regression": PerceptronMethod,
    "custom": CustomMethod,
}


def kind_of(recipe: Recipe) -> type[Method]:
    """The class that trains it."""
    has_own_network = isinstance(recipe, Paper) and parts_of(recipe).keys() & NETWORK_PARTS
    return OwnPaperMethod if has_own_network else METHODS[recipe.name]

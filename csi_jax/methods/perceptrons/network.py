"""A perceptron for each set of inputs, with a probability map or a position as its output."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from csi_jax.methods.fast.encoder import dense
from csi_jax.methods.perceptrons.inputs import Inputs
from csi_jax.recipes import ProbMap, Recipe, dimensions_of

CELLS = 32  # along each side of the map
_CLIP = 6.0  # standard deviations


class Perceptron(nnx.Module):
    """Standardised inputs, three hidden layers with gelu, and a linear one."""

    def __init__(self, inputs: int, outputs: int, recipe: Recipe, rngs: nnx.Rngs) -> None:
        sizes = (inputs, 2 * recipe.hidden_size, recipe.hidden_size, recipe.hidden_size, outputs)
        self.centre, self.spread = nnx.Variable(jnp.zeros(inputs)), nnx.Variable(jnp.ones(inputs))
        self.first, self.second, self.third, self.last = (
            dense(*pair, recipe.dtype, rngs) for pair in itertools.pairwise(sizes)
        )

    def __call__(self, x: Array, dropout: Any = 1) -> Array:
        x = jnp.clip((x - self.centre[...]) / self.spread[...], -_CLIP, _CLIP) * dropout
        for layer in (self.first, self.second, self.third):
            x = jax.nn.gelu(layer(x))
        return self.last(x).astype(jnp.float32)


class Perceptrons(nnx.Module):
    """They share no weights. The estimate is the mean of theirs, under the weights `share`."""

    def __init__(self, sizes: Inputs, recipe: Recipe, rngs: nnx.Rngs) -> None:
        self.cells = CELLS**2 if isinstance(recipe, ProbMap) else 0
        outputs = dimensions_of(recipe) + (self.cells - 2 if self.cells else 0)
        self.amplitudes, self.covariances, self.delays = (
            Perceptron(size, outputs, recipe, rngs) for size in sizes
        )
        self.share = nnx.Variable(jnp.full(len(sizes), 1 / len(sizes)))
        self.bounds = nnx.Variable(jnp.zeros((2, 2)))  # the survey's corners, on the labels' scale
        self.scale = nnx.Variable(jnp.float32(1))

    def __call__(self, inputs: Inputs) -> Array:
        """Positions [n, 2 or 3] from the survey's centre, in its own unit."""
        found = self.positions(self.outputs(inputs, Inputs(1, 1, 1)))
        return (found * self.share[...][:, None, None]).sum(axis=0) * self.scale[...]

    def outputs(self, inputs: Inputs, dropout: Inputs) -> Array:
        """[3, n, ...]: the logits of any map, and then the coordinates that are regressed."""
        parts = zip(Inputs._fields, inputs, dropout, strict=True)
        return jnp.stack([getattr(self, name)(x, factors) for name, x, factors in parts])

    def positions(self, outputs: Array) -> Array:
        """On the labels' scale. A map gives its mean, Σₖ softmax(logits)ₖ cₖ over its cells c."""
        if not self.cells:
            return outputs
        weights = jax.nn.softmax(outputs[..., : self.cells])
        mean = jnp.matmul(weights, self.centres(), precision="highest")
        return jnp.concatenate([mean, outputs[..., self.cells :]], axis=-1)

    def centres(self) -> Array:
        """Of the cells, [cells, 2]. They reach one cell beyond the survey."""
        low, high = self.bounds[...]
        steps = (np.indices((CELLS, CELLS), np.float32).reshape(2, -1).T - 1) / (CELLS - 3)
        return low + steps * (high - low)

    def cell_size(self) -> Array:
        """Along the survey's longer side."""
        return jnp.ptp(self.bounds[...], axis=0).max().clip(min=1e-6) / (CELLS - 3)

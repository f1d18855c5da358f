"""Training on pairs of an anchor and a positive: the pairs, the optimiser and the run's length."""

import math

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, random

from csi_jax.methods.base import Data, Labels
from csi_jax.methods.fast import constants as c
from csi_jax.methods.readout import Readout
from csi_jax.recipes import Custom, Fast
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.sampling import nearest_positives


def positive(key: Array, data: Data, rows: Array) -> Array:
    """One of each row's positives."""
    return data.positives[rows, random.randint(key, rows.shape, 0, data.choices)]


def pairs(key: Array, data: Data, anchors: Array) -> Array:
    """The anchors' rows, then one positive of each."""
    return jnp.concatenate([anchors, positive(key, data, anchors)])


def neighbourhoods(recipe: Fast | Custom, features: FeatureStore, labels: Labels) -> Data:
    """Each sample's nearest other positions: the recipe's number, or an eighth of all."""
    position = labels.position
    spots = len(np.unique(position, axis=0))
    count = max(min(recipe.positives, spots // 8), 1)
    near = nearest_positives(position, count, stride=math.ceil(spots / c.DENSE_SURVEY))
    return Data(
        features=features,
        labels=position,
        positives=np.pad(near, ((0, 0), (0, recipe.positives - count))),
        choices=np.int32(count),
        radius=np.float32(np.median(np.linalg.norm(position[near[:, -1]] - position, axis=1))),
        scale=np.float32(labels.scale),
    )


def adamw(recipe: Fast | Custom, steps: int) -> optax.GradientTransformation:
    """With warm-up and a cosine schedule. The decay is scaled to be the same over any whole run."""
    warmup = min(recipe.warmup_steps, steps // 10)
    schedule = optax.warmup_cosine_decay_schedule(0, recipe.learning_rate, warmup, steps)
    decay = recipe.weight_decay * c.USUAL_STEPS / max(steps, c.USUAL_STEPS // 2)
    return optax.adamw(schedule, weight_decay=decay)


def epochs(
    recipe: Fast | Custom, positions: int, steps_per_epoch: int, fewest_visits: int = c.VISITS
) -> int:
    """The recipe's, or enough for so many visits to each position; a long run has fewer."""
    usual, shortened = (own * positions // recipe.batch_size for own in (c.VISITS, fewest_visits))
    fewest = min(max(2 * positions, c.FEWEST_STEPS), c.USUAL_STEPS)
    steps = min(max(min(usual, c.LONG_RUN), shortened, fewest), c.MOST_STEPS)
    return recipe.epochs or math.ceil(steps / steps_per_epoch)


def readout(recipe: Fast | Custom, size: int, width: float) -> Readout:
    """Before model selection."""
    form, neighbours = recipe.readout, recipe.neighbours
    return Readout(form=form, neighbours=neighbours, size=size, width=width, ridge=c.RIDGE)

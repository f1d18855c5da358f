"""Vectors whose distances say how similar two samples are, before most of them have a position."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from csi_jax.charting.features import of_all_stations, principal_axes
from csi_jax.methods.base import Encoder, Method, Weights
from csi_jax.model.model import Model
from csi_jax.recipes import Fast
from csi_jax.runtime.batching import ShardedMap
from csi_jax.semisupervised.pseudo_labels import Representation
from csi_jax.survey import splits
from csi_jax.survey.tracks import Order
from csi_jax.training.holdout import Holdout
from csi_jax.training.trainer import train_encoders
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.workdir import Saving

_COMPONENTS, _PCA_SAMPLES = 128, 1024
_VIEWS = ("covariance", "beams", "amplitude")
_CONSTANT = 1e-4  # the spread of a view that says nothing, as one antenna's covariance
_ROWS = 256
_FEWEST_TIMED = 64
_TIME_POSITIVES, _TIME_STEPS = 4, 1000
_LONGEST_STEP = 50  # usual ones; beyond it, two samples are unrelated


def candidates(
    data: TrainingSet,
    alone: Model,
    encoders: Sequence[Encoder],
    of_time: np.ndarray | None,
    folds: int,
) -> Iterator[Representation]:
    """By an encoder of time, by all views, by each view, and by the labels' own encoder.

    Which is best depends on the survey. The `encoders` validated the model of the labels `alone`.
    """
    assert isinstance(alone.method.recipe, Fast)
    if of_time is not None:
        yield of_time, [of_time] * folds
    weights, names = alone.weights, alone.method.recipe.views.split(",")
    views = [_by_view(data, name, weights) for name in _VIEWS if name in names]
    views = [x / spread for x in views if (spread := x.var(axis=0).sum() ** 0.5) > _CONSTANT]
    for vectors in [np.concatenate(views, axis=1), *views] if len(views) > 1 else views:
        yield vectors, [vectors] * folds
    z = data.encode(Encoder(alone.method, weights)).embeddings
    yield z, [z if e.weights is weights else data.encode(e).embeddings for e in encoders]


def _by_view(data: TrainingSet, name: str, weights: Weights) -> np.ndarray:
    """The principal components of one view of all stations, with an encoder's beams and basis."""
    view = ShardedMap(of_all_stations, weights["beams"], weights["basis"], static=(name,))
    some = view(data.features[splits.thinned(np.arange(len(data.rows)), _PCA_SAMPLES)], _ROWS)
    centre = some.mean(axis=0)
    some -= centre
    axes = principal_axes(some, _COMPONENTS)
    return data.features.map(lambda cir: (view(cir, _ROWS) - centre) @ axes, _PCA_SAMPLES)


def by_time(data: TrainingSet, order: Order, method: Method, saving: Saving) -> np.ndarray | None:
    """The embeddings of an encoder that was given each sample's time as its position.

    It serves where there is no chart: for short walks, and in three dimensions.
    """
    if (np.isfinite(order.seconds) & (order.seconds > 0)).sum() < _FEWEST_TIMED:
        return None
    recipe = method.recipe
    assert isinstance(recipe, Fast)
    steps = np.minimum(order.seconds / order.usual_step, _LONGEST_STEP)
    timed = data.with_rows(data.rows[order.rows], np.c_[np.cumsum(steps), np.zeros(len(steps))])
    epochs = recipe.epochs or math.ceil(_TIME_STEPS / math.ceil(len(steps) / recipe.batch_size))
    recipe = dataclasses.replace(recipe, positives=_TIME_POSITIVES, epochs=epochs)
    nothing, saving = Holdout(np.ones(len(steps), bool), []), saving._replace(stage="-time")
    (encoder,), _, _ = train_encoders(method.replace(recipe=recipe), timed, nothing, saving)
    return data.encode(timed.variants(encoder, nothing.train)[-1]).embeddings

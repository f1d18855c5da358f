"""Training a model's encoder, and the out-of-fold encoders that validate it."""

import contextlib
import functools
import logging

import jax
import numpy as np

from csi_jax import metrics
from csi_jax.errors import InputError
from csi_jax.methods.base import Encoder, Method, Weights
from csi_jax.runtime import devices, threads
from csi_jax.runtime.feature_store import RowFormat
from csi_jax.survey import splits
from csi_jax.training import loop, step
from csi_jax.training.checking import migrated_method
from csi_jax.training.early_stopping import EarlyStopping
from csi_jax.training.history import History
from csi_jax.training.holdout import Holdout
from csi_jax.training.training_set import TrainingSet, embedding
from csi_jax.training.workdir import Saving

_log = logging.getLogger(__name__)
_MONITORED_POINTS, _MONITORED_QUERIES = 4096, 256  # for the error during training
_PARALLEL_BYTES = 1 << 24  # of features and weights; each fold that runs has a copy


def train_encoders(
    method: Method, data: TrainingSet, holdout: Holdout, saving: Saving
) -> tuple[list[Encoder], Holdout, History]:
    """The model's encoder, then for each fold one that has not seen its samples; and the folds.

    A fold gets an encoder of its own if the model's was trained on its held-out samples.
    """
    whole = holdout.whole
    if migrated := migrated_method(method, data, saving):  # its weights may have seen any sample
        method, holdout = migrated, holdout._replace(train=np.ones_like(holdout.train))
    encoder, history = _train(method, data, holdout.train, saving)
    masks = {
        at: fold.train
        for at, fold in enumerate(whole)
        if holdout.is_unseen and (fold.held & holdout.train).any()
    }
    try:
        own = dict(zip(masks, _train_folds(encoder, data, list(masks.values())), strict=True))
    except InputError as refusal:
        _log.warning("radius90 is empty, as a fold cannot be trained: %s.", refusal)
        own, holdout = {}, holdout._replace(folds=holdout.folds[:1], is_unseen=False)
    of_folds = [own.get(at % len(whole), encoder) for at in range(len(holdout.folds))]
    return [encoder, *of_folds], holdout, history


def _train(
    method: Method, data: TrainingSet, mask: np.ndarray, saving: Saving
) -> tuple[Encoder, History]:
    """With checkpoints, if there is a work directory."""
    prepared = data.prepared(method, np.flatnonzero(mask))
    method, checkpoints = prepared.method, None
    error = None if mask.all() else functools.partial(_held_out_error, method, data, mask)
    history = History(saving, error)
    state = step.init(method.recipe, prepared, jax.random.key(data.seed))
    if saving.workdir:
        from csi_jax.training.checkpoints import Checkpoints  # orbax is slow to import

        saving.workdir.begin()
        checkpoints = Checkpoints(saving.workdir.path / f"checkpoints{saving.stage}")
    early = EarlyStopping.of(state.plan, method, data, mask)
    with contextlib.closing(history):
        if early:
            cooldown = devices.replicate(early.first_cooldown(), state.plan.mesh)
            state = state._replace(cooldown=cooldown)
        state = loop.train(
            state, prepared, checkpoints, saving.seconds, history=history, early=early
        )
    return Encoder(method, step.weights_of(state)), history


def _train_folds(encoder: Encoder, data: TrainingSet, masks: list[np.ndarray]) -> list[Encoder]:
    """An encoder for each mask. Samples repeat to the full number, so all share one program."""
    method, count = encoder.method, len(data.rows)

    def train(some: list[np.ndarray]) -> list[Encoder]:
        rows = [np.resize(np.flatnonzero(mask), count) for mask in some]
        sets = threads.parallel_map(functools.partial(data.prepared, method), rows)
        states = [step.init(method.recipe, own, jax.random.key(data.seed)) for own in sets]
        return [Encoder(method, step.weights_of(s)) for s in loop.train_several(states, sets)]

    size = 4 * count * RowFormat.of(data.features.own).words
    size += sum(weight.nbytes for weight in jax.tree.leaves(encoder.weights))
    if masks and threads.are_allowed() and size <= _PARALLEL_BYTES:
        return train(masks)
    return [train([mask])[0] for mask in masks]


def _held_out_error(method: Method, data: TrainingSet, mask: np.ndarray, weights: Weights) -> float:
    """The mean error of `Method.knn`, for some held-out samples among some training samples."""
    known = splits.thinned(np.flatnonzero(mask), _MONITORED_POINTS)
    held = splits.thinned(np.flatnonzero(~mask), _MONITORED_QUERIES)
    embed, size = embedding(Encoder(method, weights)), method.readout().size
    queries, points = (data.features.subset(rows).map(embed)[:, :size] for rows in (held, known))
    found = method.knn(queries, points, data.offsets[known])
    return float(metrics.errors(found, data.offsets[held]).mean())

"""Model selection on held-out samples: the encoder's variant, RSS and ToA, then the kernel."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from csi_jax.methods.base import Encoder
from csi_jax.methods.readout import Readout
from csi_jax.model.index import Index, Samples, build_index
from csi_jax.model.model import Model
from csi_jax.runtime.batching import take
from csi_jax.survey import splits
from csi_jax.training import rss_toa
from csi_jax.training.holdout import Holdout
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.validation import Objective, Validation, equally_long

_WIDTHS, _RIDGES = (0.03, 0.06, 0.12, 0.25, 0.5, 2.0), (0.003, 0.02, 0.1, 0.5, 3.0)
_KERNELS = tuple(itertools.product((False, True), _WIDTHS, _RIDGES))
_RETURN_WEIGHT = 0.5  # of the error on returns to surveyed positions, beside that on new ones
_MOST_OPTIMISM = 1.2  # beyond it, half the samples have chosen badly, which says little of all
_MOST_REPEATS = 50_000  # samples that may each stay a point of their own


def weigh(
    encoders: list[Encoder], data: TrainingSet, holdout: Holdout
) -> tuple[Model, Validation | None]:
    """A model without a radius, whose index holds the held-out samples too; and their validation.

    Each choice has the least mean error, given the choices before it. The optimism is cross-fitted:
    it is the mean error when each half of the held-out samples is located under the choices of the
    other, over that under the choices of all. If the encoder has seen those, the defaults stay.
    """
    if not holdout.folds:
        encoder = data.variants(encoders[0], holdout.train)[0] if holdout.is_unseen else encoders[0]
        return _model(encoder, encoder.method.readout(), data.encode(encoder), data), None
    models, indexes, validations = zip(*_candidates(encoders, data, holdout), strict=True)
    returns = functools.cache(
        lambda at: _returns(models[at].readout, indexes[at], validations[at], holdout)
    )

    def choose(counted: np.ndarray) -> tuple[Model, Validation]:
        def cost(at: int) -> float:
            objective = Objective([validations[at]], counted=counted)
            return rss_toa.cost(models[at].readout, rss_toa.NONE, objective)

        best = min(range(len(models)), key=cost) if len(models) > 1 else 0
        readout, space = models[best].readout, models[best].method.search_space()
        objective = Objective([validations[best], *returns(best)], (1, _RETURN_WEIGHT), counted)
        weights = rss_toa.select(readout, space, indexes[best][0], objective, holdout.is_unseen)
        readout = readout.replace(rss_toa=weights)
        if holdout.is_unseen and readout.form == "kernel":
            found = [
                objective.best_kernel(readout.replace(regressors=own), _KERNELS)
                for own in space.regressors
            ]
            _, readout = min(found, key=lambda pair: pair[0])
        return models[best].replace(readout=readout), validations[best]

    cluster = splits.number(holdout.clusters)
    model, validation = choose(cluster >= 0)
    if not (cluster.any() and holdout.is_unseen and model.readout.form == "kernel"):
        return model, validation
    crossed = sum(_errors(*choose(train))[test].sum() for train, test in splits.folds(cluster, 2))
    optimism = np.clip(crossed / max(_errors(model, validation).sum(), 1e-30), 1, _MOST_OPTIMISM)
    return model, dataclasses.replace(validation, optimism=float(optimism))


def _errors(model: Model, validation: Validation) -> np.ndarray:
    readout = model.readout
    return validation.errors(readout, [(readout.median, readout.width, readout.ridge)])[0]


def _model(encoder: Encoder, readout: Readout, samples: Samples, data: TrainingSet) -> Model:
    index = build_index(readout, samples, data.offsets)
    return Model(**encoder._asdict(), readout=readout, index=index, origin=data.origin)


def _candidates(
    encoders: list[Encoder], data: TrainingSet, holdout: Holdout
) -> Iterator[tuple[Model, list[Index], Validation]]:
    """Each variant of the encoder; and unmerged repeats, if the held-out samples are returns.

    With its model come the index of each fold's training samples, and the validation by those.
    """
    first = encoders[0]
    variants = data.variants(first, holdout.train) if holdout.is_unseen else [first]
    of_folds = [
        variants if own is first else data.variants(own, fold.train)
        for own, fold in zip(encoders[1:], holdout.folds, strict=True)
    ]
    fold, spot = holdout.folds[0], splits.number(data.offsets)
    are_returns = np.isin(spot[fold.held], spot[fold.train]).mean() > 0.5
    may_keep = are_returns and len(variants) > 1 and len(data.rows) <= _MOST_REPEATS
    truth = data.offsets[np.concatenate(holdout.queries)]
    for encoder, *others in zip(variants, *of_folds, strict=True):
        samples, readouts = data.encode(encoder), [encoder.method.readout()]
        by_folds = [samples if other is encoder else data.encode(other) for other in others]
        queries = list(map(take, by_folds, holdout.queries))
        if may_keep and encoder is variants[-1] and readouts[0].form == "kernel":
            readouts.append(readouts[0].replace(keeps_repeats=True))
        for readout in readouts:
            indexes = [
                build_index(readout, take(own, fold.train), fold.surveyed(data.offsets))
                for own, fold in zip(by_folds, holdout.folds, strict=True)
            ]
            placed = equally_long(indexes, readout.neighbours)
            validation = Validation(placed, queries, truth, encoders=others)
            yield _model(encoder, readout, samples, data), indexes, validation


def _returns(
    readout: Readout, indexes: list[Index], validation: Validation, holdout: Holdout
) -> list[Validation]:
    """If positions were measured repeatedly, the same queries with their own among the points."""
    is_merged = readout.form == "kernel" and not readout.keeps_repeats
    if not is_merged or len(np.unique(validation.truth, axis=0)) == len(validation.truth):
        return []
    truths = np.split(validation.truth, np.cumsum(list(map(len, holdout.queries)))[:-1])
    folds = zip(indexes, validation.queries, truths, strict=True)
    wider = [index.join(build_index(readout, held, truth)) for index, held, truth in folds]
    indexes = equally_long(wider, readout.neighbours)
    return [Validation(indexes, validation.queries, validation.truth)]

"""Which labels are held out from learning with unlabelled samples. Those come first in a mask."""

import numpy as np

from csi_jax.survey import splits
from csi_jax.survey.survey import Survey, order_of
from csi_jax.training.holdout import Fold, Holdout

_FEW = 0.25  # of all samples; so few labelled ones can all be kept from the encoder
_MORE = 4  # folds


def extended(labelled: Holdout, survey: Survey, count: int) -> Holdout:
    """The labelled samples' hold-out, for a survey of `count` unlabelled ones and then those.

    It holds out the same labels, so that the two models can be compared. Where labels are few, the
    encoder sees none of their samples, and then every one serves to calibrate.
    """
    are_few = len(survey) - count <= _FEW * len(survey)
    own = labelled.whole
    if are_few and len(own) == 1 and labelled.split == "random":
        spot, is_left = own[0].cluster, own[0].train
        left = np.random.default_rng(0).permutation(np.unique(spot[is_left]))
        own = [*own, *(Fold(~np.isin(spot, part), spot) for part in np.array_split(left, _MORE))]
    folds = [
        Fold(
            train=np.r_[~_beside(~fold.train, survey, labelled.split), fold.train],
            cluster=np.r_[np.full(count, -1), fold.cluster],
        )
        for fold in own
    ]
    always_trained = np.all([fold.train for fold in folds], axis=0)
    shares_encoder = len(folds) == 1 or (are_few and always_trained[:count].all())
    trained = always_trained if shares_encoder else np.ones(len(survey), bool)
    return Holdout(trained, folds, split=labelled.split)


def with_pseudo_labels(
    holdout: Holdout, positions: list[np.ndarray], scale: float, kept: np.ndarray
) -> Holdout:
    """For the `kept` samples, and for as many folds as have their own pseudo-labels."""
    folds = []
    for fold, own in zip(holdout.folds, positions, strict=False):
        train = fold.train & np.isfinite(own[:, 0])
        folds.append(Fold(train[kept], fold.cluster[kept], (scale * own[kept]).astype(np.float32)))
    trained = holdout.folds[0].train if len(folds) == 1 else holdout.train
    return holdout._replace(train=trained[kept], folds=folds)


def _beside(is_held: np.ndarray, survey: Survey, split: str) -> np.ndarray:
    """A mask of the unlabelled samples from the groups or stretches of these held labelled ones."""
    count = len(survey) - len(is_held)
    if split == "group" and survey.group is not None:
        group = splits.number(survey.group)
        return np.isin(group[:count], group[count:][is_held])
    is_beside = np.zeros(len(survey), bool)
    if split == "time":
        order = order_of(survey)
        for rows in np.split(order.rows, np.flatnonzero(np.isinf(order.seconds))[1:]):
            labels = np.flatnonzero(rows >= count)
            if len(labels):
                nearest = np.interp(np.arange(len(rows)), labels, is_held[rows[labels] - count])
                is_beside[rows] = nearest >= 0.5
    return is_beside[:count]

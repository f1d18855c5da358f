"""Which labels are held out from learning with unlabelled samples. Those come first in a mask."""

import numpy as np

from csi_jax.survey import splits
from csi_jax.survey.survey import Survey, order_of
from csi_jax.training.holdout import Fold, Plan

_FEW = 0.25  # of all samples; so few labelled ones can all be kept from the encoder
_MORE = 4  # folds


def plan(labelled: Plan, survey: Survey, count: int) -> Plan:
    """From the labelled samples' own plan, for a survey of `count` unlabelled ones and then those.

    It holds out the same labels, so that the two models can be compared. Where labels are few, the
    encoder sees none of their samples, and then every one serves to calibrate.
    """
    are_few = len(survey) - count <= _FEW * len(survey)
    own = labelled.folds
    if are_few and len(own) == 1 and labelled.split == "random":
        spot, is_left = own[0].draws, own[0].known
        left = np.random.default_rng(0).permutation(np.unique(spot[is_left]))
        own = [*own, *(Fold(~np.isin(spot, part), spot) for part in np.array_split(left, _MORE))]
    folds = [
        Fold(
            known=np.r_[~_beside(~fold.known, survey, labelled.split), fold.known],
            draws=np.r_[np.full(count, -1), fold.draws],
        )
        for fold in own
    ]
    always_known = np.all([fold.known for fold in folds], axis=0)
    shares_encoder = len(folds) == 1 or (are_few and always_known[:count].all())
    trained = always_known if shares_encoder else np.ones(len(survey), bool)
    return Plan(trained, folds, split=labelled.split)


def with_guesses(plan: Plan, guesses: list[np.ndarray], kept: np.ndarray) -> Plan:
    """The plan for the `kept` samples, and for as many folds as have their own guesses."""
    folds = [
        Fold((fold.known & np.isfinite(own[:, 0]))[kept], fold.draws[kept], own[kept])
        for fold, own in zip(plan.folds, guesses, strict=False)
    ]
    trained = plan.folds[0].known if len(folds) == 1 else plan.trained
    return plan._replace(trained=trained[kept], folds=folds)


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

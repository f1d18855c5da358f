"""Which samples are kept from the encoder, so that errors on them are like those to come."""

import logging
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csi_jax.survey import splits, spots
from csi_jax.survey.survey import Survey, order_of, stretches_of
from csi_jax.training import distance_matching

_log = logging.getLogger(__name__)
_FEWEST, _WANTED, _MOST = 9, 100, 1000  # held-out positions; nine are the least for 90%
FEWEST_TO_HOLD_OUT = 2 * _FEWEST
_FEWEST_POSITIONS = 6
_MOST_QUERIES = 1024  # over all folds
_FOLDS, _FOLDS_OF_GROUPS = 5, 3
_ENOUGH_HOLES, _FOLDS_OF_HOLES = 24, 4
_MOST_PARTS, _PART = 4, 0.05  # of the survey is missing from the index at a time
_STRETCHES, _SHORTEST_STRETCH = 200, 8  # of consecutive samples, in a survey recorded on the move
_IN_ORDER = 10  # a path's step is within this many times the distance to the nearest sample


class Fold(NamedTuple):
    """A mask of the samples [n] to train an encoder on; the other labelled ones validate it."""

    train: np.ndarray
    cluster: np.ndarray  # samples with one number are not independent; -1 without a label
    pseudo_labels: np.ndarray | None = None  # all offsets, from this fold's labels alone

    @property
    def held(self) -> np.ndarray:
        """A mask of the samples to validate on."""
        return ~self.train & (self.cluster >= 0)

    def surveyed(self, offsets: np.ndarray) -> np.ndarray:
        """The positions of its training samples, given those of all samples."""
        return (offsets if self.pseudo_labels is None else self.pseudo_labels)[self.train]


class Holdout(NamedTuple):
    """The model's encoder gets `train`. A fold that holds out any of that needs its own."""

    train: np.ndarray
    folds: list[Fold]
    is_unseen: bool = True  # False if the one fold's samples are trained on all the same
    split: str = "random"  # what is held out whole

    @property
    def queries(self) -> list[np.ndarray]:
        """The rows that each fold is validated on."""
        most = _MOST_QUERIES // len(self.folds)
        return [splits.thinned(np.flatnonzero(fold.held), most) for fold in self.folds]

    @property
    def clusters(self) -> np.ndarray:
        """Of all those rows."""
        pairs = zip(self.folds, self.queries, strict=True)
        return np.concatenate([fold.cluster[rows] for fold, rows in pairs])

    @property
    def whole(self) -> list[Fold]:
        """The folds; as one, if they are parts of what the model's own encoder is kept from."""
        return self.folds if self.train.all() else [Fold(self.train, self.folds[0].cluster)]


def choose(survey: Survey, position: np.ndarray, fraction: float, seed: int, small: int) -> Holdout:
    """For a survey of usable samples. One of up to `small` positions is cross-validated."""
    spot, everything = splits.number(position[:, :2]), np.ones(len(position), bool)
    count, split = spot.max() + 1, survey.provenance.split
    if fraction == 0 or count < _FEWEST_POSITIONS:
        return _without_radius(position, fraction, seed)
    group, is_by_time = survey.group, split == "time"
    if is_by_time:  # a sample without a time is held out with its position
        stretch = stretches_of(survey)
        split, group = "group", np.where(stretch < 0, -1 - spot, stretch)
    if split == "group" and group is not None and len(np.unique(group)) < 2:
        _log.warning("Training has one group, so radius90 is calibrated on blocks of it.")
        split = "block"
    if count <= small:
        is_for_returns = count < FEWEST_TO_HOLD_OUT and not survey.provenance.tested
        if split == "random" and is_for_returns and _are_revisited(spot, group):
            text = "radius90 is calibrated for returns to these %d positions, as in another group."
            _log.info(text, count)
            split = "group"
        folds = _cross_validation(position, group, seed, split)
        return Holdout(everything, folds, split="time" if is_by_time else split)
    found = _one_fold(survey, position, group, fraction, seed, split)
    return found._replace(split="time") if is_by_time else found


def _one_fold(
    survey: Survey,
    position: np.ndarray,
    group: np.ndarray | None,
    fraction: float,
    seed: int,
    split: str,
) -> Holdout:
    """Split as a test would be. For a random split, that is as a device anywhere in the area is.

    Such a device is as far from the survey as its gaps are wide, and is not on a surveyed path at
    the time that it was recorded. The held-out samples are then located a part at a time, among
    all the others, so that each fold's index is nearly the finished model's.
    """
    held = single_split(position, group, fraction, seed, split)
    cluster = splits.number(position[:, :2])
    if split != "random":
        return Holdout(~held, [Fold(~held, cluster)], split=split)
    if (hole := distance_matching.holes(position[:, :2], held, seed)) is not None:
        _log.info("The survey has gaps, so radius90 is calibrated in holes that are as wide.")
        return _in_holes(position, hole, fraction, seed)
    unit, stretch = cluster, _stretches(position, order_of(survey).rows)
    if stretch is not None and has_near_copies(survey, position, held):
        _log.info("Samples have near-copies, so radius90 is calibrated on whole stretches.")
        held = splits.held_out(position, stretch, held.mean(), seed + 1, "group")
        unit, split = stretch, "time"
    part, count = np.full(len(held), -1), np.clip(round(held.mean() / _PART), 1, _MOST_PARTS)
    part[held] = splits.number(unit[held])
    return Holdout(
        ~held, [Fold(train, cluster) for train, _ in splits.folds(part, count)], split=split
    )


def _in_holes(position: np.ndarray, first: np.ndarray, fraction: float, seed: int) -> Holdout:
    """If one fold has few holes, more folds get others, and each its own encoder."""
    holes = [first]
    for at in range(1, min(math.ceil(_ENOUGH_HOLES / (first.max() + 1)), _FOLDS_OF_HOLES)):
        held = single_split(position, None, fraction, seed + at, "random")
        hole = distance_matching.holes(position[:, :2], held, seed + at)
        holes += [] if hole is None else [hole]
    folds = [Fold(hole < 0, np.maximum(hole, 0) + at * len(hole)) for at, hole in enumerate(holes)]
    return Holdout((first < 0) | (len(folds) > 1), folds, split="block")


def _without_radius(position: np.ndarray, fraction: float, seed: int) -> Holdout:
    """All samples are trained on. A fifth set the out-of-distribution detector all the same."""
    spot = splits.number(position[:, :2])
    if fraction:
        _log.warning("%d positions are too few to calibrate radius90; it is empty.", spot.max() + 1)
    folds = []  # if the positions differ in height alone
    if spot.max():
        folds = [Fold(~splits.held_out(position, None, 0.2, seed, "random"), spot)]
    return Holdout(np.ones(len(spot), bool), folds, is_unseen=False)


def single_split(
    position: np.ndarray, group: np.ndarray | None, fraction: float, seed: int, split: str
) -> np.ndarray:
    """A mask [n], split as a test would be."""
    count = splits.number(position[:, :2]).max() + 1
    wanted = max(fraction * count, min(_WANTED, 2 * fraction * count), _FEWEST + 1)
    if split == "random":
        wanted = min(wanted, _MOST)
    held = splits.held_out(position, group, min(wanted / count, 0.5), seed + 1, split)
    return held if held.mean() <= 0.5 else ~held  # one large group can be most of the survey


def has_near_copies(survey: Survey, position: np.ndarray, held: np.ndarray) -> bool:
    """Whether most of the held samples have one among the others."""
    kept, others = survey[np.flatnonzero(held)[:512]], survey[~held]
    return spots.has_near_copies(kept.csi, position[held][:512], others.csi, position[~held])


def _stretches(position: np.ndarray, timed: np.ndarray) -> np.ndarray | None:
    """The numbers [n] of runs of consecutive samples; None if those do not follow a path.

    Their order is that of the `timed` rows if those are all, or else that of the rows.
    """
    order = timed if len(timed) == len(position) else np.arange(len(position))
    step = np.median(np.linalg.norm(np.diff(position[order], axis=0), axis=1))
    distinct = np.unique(position, axis=0)
    nearest = np.median(KDTree(distinct).query(distinct, k=[2])[0])
    length = max(math.ceil(len(position) / _STRETCHES), _SHORTEST_STRETCH)
    return None if step > _IN_ORDER * nearest else np.argsort(order) // length


def _are_revisited(spot: np.ndarray, group: np.ndarray | None) -> bool:
    """Whether there are three or more groups, and the typical position is in two or more."""
    if group is None or len(np.unique(group)) < 3:
        return False
    visits = np.unique(np.c_[spot, splits.number(group)], axis=0)
    return bool(np.median(np.bincount(visits[:, 0])) >= 2)


def _cross_validation(
    position: np.ndarray, group: np.ndarray | None, seed: int, split: str
) -> list[Fold]:
    """Folds that between them hold out every position, block or group.

    Where the same positions were measured in several groups, samples to come may be from a new
    position or from a new day, so each fold holds out some of both.
    """
    rng, spot = np.random.default_rng(seed), splits.number(position[:, :2])
    unit = splits.units(position, group, split)
    count = min(_FOLDS_OF_GROUPS if split == "group" else _FOLDS, unit.max() + 1)
    turn = _in_runs(unit, count) if split == "group" else rng.permutation(unit.max() + 1)[unit]
    visit, group_turn = spot, np.full(len(spot), -1)
    if group is not None:
        number = splits.number(group)
        visit = splits.number(np.c_[spot, number])
        if split == "random" and _are_revisited(spot, group):
            group_turn = _in_runs(number, count)
    folds = []
    for at, (elsewhere, _) in enumerate(splits.folds(turn, count)):
        train, is_return = elsewhere & (group_turn != at), elsewhere | (split == "group")
        if len(np.unique(spot[train])) > 2 and not train.all():
            folds.append(Fold(train, np.where(is_return, spot.max() + 1 + visit, spot)))
    return folds or _cross_validation(position, None, seed, "random")


def _in_runs(group: np.ndarray, count: int) -> np.ndarray:
    """Folds of consecutive groups. Those are mostly in order of time, and a site drifts."""
    return group * count // (group.max() + 1)

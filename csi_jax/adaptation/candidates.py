"""What `adapt` can do with labelled samples, each judged on those that it was not given."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csi_jax.model.index import Samples, build_index
from csi_jax.model.model import Model, judge
from csi_jax.model.search import DROPPED, RELATIVE
from csi_jax.runtime.batching import take
from csi_jax.survey import splits
from csi_jax.training.validation import Outcome, Validation, equally_long

_FOLDS = 4
_SAME_PLACE = 0.1  # of the usual distance between surveyed positions
_NEAR_TIE = 1.05


class Candidate(NamedTuple):
    """With what the validated samples gave: arrays [n], and [n, 2 or 3] for the positions."""

    corrects: bool
    adds: bool
    outcome: Outcome
    radius: np.ndarray
    familiar: np.ndarray

    @property
    def error(self) -> float:
        """The mean."""
        return float(self.outcome.error.mean())

    @property
    def trusted(self) -> float:
        """The share that is familiar and was not gated."""
        is_gated = self.outcome.impairments[:, [RELATIVE, DROPPED]].any(axis=1)
        return float((self.familiar & ~is_gated).mean())


def folds(model: Model, offsets: np.ndarray, spot: np.ndarray) -> tuple[np.ndarray, bool]:
    """The fold [n] in which each new sample is missing from the points; and if any are returns.

    A device will be at one of the new positions as often as those cover the surveyed ones. So that
    share of them is validated as returns, by their own other samples. The rest is held out whole.
    """
    surveyed = np.unique(model.index.positions, axis=0)
    tree, first = KDTree(surveyed), np.unique(spot, return_index=True)[1]
    spacing = np.median(tree.query(surveyed, k=[min(2, len(surveyed))])[0])
    gap, nearest = tree.query(offsets[first])
    is_return = (gap <= _SAME_PLACE * spacing) & (np.bincount(spot) > 1)
    share, fold = len(np.unique(nearest[is_return])) / len(surveyed), spot % _FOLDS
    returns = np.flatnonzero(is_return)[: round(share * len(first))]
    for at in returns:
        rows = np.flatnonzero(spot == at)
        fold[rows] = np.arange(len(rows)) * _FOLDS // len(rows)
    return fold, len(returns) > 0


def validated(
    model: Model,
    queries: list[Samples],
    points: list[Samples],
    offsets: np.ndarray,
    fold: np.ndarray,
    rows: np.ndarray,
) -> list[Candidate]:
    """Nothing, the correction, adding the points, and both; only the first two for `direct`.

    `points` are all the new samples, at `offsets`, and `queries` their `rows` that are validated.
    Each is given twice: as the model reads them now, and corrected.
    """
    splitting = splits.folds(fold, 0 if model.readout.form == "direct" else _FOLDS)
    own = [(train, test[rows]) for train, test in splitting if test[rows].any()]
    wider = [
        model.index.join(build_index(model.readout, take(new, train), offsets[train], model.index))
        for new in points
        for train, _ in own
    ]
    plain, *wider = equally_long([model.index, *wider], model.readout.neighbours)
    order, found = np.argsort(fold[rows], kind="stable"), []
    for adds in (False, True) if wider else (False,):
        for corrects, samples in enumerate(queries):
            validation = Validation([plain], [samples], offsets[rows])
            if adds:
                indexes = wider[corrects * len(own) :][: len(own)]
                parts = [take(samples, test) for _, test in own]
                validation = Validation(indexes, parts, offsets[rows[order]])
            outcome = validation.evaluate(model.readout, [model.profiles] * len(validation.indexes))
            outcome = take(outcome, np.argsort(order)) if adds else outcome
            found.append(judged(model, outcome, corrects=bool(corrects), adds=adds))
    return found


def judged(model: Model, outcome: Outcome, *, corrects: bool, adds: bool) -> Candidate:
    """With the radii, and which samples are familiar."""
    found = judge(model, outcome.uncertainty, outcome.ood_features, outcome.impairments)
    radius, familiar = map(np.asarray, found)
    return Candidate(
        corrects=corrects, adds=adds, outcome=outcome, radius=radius, familiar=familiar
    )


def best(candidates: list[Candidate]) -> Candidate:
    """Of those within 5% of the least error, the most trusted, and then the most accurate."""
    least = min(candidate.error for candidate in candidates)
    near = [candidate for candidate in candidates if candidate.error <= _NEAR_TIE * least]
    return min(near, key=lambda own: (-own.trusted, float(f"{own.error:.3g}")))

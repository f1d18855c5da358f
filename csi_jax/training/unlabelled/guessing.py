"""Positions for the unlabelled samples, from the graph that foretells held-out labels best."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from csi_jax import metrics
from csi_jax.survey import splits
from csi_jax.survey.tracks import Order
from csi_jax.training.holdout import Plan
from csi_jax.training.unlabelled import graph, spreading

_log = logging.getLogger(__name__)
_MORE_TRUST = 8.0  # in time, for walks that are smooth and places that look alike
_HOPELESS = 1.6  # times the best error so far; such a graph is given no more folds


class Guesses(NamedTuple):
    """Positions, NaN where there is no guess: by all labels, and by those that each fold knows."""

    position: np.ndarray
    of_folds: list[np.ndarray]  # perhaps only of the first
    errors: np.ndarray  # of those folds' held labels


class Taught(NamedTuple):
    """Embeddings by the labels' encoder, and for the first folds by one that is blind to each."""

    whole: np.ndarray
    of_folds: list[np.ndarray]


class _Graph(NamedTuple):
    """Edges by likeness for all labels and for each fold, and how those folds fared."""

    whole: graph.Edges
    blind: list[graph.Edges]
    by_time: graph.Edges
    of_folds: list[np.ndarray]
    errors: list[np.ndarray]

    def error(self, folds: int | None = None) -> float:
        return float(np.concatenate(self.errors[:folds]).mean())


def best(
    untaught: Iterable[np.ndarray], taught: Taught, order: Order, labels: np.ndarray, plan: Plan
) -> Guesses:
    """From several sets of vectors for the same rows. `labels` are centred, and NaN if unknown."""
    nodes = graph.Nodes(labels)
    contest, by_time = _Contest(labels, nodes, plan), graph.by_time(order, nodes)
    for vectors in untaught:
        edges = graph.by_likeness(nodes.means(vectors))
        contest.enter(edges, [edges] * len(plan.folds), by_time)
    edges = graph.by_likeness(nodes.means(taught.whole))
    blind = [
        edges if own is taught.whole else graph.by_likeness(nodes.means(own))
        for own in taught.of_folds
    ]
    contest.enter(edges, blind, by_time)
    if len(by_time.weight):
        trusted = by_time._replace(weight=_MORE_TRUST * by_time.weight)
        contest.enter(contest.leader.whole, contest.leader.blind, trusted)
    winner = contest.leader
    position = contest.spread([winner.whole, winner.by_time], np.isfinite(labels[:, 0]))
    return Guesses(position, winner.of_folds, np.concatenate(winner.errors))


def is_clearly_less(errors: np.ndarray, others: np.ndarray, position: np.ndarray) -> bool:
    """By more than a standard error, with the repeats at one position as one draw."""
    spot = splits.number(position)
    gains = np.bincount(spot, others - errors) / np.bincount(spot)
    return bool(gains.mean() > gains.std() / max(len(gains) - 1, 1) ** 0.5)


class _Contest:
    """Graphs, each tried against the best so far."""

    def __init__(self, labels: np.ndarray, nodes: graph.Nodes, plan: Plan) -> None:
        self._labels, self._nodes, self._folds = labels, nodes, plan.folds
        self._leaders: list[_Graph] = []

    @property
    def leader(self) -> _Graph:
        return self._leaders[-1]

    def spread(self, kinds: list[graph.Edges], is_known: np.ndarray) -> np.ndarray:
        """Every sample's position, from the labels of these."""
        node = self._nodes.of_sample
        known = np.full((node.max() + 1, self._labels.shape[1]), np.nan)
        known[node[is_known]] = self._labels[is_known]
        return spreading.spread(kinds, known)[node]

    def enter(self, whole: graph.Edges, blind: list[graph.Edges], by_time: graph.Edges) -> None:
        new = _Graph(whole=whole, blind=blind, by_time=by_time, of_folds=[], errors=[])
        for edges, fold in zip(blind, self._folds, strict=False):
            new.of_folds.append(self.spread([edges, by_time], fold.known))
            # A label that nothing leads to counts as a guess of the centre.
            guessed = np.nan_to_num(new.of_folds[-1][fold.held])
            new.errors.append(metrics.errors(guessed, self._labels[fold.held]))
            if self._leaders and new.error() > _HOPELESS * self.leader.error(len(new.errors)):
                return
        _log.debug("A graph misses held-out labels by %.3g survey radii.", new.error())
        if not self._leaders or self._beats_leader(new):
            self._leaders = [new]

    def _beats_leader(self, new: _Graph) -> bool:
        """One with fewer folds leaves fewer labels to calibrate on, so it must win clearly."""
        count = len(new.errors)
        if count == len(self.leader.errors):
            return new.error() < self.leader.error()
        truth = np.concatenate([self._labels[fold.held] for fold in self._folds[:count]])
        ours, theirs = (np.concatenate(one.errors[:count]) for one in (new, self.leader))
        return is_clearly_less(ours, theirs, truth)

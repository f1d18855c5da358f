"""Locating held-out samples among the other surveyed points."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from csi_jax.methods.base import Encoder
from csi_jax.methods.readout import Readout
from csi_jax.metrics import errors
from csi_jax.model import conformal, ood, regression
from csi_jax.model.index import Index, Samples
from csi_jax.model.model import Model
from csi_jax.model.search import Neighbours, search
from csi_jax.neighbours import weighted_mean
from csi_jax.runtime import devices, threads
from csi_jax.runtime.batching import ShardedMap, concatenate, in_batches, take
from csi_jax.runtime.compiler import jit

_ROWS = 128  # of queries at a time
_FAR = 1e3  # from every embedding, RSS and ToA
_ROUND, _SHORT = 64, 512  # points
Kernel = tuple[bool, float, float]  # `Readout.median`, a width and a ridge


class Outcome(NamedTuple):
    """A row for each query."""

    error: np.ndarray
    position: np.ndarray
    uncertainty: np.ndarray
    impairments: np.ndarray
    ood_features: np.ndarray
    excess: np.ndarray


@dataclasses.dataclass(frozen=True)
class Validation:
    """Each fold's index and queries, and the true positions of all the queries."""

    indexes: list[Index]  # from `equally_long`
    queries: list[Samples]
    truth: np.ndarray
    encoders: Sequence[Encoder] = ()  # which embedded them
    optimism: float = 1.0  # the factor by which choosing on these queries has lowered their errors
    _errors: dict[Any, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    def search(self, readout: Readout) -> list[Neighbours]:
        """Of each fold."""
        folds = zip(self.indexes, self.queries, strict=True)
        return [ShardedMap(search, readout, index)(queries, _ROWS) for index, queries in folds]

    def evaluate(
        self, readout: Readout, profiles: Sequence[ood.ProfileGaussian | None] = ()
    ) -> Outcome:
        """What a model with this read-out, and each fold's `profiles`, makes of every query."""
        given = zip(self.queries, self.search(readout), strict=True)
        parts = [
            ShardedMap(_estimate, readout, index, own)(queries, _ROWS)
            for index, own, queries in itertools.zip_longest(self.indexes, profiles, given)
        ]
        position, *features = jax.tree.map(lambda x: x.astype(float), concatenate(parts))
        return Outcome(errors(position, self.truth), position, *features)

    def errors(self, readout: Readout, kernels: Sequence[Kernel]) -> np.ndarray:
        """Each query's under each kernel, [kernels, q]. They are computed only once."""
        if readout.form != "kernel":
            return np.tile(self.evaluate(readout).error, (len(kernels), 1))
        key = readout.regressors, readout.rss_toa
        if settings := {own[1:] for own in kernels if (key, own) not in self._errors}:
            near, used = concatenate(self.search(readout)), np.s_[: readout.neighbours]
            given = near.distance[:, used], near.gram[:, used, used], near.positions[:, used]

            def add(setting: tuple[float, float]) -> None:
                found = in_batches(
                    functools.partial(jit(_kernel_estimates), *setting), given, _ROWS
                )
                for median, position in zip((False, True), found, strict=True):
                    self._errors[key, (median, *setting)] = errors(position, self.truth)

            threads.parallel_map(add, sorted(settings))
        return np.stack([self._errors[key, kernel] for kernel in kernels])


class Objective(NamedTuple):
    """A weighted sum of mean errors, over some of the queries that the validations share."""

    validations: list[Validation]
    weights: tuple[float, ...] = (1.0,)  # one for each; any more are ignored
    counted: np.ndarray | slice = slice(None)

    def best_kernel(self, readout: Readout, kernels: Sequence[Kernel]) -> tuple[float, Readout]:
        """The least cost, and its read-out. Other forms than "kernel" ignore the kernel."""
        pairs = zip(self.weights, self.validations, strict=False)
        costs = sum(
            w * one.errors(readout, kernels)[:, self.counted].mean(axis=1) for w, one in pairs
        )
        median, width, ridge = kernels[int(np.argmin(costs))]
        return float(np.min(costs)), readout.replace(median=median, width=width, ridge=ridge)


def outcome_of(model: Model, queries: Samples, truth: np.ndarray) -> Outcome:
    """What a finished model makes of some queries."""
    index = equally_long([model.index], model.readout.neighbours)
    return Validation(index, [queries], truth).evaluate(model.readout, [model.profiles])


def equally_long(indexes: list[Index], neighbours: int) -> list[Index]:
    """On the devices, padded with points that are never near, so that one program serves all.

    Short ones get a round length, which suits others too. A long one is searched quicker unpadded.
    """
    counts = [len(index.positions) for index in indexes]
    length, placed = max(counts), []
    if max(neighbours, conformal.NEIGHBOURS) <= min(counts) and length <= _SHORT:
        length += -length % _ROUND
    for index, count in zip(indexes, counts, strict=True):
        far = take(index, np.zeros(length - count, int))
        rss_toa = None if far.rss_toa is None else far.rss_toa + _FAR
        far = far.replace(embeddings=far.embeddings + _FAR, rss_toa=rss_toa)
        index, shards = devices.shard_rows(index.join(far))
        placed.append(index.replace(shards=shards))
    return placed


def _estimate(
    readout: Readout,
    index: Index,
    profiles: ood.ProfileGaussian | None,
    given: tuple[Samples, Neighbours],
) -> Any:
    queries, near = given
    position = regression.estimate_position(readout, queries.embeddings, near)
    uncertainty = conformal.uncertainty_features(near.distance, near.positions, position)
    features = ood.ood_features(readout, index, profiles, queries, near)
    return position, uncertainty, near.impairments, features, near.excess


def _kernel_estimates(width: Any, ridge: Any, given: tuple[Any, ...]) -> tuple[Any, Any]:
    """The mean and the median, which share their weights."""
    distance, gram, points = given
    weights = regression.local_linear_weights(distance, gram, width, ridge)
    return weighted_mean(points, weights), regression.geometric_median(points, weights)

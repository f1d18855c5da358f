"""The runs of a comparison: one for each kind of split, seed and fold."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.survey import splits

TEST_FRACTION = 0.1  # unless it is given


class Run(NamedTuple):
    """One training and one test."""

    split: str
    seed: int
    test_fraction: float
    fold: tuple[int, int] | None = None  # its number from 0, and their count
    name: str = ""  # of its folder, such as block/seed1_fold3; a single run has none


def runs_of(
    test_fraction: float,
    split: str | Sequence[str],
    seed: int,
    seeds: Sequence[int] | None,
    folds: int | None,
) -> list[Run]:
    """From the arguments of `compare`, unless one is wrong."""
    if test_fraction == 0:
        raise InputError("a comparison needs test samples: give a --test_fraction above 0")
    if folds is not None and not (isinstance(folds, numbers.Integral) and folds >= 2):
        raise InputError(f"folds must be a whole number from 2, not {folds!r}")
    if folds is not None and test_fraction != TEST_FRACTION:
        raise InputError("give either folds or a test_fraction: folds test every sample once")
    kinds = dict.fromkeys(split.split(",") if isinstance(split, str) else split)
    for kind in kinds or [""]:
        splits.require_kind(kind)
    parts = [(at, int(folds)) for at in range(folds)] if folds else [None]
    found, fraction = [], float(1 / folds if folds else test_fraction)
    for kind, own, fold in itertools.product(kinds, _seeds(seeds, seed), parts):
        words = [f"seed{own}"] * (seeds is not None) + ([f"fold{fold[0]}"] if fold else [])
        name = "/".join(filter(None, [kind * (len(kinds) > 1), "_".join(words)]))
        found.append(Run(kind, int(own), fraction, fold, name))
    return found


def configs_of(runs: list[Run]) -> dict[str, dict[str, Any]]:
    """What the folders above those runs record, by their names, outermost first."""
    first, kinds = runs[0], {run.split: run.split for run in runs}
    folders = {"": "several"} | kinds if len(kinds) > 1 else {"": first.split}
    is_repeated = "seed" in first.name  # then more seeds may be added later
    config: dict[str, Any] = {"command": "compare", "folds": first.fold and first.fold[1]}
    config |= {"repeated": is_repeated, "test_fraction": first.test_fraction}
    config |= {} if is_repeated else {"seed": first.seed}
    taken = [run.name for run in runs]
    return {name: config | {"split": kind} for name, kind in folders.items() if name not in taken}


def _seeds(seeds: Sequence[int] | None, seed: int) -> Sequence[int]:
    if seeds is None:
        return [seed]
    if seed != 0:
        raise InputError("give either a seed or seeds")
    are_whole = np.ndim(seeds) == 1 and all(isinstance(one, numbers.Integral) for one in seeds)
    if not (
        are_whole and len(set(seeds)) == len(seeds) > 0 and 0 <= min(seeds) <= max(seeds) < 2**31
    ):
        raise InputError(
            f"seeds must be different whole numbers from 0, such as 0,1,2, not {seeds}"
        )
    return seeds

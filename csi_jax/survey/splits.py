"""Which samples are held out. No position is ever on both sides of a random or block split."""

from collections.abc import Iterator

import numpy as np

from csi_jax.errors import InputError

SPLITS = ("random", "block", "group", "time")
_BLOCK_HALVINGS = 6
_FEWEST_IN_BLOCK = 4


def require_kind(split: object) -> None:
    """Refuse what is no kind of split."""
    if split not in SPLITS:
        raise InputError(f"the split must be one of {', '.join(SPLITS)}, not {split!r}")


def held_out(
    position: np.ndarray,
    group: np.ndarray | None,
    fraction: float,
    seed: int,
    split: str,
    fold: tuple[int, int] | None = None,
) -> np.ndarray:
    """A mask [n] of about `fraction` of the samples, made of whole positions, blocks or groups.

    With a `fold`'s number and their count, it is that fold. The groups of a time split are its
    stretches, and -1 for a sample that is in none.
    """
    require_kind(split)
    if not 0 <= fraction < 1:
        raise InputError(f"test_fraction must be at least 0 and below 1, not {fraction}")
    mask = np.zeros(len(position), bool)
    if fraction == 0:
        return mask
    known = np.isfinite(position[:, :2]).all(axis=1)
    if split == "time":
        assert group is not None
        known &= group >= 0
    unit = units(position[known], None if group is None else group[known], split)
    sizes = np.bincount(unit)
    what = {"group": "groups", "time": "times"}.get(split, "positions")
    if len(sizes) < 2:
        raise InputError(f"a {split} split needs two or more {what}; the survey has {len(sizes)}")
    order = np.random.default_rng(seed).permutation(len(sizes))
    if fold is None:
        totals = np.cumsum(sizes[order])[:-1]  # the last unit always stays for training
        taken = order[: np.abs(totals - fraction * len(unit)).argmin() + 1]
    elif fold[1] <= len(sizes):
        taken = _dealt(order[np.argsort(-sizes[order], kind="stable")], *fold)
    else:
        what = {"block": "blocks", "time": "stretches"}.get(split, what)
        raise InputError(f"a {split} split has {len(sizes)} {what}, too few for {fold[1]} folds")
    mask[known] = np.isin(unit, taken)
    return mask


def folds(units: np.ndarray, k: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Masks [n] to train on and to test on. Fold i tests the units i, i + k, and so on.

    A sample of unit -1 is always trained on. A fold that would test nothing is left out.
    """
    for at in range(k):
        if (test := (units >= 0) & (units % k == at)).any():
            yield ~test, test


def _dealt(largest_first: np.ndarray, fold: int, count: int) -> np.ndarray:
    """One fold's units. They go to the folds in turn, forth and back, which evens out the sizes."""
    turn = np.arange(len(largest_first)) % (2 * count)
    return largest_first[np.minimum(turn, 2 * count - 1 - turn) == fold]


def units(position: np.ndarray, group: np.ndarray | None, split: str) -> np.ndarray:
    """For each sample, the number of the position, block or group that it moves with."""
    if split in ("group", "time"):
        if group is None:
            raise InputError(
                "a group split needs groups: add an array `group`, give several files,"
                " or use --split=block"
            )
        return number(group)
    spot = number(position[:, :2])
    if split == "random" or len(spot) == 0:
        return spot
    first_at_spot = np.unique(spot, return_index=True)[1]
    return number(blocks(position[first_at_spot, :2], _BLOCK_HALVINGS)[spot])


def number(values: np.ndarray) -> np.ndarray:
    """Equal rows get equal numbers, counted from 0 in order of first appearance."""
    axis = 0 if values.ndim > 1 else None
    _, first, inverse = np.unique(values, axis=axis, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def mates(spot: np.ndarray) -> np.ndarray:
    """For each sample, the row of a random other with the same number; its own if it is alone."""
    shuffled = np.random.default_rng(0).permutation(len(spot))
    order = shuffled[np.argsort(spot[shuffled], kind="stable")]
    sizes = np.bincount(spot)
    start, size = (np.cumsum(sizes) - sizes)[spot[order]], sizes[spot[order]]
    mate = np.empty(len(spot), int)
    mate[order] = order[start + (np.arange(len(spot)) - start + 1) % size]
    return mate


def blocks(spots: np.ndarray, most_halvings: int) -> np.ndarray:
    """Compact blocks of equal count, from halving each along its longer side."""
    parts = [np.arange(len(spots))]
    for _ in range(int(np.clip(np.log2(len(spots) / _FEWEST_IN_BLOCK), 1, most_halvings))):
        halves = []
        for rows in parts:
            width, height = np.ptp(spots[rows], axis=0)
            along = spots[rows, int(height > 1.001 * width)]  # rounding never decides a square
            halves += np.array_split(rows[np.argsort(along, kind="stable")], 2)
        parts = halves
    block = np.empty(len(spots), int)
    for label, rows in enumerate(parts):
        block[rows] = label
    return block


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many, evenly spread."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // max(most, 1)]

"""The extent and the floor of a site, found so that wild labels do not move them."""

from typing import NamedTuple

import numpy as np

FEWEST_POSITIONS = 5
_CORE = 0.7  # the share of the positions that is surely in the site
_FAR = 2.5
_FLAT = 0.3  # the spread of a height in x or y, over that of z


class Site(NamedTuple):
    """Each label's distance [n] from the median of the distinct ones, and the site's radius."""

    distance: np.ndarray
    radius: float

    @property
    def far(self) -> np.ndarray:
        """The rows beyond it."""
        return np.flatnonzero(np.isfinite(self.distance) & (self.distance > self.radius))


def site_of(position: np.ndarray, beside: np.ndarray | None = None) -> Site:
    """The radius is the last distance, from the 70th percentile on, before one 2.5 times as large.

    A position counts by its samples, but no more than is usual, as a placeholder may have many. If
    the site's positions are known, they are given `beside`, and all lie within the radius.
    """
    spots, counts = np.unique(
        position[np.isfinite(position).all(axis=1)], axis=0, return_counts=True
    )
    if len(spots) + (0 if beside is None else len(beside)) < FEWEST_POSITIONS or not len(spots):
        return Site(np.zeros(len(position)), np.inf)
    core = spots.repeat(counts.clip(max=int(np.quantile(counts, 0.75))), axis=0)
    core, share = (core, _CORE) if beside is None else (beside, 1.0)
    with np.errstate(over="ignore"):
        centre = np.median(core, axis=0)
        own, usual = (np.linalg.norm(part - centre, axis=1) for part in (position, core))
    least = np.quantile(usual, share, method="lower")
    ordered = np.unique(np.r_[least, own[own > least]])
    ends = np.flatnonzero(ordered[1:] > _FAR * ordered[:-1])
    return Site(own, ordered[ends[0]] if len(ends) and least > 0 else np.inf)


def height_axis(position: np.ndarray) -> int:
    """Of positions [n, 3]: z, unless y or x spreads far less, as in motion capture and in games.

    An axis's spread is from the 5th to the 95th percentile of the distinct positions.
    """
    spots = np.unique(position[np.isfinite(position).all(axis=1)], axis=0)
    if len(spots) == 0:
        return 2
    low, high = np.quantile(spots, [0.05, 0.95], axis=0, method="nearest") / 2  # cannot overflow
    x, y, z = high - low
    return 2 if min(x, y) >= _FLAT * z else int(y <= x)


def floor_first(position: np.ndarray) -> np.ndarray:
    """Positions [n, 2 or 3] with the two axes that span the floor first, and any height last."""
    if position.shape[1] == 2:
        return position
    height = height_axis(position)
    return position[:, [*(axis for axis in range(3) if axis != height), height]]

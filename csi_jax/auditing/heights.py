"""Whether a survey spans a third axis: floors, storeys, a volume, or a height that is not z."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csi_jax.auditing.finding import Finding
from csi_jax.survey import sites, splits
from csi_jax.survey.survey import Survey, positions_of

_FEWEST_POSITIONS, _MOST_POSITIONS = 8, 20_000
_SCATTERED = 128  # positions; among so few, a walk's neighbours are from other passes
_STOREY, _LEAST_SHARE = 1.8, 0.05  # metres of heights with few positions; of those on each side
_STAIRS = 0.5  # the most positions between two storeys, over those of the smaller one
_STACKED = 0.25  # of the smaller storey lies over or under the other
_VOLUME = 0.15  # the height between neighbours, over the horizontal rms radius
_WIDE, _UNTOLD = 0.3, 0.25  # metres that a floor's z spreads; and its share between neighbours


class _Span(NamedTuple):
    """How the positions span z."""

    cause: str
    is_sure: bool = True
    flat: str = "--dimensions=2"  # the flag that leaves out the height


def dimensions_of(survey: Survey) -> int:
    """3 if it is sure that the survey spans z, or else 2."""
    return 3 if (span := _span(survey)) and span.is_sure else 2


def findings(survey: Survey, dimensions: int | None) -> Iterator[Finding]:
    """For a model of so many dimensions, or of as many as the survey spans."""
    if dimensions == 3 or (span := _span(survey)) is None:
        return
    if dimensions is None and span.is_sure:
        is_known = np.isfinite(positions_of(survey, 3))
        lacking = (is_known[:, :2].all(axis=1) & ~is_known[:, 2]).sum()
        lost = f"; {lacking} samples without z count as unlabelled" if lacking else ""
        yield Finding(f"{span.cause}, so z is kept{lost}. Give {span.flat} to drop the height.")
    else:
        yield Finding(f"{span.cause}, but z is dropped: give --dimensions=3 to keep it.")


def _span(survey: Survey) -> _Span | None:
    """Heights on one surface span nothing, and nor do those that most labels lack.

    With s the mean |Δz| between horizontal neighbours and r the rms radius in x and y, a volume has
    s > 0.15 r. A z along the floor spreads over 0.3 m, and s > σ(z) / 4 or σ(z) > r.
    """
    if survey.position is None or survey.position.shape[1] < 3:
        return None
    is_known = np.isfinite(survey.position)
    position = survey.position[is_known.all(axis=1)]
    if 2 * len(position) <= is_known[:, :2].all(axis=1).sum():
        return None
    if survey.provenance.z_is_floor:
        floors = len(np.unique(position[:, 2].round()))
        cause = f"The positions lie on {floors} floors, whose numbers stand for metres in z"
        return _Span(cause) if floors > 1 else None
    site = sites.site_of(position)
    spots = np.unique(position[site.distance <= site.radius], axis=0)
    if len(spots) < _FEWEST_POSITIONS:
        return None
    spots = splits.thinned(np.random.default_rng(0).permutation(spots), _MOST_POSITIONS)
    low, high = np.quantile(spots[:, 2], [_LEAST_SHARE, 1 - _LEAST_SHARE], method="nearest")
    z, reach = spots[:, 2].clip(low, high), f"from z = {low:.3g} to {high:.3g} m"
    is_gnss = survey.crs is not None  # whose heights wander by metres, and differ between passes
    step = abs(z[:_SCATTERED] - z[_neighbours(spots[:_SCATTERED, :2])]).mean()
    radius = np.hypot(*spots[:, :2].std(axis=0))
    is_steep = z.std() > _WIDE and (step > _UNTOLD * z.std() or z.std() > radius)
    if not is_gnss and is_steep and (height := sites.height_axis(spots)) != 2:
        cause = f"{'xy'[height]} seems to be the height, while z spans the floor"
        return _Span(cause, flat=f"--position_key={'yx'[height]},z")
    if _has_storeys(spots):
        return _Span(f"The positions lie on storeys above each other, {reach}", not is_gnss)
    if not is_gnss and step > _VOLUME * radius:
        return _Span(f"The positions fill a volume, {reach}")
    return None


def _has_storeys(spots: np.ndarray) -> bool:
    """Whether 1.8 m of heights hold few positions, and those above and below them are stacked.

    A position is stacked if the other side is horizontally within 1.8 m of it, or nearest to it.
    """
    spots = spots[np.argsort(spots[:, 2], kind="stable")]
    z = spots[:, 2]
    end, start = np.searchsorted(z, z, side="right"), np.searchsorted(z, z + _STOREY, side="right")
    smaller = np.minimum(end, len(z) - start)
    between = np.where(smaller > _LEAST_SHARE * len(z), (start - end) / smaller.clip(1), np.inf)
    if between[at := between.argmin()] > _STAIRS:
        return False
    own, other = sorted((spots[: end[at], :2], spots[start[at] :, :2]), key=len)
    beside = KDTree(own).query(own, k=[2])[0][:, 0]
    return bool((KDTree(other).query(own)[0] <= np.maximum(beside, _STOREY)).mean() > _STACKED)


def _neighbours(points: np.ndarray) -> np.ndarray:
    """The row of each point's nearest other."""
    two = KDTree(points).query(points, k=2)[1]
    return np.where(two[:, 0] == np.arange(len(points)), two[:, 1], two[:, 0])

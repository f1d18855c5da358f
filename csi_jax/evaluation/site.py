"""A survey's days or groups, and where it has gaps."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from csi_jax.survey import splits
from csi_jax.survey.survey import Survey

_UNIX_RANGE, _DAY = (1e9, 4e9), 86_400
_GRID, _SUGGESTED = 160, 5
_GAP = 1.5  # times the usual distance from a surveyed position to its fourth nearest


class Periods(NamedTuple):
    """Each sample's day, or else its file or its group."""

    noun: str
    names: np.ndarray


class Gaps(NamedTuple):
    """The distance [y, x] to the nearest surveyed position, NaN outside the survey's outline."""

    x: np.ndarray
    y: np.ndarray
    distance: np.ndarray
    suggested: np.ndarray  # [k, 3]: x, y and the distance, of the best positions to add


def periods_of(survey: Survey) -> Periods | None:
    """Days in UTC, if the times are dates and there are several. None if all samples are alike."""
    time = survey.time
    if time is not None and len(time) and ((time > _UNIX_RANGE[0]) & (time < _UNIX_RANGE[1])).all():
        days = (time // _DAY).astype("i8").astype("datetime64[D]")
        if days.min() < days.max():
            return Periods("day", days)
    return groups_of(survey)


def groups_of(survey: Survey) -> Periods | None:
    """By their files' names, where each file is a group."""
    group, files, file = survey.group, survey.provenance.files, survey.provenance.file
    if group is None or (group == group[:1]).all():
        return None
    if file is not None and group.dtype.kind in "iu" and np.array_equal(group, file):
        return Periods("file", np.array(files, object)[file])
    return Periods("group", group)


def gaps(surveyed: np.ndarray) -> Gaps | None:
    """Within the convex hull of the positions [n, 2]; None if they are fewer than three.

    Each suggestion is the farthest place from the survey and from those before it, as long as that
    is 1.5 times the usual distance between surveyed positions.
    """
    spots = np.unique(surveyed[np.isfinite(surveyed).all(axis=1)], axis=0)
    if len(spots) < 3:
        return None
    tree, centre, size = KDTree(spots), spots.mean(axis=0), np.ptp(spots, axis=0).max()
    spacing = np.median(tree.query(splits.thinned(spots, 4096), k=[min(5, len(spots))])[0])
    corners = size / _GRID * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])  # a line has no hull
    outline = (spots[:, None] - centre + corners).reshape(-1, 2)
    x, y = np.linspace(outline.min(axis=0), outline.max(axis=0), _GRID).T
    grid, faces = np.stack(np.meshgrid(x, y), axis=-1), ConvexHull(outline).equations
    is_inside = (grid @ faces[:, :2].T + faces[:, 2] <= 1e-9 * size).all(axis=2)
    distance = np.where(is_inside, tree.query(grid + centre)[0], np.nan)
    left = distance
    suggested: list[list[float]] = []
    while len(suggested) < _SUGGESTED and np.nanmax(left) > _GAP * spacing:
        best = grid.reshape(-1, 2)[np.nanargmax(left)]
        suggested.append([*(best + centre), np.nanmax(left)])
        left = np.minimum(left, np.linalg.norm(grid - best, axis=2))
    return Gaps(x + centre[0], y + centre[1], distance, np.reshape(suggested, (-1, 3)))

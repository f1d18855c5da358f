"""Which samples were taken at the same place, and which are near-copies of each other."""

import numpy as np
import scipy

from csi_jax.survey import lazy, sites, splits

_FEWEST_SPOTS = 4
_MOST_JITTER = 0.12  # a cluster's radius, over the usual distance to the next cluster
_LEVEL = 0.5  # metres or floors; heights that differ by more are no jitter
_PAIRS = 128  # of samples whose CSI is compared
_COPY_REACH = 0.01  # of the survey's radius
# Differences between amplitudes, over those between random pairs:
_COPY, _SAME = 0.6, 0.3
_FOLLOWS = 0.85  # the nearest sample's difference, over that of any other in the cluster


def without_jitter(position: np.ndarray, csi: lazy.Csi) -> np.ndarray:
    """Positions [n, d] with those that differ only by jitter replaced by their mean.

    Jitter makes tight clusters on the floor, far apart. Small sites far apart do so too, but there
    the CSI changes with the coordinates. Positions above each other stay apart.
    """
    upright = sites.floor_first(position)
    spot = floor_spots(upright, csi)
    if spot is not None and position.shape[1] == 3:
        spot[spot >= 0] = _by_level(upright[spot >= 0], spot[spot >= 0])
    return merged(position, spot)


def floor_spots(position: np.ndarray, csi: lazy.Csi) -> np.ndarray | None:
    """Each sample's cluster [n] in the first two axes, or -1; None if there is no jitter."""
    rows = np.flatnonzero(np.isfinite(position).all(axis=1))
    points, point_of = np.unique(position[rows, :2], axis=0, return_inverse=True)
    cluster = _tight_clusters(points)
    if cluster is None or _csi_follows(csi, rows, position[rows, :2], cluster[point_of]):
        return None
    spot = np.full(len(position), -1)
    spot[rows] = cluster[point_of]
    return spot


def merged(position: np.ndarray, spot: np.ndarray | None) -> np.ndarray:
    """Each position replaced by the mean of its spot, if it has one."""
    if spot is None:
        return position
    rows, position = np.flatnonzero(spot >= 0), position.copy()
    position[rows] = _means(position[rows], spot[rows])[spot[rows]]
    return position


def has_near_copies(
    csi: lazy.Csi, position: np.ndarray, others_csi: lazy.Csi, others_position: np.ndarray
) -> bool:
    """Whether most samples have a near-copy among the others, in both place and CSI."""
    rows, others = (np.flatnonzero(np.isfinite(p).all(axis=1)) for p in (position, others_position))
    if len(rows) == 0 or len(others) < 2:
        return False
    rng = np.random.default_rng(0)
    rows, places = rng.permutation(rows)[:_PAIRS], others_position[others]
    gap, closest = scipy.spatial.KDTree(places).query(position[rows], k=2)
    radius = np.sqrt(places.var(axis=0).sum())
    if np.median(gap[:, 0]) > _COPY_REACH * radius:
        return False
    own = _amplitudes(csi, rows)
    nearest = np.minimum(*(_difference(own, others_csi, others[at]) for at in closest.T))
    unrelated = _difference(own, others_csi, rng.choice(others, len(rows)))
    return bool(np.median(nearest) < _COPY * np.median(unrelated))


def _tight_clusters(points: np.ndarray) -> np.ndarray | None:
    """Each distinct point's cluster, if they fall into many, far smaller than their gaps."""
    if len(points) < 2 * _FEWEST_SPOTS:
        return None
    some = points[:: max(len(points) // 4096, 1)]
    reach = 2 * np.median(scipy.spatial.KDTree(points).query(some, k=[2])[0])
    cluster = _connected(points, reach)
    while cluster.max() + 1 >= _FEWEST_SPOTS:
        wider = _connected(points, 2 * reach)
        is_settled = wider.max() >= 0.9 * cluster.max()
        if is_settled and _are_tight(points, cluster):
            return wider if _are_tight(points, wider) else cluster  # with its outliers
        cluster, reach = wider, 2 * reach
    return None


def _are_tight(points: np.ndarray, cluster: np.ndarray) -> bool:
    centres, sizes = _means(points, cluster), np.bincount(cluster)
    squares = ((points - centres[cluster]) ** 2).sum(axis=1)
    radius = np.sqrt(np.bincount(cluster, squares) / sizes)
    gap = np.median(scipy.spatial.KDTree(centres).query(centres, k=[2])[0])
    most_are_merged = len(centres) <= 0.75 * len(points)
    typical = np.median(radius[sizes > 1]) if most_are_merged else np.inf
    return bool(typical <= _MOST_JITTER * gap and radius.max() <= 2 * _MOST_JITTER * gap)


def _by_level(position: np.ndarray, spot: np.ndarray) -> np.ndarray:
    """The floor's clusters, cut at each gap in their heights that is wider than jitter.

    A piece that is still too tall for jitter, as on a climb, falls into its distinct positions.
    """
    centres = _means(position[:, :2], spot)
    gap = np.median(scipy.spatial.KDTree(centres).query(centres, k=[2])[0])
    reach, height = min(2 * _MOST_JITTER * gap, _LEVEL), position[:, 2]
    order, level = np.lexsort((height, spot)), np.empty_like(spot)
    is_cut = (np.diff(spot[order]) > 0) | (np.diff(height[order]) > reach)
    level[order] = np.r_[0, np.cumsum(is_cut)]
    squares = (height[:, None] - _means(height[:, None], level)[level]) ** 2
    is_tall = _means(squares, level)[level] > reach**2
    return splits.number(np.c_[level, position * is_tall])


def _connected(points: np.ndarray, reach: float) -> np.ndarray:
    """Clusters of touching cells on a grid, so that the cost does not grow with their density."""
    cell = np.floor((points - points.min(axis=0)) / reach)
    cells, cell_of = np.unique(cell[:, 0] + 1j * cell[:, 1], return_inverse=True)
    pairs = scipy.spatial.KDTree(np.c_[cells.real, cells.imag]).query_pairs(
        1.5, output_type="ndarray"
    )
    graph = scipy.sparse.coo_array(
        (np.ones(len(pairs)), tuple(pairs.T)), shape=(len(cells), len(cells))
    )
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1][cell_of]


def _csi_follows(csi: lazy.Csi, rows: np.ndarray, position: np.ndarray, spot: np.ndarray) -> bool:
    """Whether the CSI within the clusters differs much, and least between the closest samples."""
    rng = np.random.default_rng(0)
    picked = rng.permutation(np.flatnonzero(np.bincount(spot)[spot] > 1))[:_PAIRS]
    two = scipy.spatial.KDTree(position).query(position[picked], k=2)[1]
    closest = np.where(two[:, 0] == picked, two[:, 1], two[:, 0])
    own = _amplitudes(csi, rows[picked])
    near, within, between = (
        np.mean(_difference(own, csi, rows[others]))
        for others in (closest, splits.mates(spot)[picked], rng.permutation(picked))
    )
    return bool(near < _FOLLOWS * within and within > _SAME * between)


def _amplitudes(csi: lazy.Csi, rows: np.ndarray) -> np.ndarray:
    """As unit vectors, which neither phase, timing nor gain changes."""
    amplitude = abs(csi[rows]).reshape(len(rows), -1).astype(np.float64)
    amplitude[~np.isfinite(amplitude)] = 0
    return amplitude / (np.linalg.norm(amplitude, axis=1, keepdims=True) + 1e-300)


def _difference(amplitudes: np.ndarray, csi: lazy.Csi, rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(amplitudes - _amplitudes(csi, rows), axis=1)


def _means(values: np.ndarray, number: np.ndarray) -> np.ndarray:
    totals = np.stack([np.bincount(number, column) for column in values.T], axis=1)
    return totals / np.bincount(number)[:, None]

"""A channel chart: a model's points in the plane, by the distances between their embeddings.

An embedding says only what is near, so far distances are those of the shortest paths from
neighbour to neighbour, as in Isomap. They are taken to a few landmarks, so no n x n array is made.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from csi_jax.charting import scaling
from csi_jax.evaluation.table import HeldOutEmbeddings
from csi_jax.metrics import continuity, trustworthiness
from csi_jax.model.model import Model
from csi_jax.survey import splits

_MOST_POINTS = 4000
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS, _LEAST_SHARED = 6, 22, 0.35
_LANDMARKS = 200
_STEPS = 80
_SCORED_SHARE = 0.05  # of the points are each one's neighbours, as is usual in channel charting


class Quality(NamedTuple):
    """Whether neighbours in the chart are so on the ground, and the reverse."""

    trustworthiness: float
    continuity: float
    neighbours: int


class EmbeddingMap(NamedTuple):
    """Points [n, 2], and the positions that they stand for."""

    points: np.ndarray
    position: np.ndarray
    tested: np.ndarray  # the points [m, 2] of test samples
    quality: Quality | None  # of those, if there are enough


def of(fitted: Model, test: HeldOutEmbeddings | None) -> EmbeddingMap:
    """The chart of a model's points, or of a few thousand of them.

    A test sample goes to the median of the points of its three nearest embeddings.
    """
    index, size = fitted.index, fitted.readout.size
    rows = np.arange(len(index.positions))
    first = len(rows) - len(fitted.surveyed)  # pseudo-labelled points come before it
    measured = splits.thinned(rows[first:], _MOST_POINTS)
    rows = np.r_[measured, splits.thinned(rows[:first], _MOST_POINTS - len(measured))]
    z = index.embeddings[rows, :size]
    projection = np.eye(z.shape[1]) if fitted.projection is None else fitted.projection
    z = z @ projection
    points, position = laid_out(z), index.positions[rows, :2].astype(np.float64)
    points = points @ orthogonal_procrustes(points, position - position.mean(axis=0))[0]
    tested, quality = np.zeros((0, 2)), None
    if test is not None and len(test.position):
        nearest = KDTree(z).query(test.embeddings @ projection, k=[*range(1, min(len(z), 3) + 1)])[
            1
        ]
        tested, ground = np.median(points[nearest], axis=1), test.position[:, :2]
        if k := int(_SCORED_SHARE * len(tested)):
            quality = Quality(trustworthiness(ground, tested, k), continuity(ground, tested, k), k)
    return EmbeddingMap(points, position + fitted.origin[:2], tested, quality)


def laid_out(vectors: np.ndarray) -> np.ndarray:
    """Centred points [n, 2] whose distances are like those along the vectors' manifold."""
    distinct, inverse = np.unique(vectors, axis=0, return_inverse=True)
    if len(distinct) < 3:
        return np.c_[inverse - inverse.mean(), np.zeros(len(inverse))]
    landmarks = np.random.default_rng(0).permutation(len(distinct))[:_LANDMARKS]
    far = dijkstra(_neighbourhood(distinct), directed=False, indices=landmarks).T
    start, weight = scaling.classical(far, landmarks), 1 / (far + 0.02 * far.mean()) ** 2
    points = scaling.majorised(start, far, landmarks, weight, _STEPS)[inverse]
    return points - points.mean(axis=0)


def _neighbourhood(vectors: np.ndarray) -> csr_array:
    """A connected graph of neighbours.

    One edge between look-alike streets would fold the chart, so its ends must share neighbours.
    """
    count = len(vectors)
    k = min(max(count // 8, _FEWEST_NEIGHBOURS), _MOST_NEIGHBOURS, count)
    length, near = KDTree(vectors).query(vectors, k=k)
    first, second, length = np.arange(count).repeat(k), near.ravel(), length.ravel() + 1e-9
    is_near = coo_array((np.ones(len(first)), (first, second)), shape=(count, count)).tocsr()
    is_sure = is_near[first].multiply(is_near[second]).sum(axis=1) >= _LEAST_SHARED * k
    edges = np.c_[first, second, length][is_sure]
    while True:
        ends = tuple(edges[:, :2].T.astype(int))
        graph = coo_array((edges[:, 2], ends), shape=(count, count)).tocsr()
        parts, part = connected_components(graph, directed=False)
        if parts == 1:
            return graph
        largest = np.bincount(part).argmax()
        bridges = [_bridge(vectors, part == own) for own in range(parts) if own != largest]
        edges = np.r_[edges, bridges]


def _bridge(vectors: np.ndarray, is_inside: np.ndarray) -> tuple[int, int, float]:
    """The shortest edge out of a part of the graph."""
    inside, outside = splits.thinned(np.flatnonzero(is_inside), 256), np.flatnonzero(~is_inside)
    length = cdist(vectors[inside], vectors[outside])
    start, end = np.unravel_index(length.argmin(), length.shape)
    return int(inside[start]), int(outside[end]), length[start, end]

import re

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from csi_jax.neighbours import knn_estimate, nearest


def test_exact_matches_share_the_weight():
    found = knn_estimate(
        np.array([[1, 0]]),
        np.array([[1, 0], [1, 0], [0, 1]]),
        np.array([[0, 0], [2, 0], [50, 50]]),
        3,
    )
    np.testing.assert_array_equal(found, [[1, 0]])


@pytest.mark.parametrize("chunk_size", [1, 2, 128])
def test_ties_go_to_the_lowest_index(chunk_size):
    given = np.tile([1, 0], (3, 1)), np.array([[0, 1], [0, -1]]), np.array([[0, 0], [10, 0]])
    np.testing.assert_array_equal(knn_estimate(*given, 1, chunk_size=chunk_size), [[0, 0]] * 3)
    np.testing.assert_array_equal(knn_estimate(*given, 2, chunk_size=chunk_size), [[5, 0]] * 3)


@pytest.mark.parametrize("others", [0, 3000])
def test_near_points_far_from_the_origin_are_told_apart(others):
    crowd = np.stack([4097 + np.arange(others) / 4, np.zeros(others)], axis=1) * [[1, 1]]
    crowd[::2] *= -1
    points = np.concatenate([[[4096.5, 0], [4096.25, 0]], crowd])
    distance, index = nearest(np.array([[4096, 0]]), points, 1)
    assert (distance.item(), index.item()) == (0.25, 1)


@pytest.mark.parametrize("kind", ["scattered", "grid", "clustered"])
def test_matches_a_float64_search(kind):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(5300, 8)).astype("f")
    points = {"grid": points.round(), "clustered": np.sign(points) * 999 + points}.get(kind, points)
    queries, points = points[:300], points[300:]
    exact = cdist(queries, points)
    distance, index = nearest(queries, points, 4)
    np.testing.assert_array_equal(index, np.argsort(exact, axis=1, kind="stable")[:, :4])
    np.testing.assert_allclose(distance, np.sort(exact)[:, :4], rtol=1e-5)


def test_a_query_with_ties_among_ordinary_ones_is_exact_as_they_are():
    points = np.random.default_rng(0).choice(np.float32([-1, 1]), (3000, 64))
    queries = np.r_[points[:3] * 0.9, np.zeros((1, 64), "f"), points[3:6] * 0.9]
    distance, index = nearest(queries, points, 1)
    assert index[:, 0].tolist() == [0, 1, 2, 0, 3, 4, 5]
    np.testing.assert_allclose(distance[:, 0], [0.8] * 3 + [8] + [0.8] * 3, rtol=1e-5)


def test_no_row_is_sorted_in_full():
    text = nearest.lower(np.ones((8, 32), "f"), np.ones((20_000, 32), "f"), 4).compile().as_text()
    assert not re.search(r"= \(f32\[.* sort\(", text)


def test_fewer_points_than_neighbours_are_refused():
    with pytest.raises(ValueError, match="4 nearest of 3"):
        nearest(np.ones((1, 2)), np.ones((3, 2)), 4)


@pytest.mark.parametrize("masks", [False, True])
@pytest.mark.parametrize("count", [20, 3000])
def test_weighted_search_matches_float64(count, masks):
    rng = np.random.default_rng(0)
    queries, references = (rng.normal(size=(n, 6)).astype("f") for n in (150, count))
    weights = rng.choice([0, 0.3, 3], queries.shape).astype("f") + np.float32([1, 1, 0, 0, 0, 0])
    mask = rng.random(count) < 0.5 if masks else None
    distance, rows = nearest(queries, references, 4, weights=weights, mask=mask)
    square = (weights[:, None] * (queries[:, None].astype(float) - references) ** 2).sum(axis=2)
    square = np.where(mask, square, np.inf) if masks else square
    np.testing.assert_array_equal(rows, square.argsort(axis=1)[:, :4])
    np.testing.assert_allclose(distance**2, np.sort(square, axis=1)[:, :4], rtol=1e-4)

import numpy as np
import pytest
from scipy.spatial import procrustes

import csi_jax
from csi_jax.evaluation.report import chart
from csi_jax.evaluation.results import table_of
from tests import surveys


def test_streets_can_be_seen_in_an_embedding_that_knows_only_what_is_near():
    rng = np.random.default_rng(0)
    along, across = rng.uniform(0, 4, 1500), rng.integers(5, size=1500) + rng.normal(0, 0.03, 1500)
    streets = np.where(np.arange(1500)[:, None] % 2, np.c_[along, across], np.c_[across, along])
    z = np.cos(streets @ rng.normal(0, 2.5, (2, 32)) + rng.uniform(0, 7, 32))
    principal = np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[0][:, :2]
    assert (
        procrustes(streets, chart.laid_out(z))[2] < 0.03 < 0.3 < procrustes(streets, principal)[2]
    )


@pytest.mark.parametrize("count", [1, 2, 3, 40])
def test_few_points_copies_and_islands_are_laid_out(count):
    z = np.random.default_rng(0).normal(size=(count, 4)) + 100 * (np.arange(count) % 2)[:, None]
    points = chart.laid_out(np.r_[z, z])
    assert np.isfinite(points).all()
    np.testing.assert_array_equal(points[:count], points[count:])


@pytest.mark.slow
def test_a_models_chart_follows_the_positions(trained):
    test = table_of(csi_jax.evaluate(trained("fast"), surveys.field(seed=1))).first.embedded
    found = chart.of(surveys.fitted(trained("fast")), test)
    assert min(found.quality[:2]) > 0.95
    assert np.corrcoef(found.points[:, 1], found.position[:, 1])[0, 1] > 0.9

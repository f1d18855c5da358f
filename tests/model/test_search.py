import jax
import numpy as np
import pytest

from csi_jax.methods.readout import RssToaWeights
from csi_jax.model import model as models
from csi_jax.model import search
from csi_jax.training.faults import with_noise
from tests import surveys


@pytest.mark.slow
def test_the_distance_is_that_of_the_manual(room_model):
    model = jax.tree.map(np.asarray, surveys.fitted(room_model))
    side = RssToaWeights(rss=0.7, toa=0.2, gate=np.inf, noise_rss=2.0)
    readout = model.readout.replace(rss_toa=side, regressors="embedding")
    csi = surveys.room(6, seed=1).csi
    csi[:, :3] = with_noise(csi[:, :3], 0, np.random.default_rng(0))
    queries = jax.jit(models.encode)(model, csi)[0]
    near = jax.jit(search.search)(readout, model.index, queries)

    own, index, rows = queries.statistics, model.index, np.asarray(near.rows)
    alpha = own.live**3 * (1 - own.noise)
    gaps = (index.embeddings[rows] - queries.embeddings[:, None])[..., : readout.size]
    embedding = 3 * (gaps.reshape(*rows.shape, 3, -1) ** 2).sum(axis=3)
    squares = (index.rss_toa[rows] - own.rss_toa[:, None]) ** 2
    rss = (0.7 * (1 + 2 * own.noise[:, None])) ** 2 * squares[..., 0]
    each = embedding + rss + 0.2**2 * squares[..., 1:].sum(axis=3)
    weighted = (alpha / alpha.mean(axis=1, keepdims=True))[:, None] * each
    assert own.noise[:, 0].min() > 0.3
    np.testing.assert_allclose(near.distance**2, weighted.mean(axis=2), rtol=1e-3)

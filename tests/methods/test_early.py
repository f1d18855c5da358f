import numpy as np

from csi_jax.methods.fast import early
from csi_jax.model import inference
from csi_jax.model.readout import Readout
from csi_jax.positioner.positioner import locator_of


def test_directions_are_strongest_first_partly_whitened_and_from_what_was_heard():
    hidden = np.random.default_rng(0).normal(size=(4000, 1, 3)) * [1, 16, 4] + 5
    heard = np.arange(4000)[:, None] >= 100
    hidden[:100] = 1e3
    values = early.values(hidden, heard, count=2)
    np.testing.assert_allclose(values["early_centre"], 5, atol=0.5)
    np.testing.assert_allclose(abs(values["early_basis"][0]), [[0, 0], [1, 0], [0, 2]], atol=0.08)


def test_repeats_become_one_point_unless_they_are_kept(trained, parts):
    samples, _ = locator_of(trained("fast")).sense(parts[1].csi[:6])
    position, size = np.repeat([[0.0, 0], [1, 1]], 3, axis=0), samples.embeddings.shape[1]
    for keeps, count in ((False, 2), (True, 6)):
        readout = Readout(form="mean", neighbours=2, size=size, keeps_repeats=keeps)
        assert len(inference.make_index(readout, samples, position).positions) == count

import jax
import numpy as np
import pytest

from csi_jax.baselines import similarity
from csi_jax.features import covariance_image
from csi_jax.losses import soft_supcon_loss, supcon_loss
from csi_jax.methods.fast import cir
from csi_jax.model.model import locate
from csi_jax.neighbours import knn_estimate
from tests import surveys

CSI = surveys.field(5).csi


def test_the_covariance_image_has_its_literal_value():
    feature = covariance_image(np.array([[1 + 1j, 2], [1j, 1 - 1j]]))
    np.testing.assert_allclose(feature, [[6, 3], [-1, 3]])


def test_feature_matches_float64():
    for h, image in zip(CSI.astype(complex), jax.jit(covariance_image)(CSI), strict=True):
        c = h @ h.conj().T
        expected = [[c[i, j].real if i <= j else c[i, j].imag for j in range(8)] for i in range(8)]
        np.testing.assert_allclose(image, expected, atol=1e-4)


def test_products_ask_for_the_highest_precision(trained):
    z, rows = np.ones((600, 4), "f"), np.zeros((2, 3), int)
    fitted = surveys.fitted(trained("fast"))
    for function in (
        lambda: covariance_image(CSI),
        lambda: knn_estimate(z[:3], z, z[:, :2]),
        lambda: jax.grad(supcon_loss)(z, rows[:, 0], rows, rows),
        lambda: soft_supcon_loss(z, z, 1.0),
        lambda: similarity("cmd", CSI, CSI) + similarity("svd", CSI, CSI),
        lambda: locate(jax.tree.map(jax.numpy.asarray, fitted), CSI),
    ):
        text = str(jax.make_jaxpr(function)())
        highest = text.count("precision=(Precision.HIGHEST, Precision.HIGHEST)")
        assert text.count("dot_general") == highest > 0


@pytest.mark.parametrize("delay", [3.0, 7.4, -20.25])
@pytest.mark.parametrize("is_noise_aware", [False, True])
def test_taps_do_not_depend_on_the_receivers_timing(delay, is_noise_aware):
    paths = np.exp(-2j * np.pi * np.outer([0, 5.5], np.arange(128)) / 128)
    csi = (np.array([[1, 0.5], [0.3j, 1]]) @ paths)[None]
    late = csi * np.exp(-2j * np.pi * delay * np.arange(128) / 128)
    first, second = (
        abs(cir.aligned_taps(h * cir.window(128), 16, cir.Arrival(0.1, is_noise_aware))[0])
        for h in (csi, late)
    )
    np.testing.assert_allclose(first, second, atol=0.05 * first.max())

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax, softmax

from csi_jax.losses import class_supcon_loss, soft_supcon_loss, supcon_loss

Z = jnp.array([[1, 0], [1, 0], [0.5, 0.5], [0, 1], [-1, 0], [0, -2]])
ONE = jnp.array([0]), jnp.array([[1, 2]]), jnp.array([[3, 4, 5]])
PAIR = jnp.array([0]), jnp.array([[1]]), jnp.array([[2]])
RANDOM = np.random.default_rng(0).normal(size=(12, 5))


def test_case_3_literal_loss_and_gradient():
    loss, gradient = jax.value_and_grad(supcon_loss)(Z, *ONE, temperature=1.5)
    assert loss == pytest.approx(2.535194, abs=1e-6)
    np.testing.assert_allclose(gradient[0], [-0.514607, -0.402130], atol=1e-6)


def test_the_papers_gradient_equation():
    anchor, positives, negatives = RANDOM[0], RANDOM[1:5], RANDOM[5:]
    x = softmax(RANDOM[1:] @ anchor / 1.5)
    expected = 4 / 1.5 * (-(1 / 4 - x[:4]) @ positives + x[4:] @ negatives)
    rows = np.array([0]), np.arange(1, 5)[None], np.arange(5, 12)[None]
    gradient = jax.grad(supcon_loss)(RANDOM, *rows)
    np.testing.assert_allclose(gradient[0], expected, atol=1e-5)
    assert (abs(gradient).sum(axis=1) > 0).all()


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_case_4_large_logits(dtype):
    z = jnp.array([[100, 0], [0, 100], [100, 0]], dtype)
    loss, gradient = jax.value_and_grad(supcon_loss)(z, *PAIR)
    assert loss.dtype == jnp.float32
    assert loss == pytest.approx(6666.667, rel=1e-6)
    assert jnp.isfinite(gradient).all()


@pytest.mark.parametrize("normalize", [False, True])
def test_case_5_zero_anchor(normalize):
    z = jnp.array([[0.0, 0], [1, 0], [0, 1]])
    loss, gradient = jax.value_and_grad(supcon_loss)(z, *PAIR, normalize=normalize)
    assert loss == pytest.approx(np.log(2))
    assert jnp.isfinite(gradient).all()


def test_case_6_masked_anchors():
    rows = [jnp.concatenate([part, part]) for part in ONE]
    mask = jnp.array([[True, True], [False, False]])
    assert supcon_loss(Z, *rows, positive_mask=mask) == pytest.approx(2.535194, abs=1e-6)
    loss, gradient = jax.value_and_grad(supcon_loss)(Z, *rows, positive_mask=mask & False)
    assert loss == 0
    assert not gradient.any()


def test_masked_negatives_are_padding_and_unmasked_bad_rows_are_nan():
    padded = jnp.array([[3, 4, 5, 99]])
    loss = supcon_loss(Z, *ONE[:2], padded, negative_mask=padded < 99)
    assert loss == pytest.approx(2.535194, abs=1e-6)
    assert jnp.isnan(supcon_loss(Z, *ONE[:2], padded))


def batch_reference(weights):
    z = RANDOM / np.linalg.norm(RANDOM, axis=1, keepdims=True)
    losses = []
    for row in range(len(z)):
        w = np.delete(weights[row], row)
        if w.any():
            losses.append(-w @ log_softmax(np.delete(z, row, 0) @ z[row] / 0.1) / w.sum())
    return np.mean(losses)


def test_class_loss_passes_over_a_lone_sample():
    labels = np.array([0, 0, 0, 1, 1, 2, 2, 2, 2, 3, 3, 4])
    expected = batch_reference(1.0 * (labels[:, None] == labels))
    assert class_supcon_loss(RANDOM, labels) == pytest.approx(expected, rel=1e-5)


def test_soft_loss_for_positions_and_angles():
    position = np.random.default_rng(1).uniform(0, 9, (12, 2))
    expected = batch_reference(np.exp(-np.linalg.norm(position[:, None] - position, axis=-1) / 2))
    assert soft_supcon_loss(RANDOM, position, 2.0) == pytest.approx(expected, rel=1e-5)
    angle = np.arange(12) * 30.0
    turned = soft_supcon_loss(RANDOM, (angle + 100) % 360, 20.0, period=360.0)
    assert turned == pytest.approx(
        float(soft_supcon_loss(RANDOM, angle, 20.0, period=360.0)), rel=1e-5
    )


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: supcon_loss(z, *ONE),
        lambda z: class_supcon_loss(z, jnp.arange(6) % 2),
        lambda z: soft_supcon_loss(z, jnp.arange(6.0), 1.0, mask=jnp.arange(6) < 5),
    ],
)
def test_under_jit_vmap_and_grad(loss):
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(jnp.stack([Z, Z[::-1]]))
    np.testing.assert_allclose(values, [loss(Z), loss(Z[::-1])], rtol=1e-5)
    np.testing.assert_allclose(gradients[0], jax.grad(loss)(Z), atol=1e-5)

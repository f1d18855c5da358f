import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.lib.stride_tricks import sliding_window_view

from csi_jax.encoders import PaperEncoder
from csi_jax.methods.paper import cpu

IMAGES = np.random.default_rng(0).normal(size=(20, 10, 10)).astype("f")


def test_shapes_and_initial_ranges_at_56_antennas():
    encoder = PaperEncoder(56, rngs=nnx.Rngs(0))
    shapes = {
        "conv1": (5, 5, 1, 8),
        "conv2": (3, 3, 8, 16),
        "conv3": (3, 3, 16, 16),
        "conv4": (3, 3, 16, 32),
        "hidden": (20000, 256),
        "output": (256, 32),
    }
    for name, shape in shapes.items():
        layer, bound = getattr(encoder, name), np.prod(shape[:-1]) ** -0.5
        kernel, bias = np.asarray(layer.kernel[...]), np.asarray(layer.bias[...])
        assert kernel.shape == shape
        assert 0.9 * bound < abs(kernel).max() <= bound * 1.000001
        assert 0.3 * bound < abs(bias).max() <= bound * 1.000001


def test_seven_antennas_are_the_fewest():
    encoder = nnx.eval_shape(lambda: PaperEncoder(7, rngs=nnx.Rngs(0)))
    assert encoder.hidden.in_features == 32
    with pytest.raises(ValueError, match="at least 7 antennas"):
        PaperEncoder(6, rngs=nnx.Rngs(0))


def test_training_pass_matches_float64():
    encoder = PaperEncoder(10, rngs=nnx.Rngs(0))

    def values(layer):
        return np.float64(layer.kernel[...]), np.float64(layer.bias[...])

    def conv(x, layer, stride, pad):
        kernel, bias = values(layer)
        x = np.pad(x, ((0, 0), (pad, pad), (pad, pad), (0, 0)))
        windows = sliding_window_view(x, kernel.shape[:2], (1, 2))[:, ::stride, ::stride]
        return np.einsum("nhwcij,ijco->nhwo", windows, kernel) + bias

    def norm(x):
        return (x - x.mean((0, 1, 2))) / np.sqrt(x.var((0, 1, 2)) + 1e-5)

    x = np.tanh(conv(np.float64(IMAGES[..., None]), encoder.conv1, 2, 1))
    x = np.tanh(norm(conv(x, encoder.conv2, 1, 1)))
    x = np.tanh(norm(conv(x, encoder.conv3, 1, 1)))
    x = np.tanh(conv(x, encoder.conv4, 1, 0)).reshape(20, -1)
    x = np.tanh(x @ values(encoder.hidden)[0] + values(encoder.hidden)[1])
    expected = x @ values(encoder.output)[0] + values(encoder.output)[1]
    found = nnx.jit(lambda model: model(IMAGES, train=True))(encoder)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-4), ("bfloat16", 0.15)])
@pytest.mark.slow
def test_the_cpu_pass_is_the_same_mathematics(dtype, tolerance, monkeypatch):
    monkeypatch.setattr(cpu, "_CONV_PIXELS", 64)  # several chunks
    rows, mask = np.random.default_rng(1).integers(0, 20, 45), jnp.arange(45) % 7 > 0

    def run(rearranged):
        encoder = PaperEncoder(10, dtype=dtype if rearranged else "float32", rngs=nnx.Rngs(0))
        graph, params, rest = nnx.split(encoder, nnx.Param, ...)

        def loss(params):
            model = nnx.merge(graph, params, rest, copy=True)
            if rearranged:
                z = cpu.encode(model, jnp.asarray(IMAGES), jnp.asarray(rows), mask)
            else:
                z = model(IMAGES[rows], train=True, mask=mask)
            return (jnp.sin(3 * z) * mask[:, None]).mean(), nnx.state(model, nnx.BatchStat)

        return jax.tree.leaves(jax.jit(jax.value_and_grad(loss, has_aux=True))(params))

    for ours, plain in zip(run(True), run(False), strict=True):
        np.testing.assert_allclose(ours, plain, atol=tolerance * (abs(plain).max() + 0.01))


def test_the_cpu_pass_is_used_for_the_encoder_as_it_stands(caplog):
    assert cpu.applies()
    assert caplog.messages == []


@pytest.mark.parametrize("edit", ["an activation", "a layer"])
def test_an_edited_encoder_is_trained_in_its_plain_form(edit, monkeypatch, caplog):
    init, call = PaperEncoder.__init__, PaperEncoder.__call__

    def with_dilation(self, *sizes, **options):
        init(self, *sizes, **options)
        self.conv3.kernel_dilation, self.conv3.padding = 2, 2

    if edit == "a layer":
        monkeypatch.setattr(PaperEncoder, "__init__", with_dilation)
    else:
        monkeypatch.setattr(PaperEncoder, "__call__", lambda *a, **k: jnp.tanh(call(*a, **k)))
    assert not cpu.applies()
    assert "the slower plain form is trained" in caplog.text

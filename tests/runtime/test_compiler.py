import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from csi_jax.runtime import compiler


def test_an_option_that_the_user_has_set_is_left_to_them(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    usual = compiler.cpu_options()
    assert usual.pop("xla_backend_optimization_level") == 1
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert compiler.cpu_options() == usual


def test_an_accelerator_gets_no_options(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert compiler.cpu_options() == {}


@pytest.mark.parametrize("rows", [32_768, 32_769, 40_001])
def test_a_product_and_a_reduction_are_right_for_many_rows(rows):
    """With jaxlib 0.10.2's own options they are wrong above 32,768 (jax issue 39103)."""
    rng = np.random.default_rng(0)
    x, matrix = rng.standard_normal((rows, 8), np.float32), rng.standard_normal((8, 8), np.float32)
    found = compiler.jit(jax.vmap(lambda row, by: jnp.sum(jnp.dot(row, by) * row), (0, None)))
    np.testing.assert_allclose(found(x, matrix), (x @ matrix * x).sum(axis=1), atol=1e-3)


def test_a_sum_over_a_large_sample_keeps_five_digits():
    x = np.random.default_rng(0).standard_normal((2, 56, 924), np.float32)
    found = compiler.jit(lambda x: (x**2).sum(axis=(1, 2)))(x)
    np.testing.assert_allclose(found, (x.astype(float) ** 2).sum(axis=(1, 2)), rtol=1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_dropped_only_when_the_maps_run_out(monkeypatch):
    cleared = []
    monkeypatch.setattr("jax.clear_caches", lambda: cleared.append(True))
    for share in (1.0, 0.0):
        monkeypatch.setattr(compiler, "_MOST_MAPS", share)
        compiler.free_memory_maps()
    assert cleared == [True]

"""A model that runs with NumPy and IREE's runtime alone."""

import dataclasses
import re

import jax
import numpy as np
import pytest

from csi_jax import InputError, Positioner
from csi_jax.model import iree_export
from csi_jax.model.model import Correction
from tests import surveys

pytest.importorskip("iree.compiler")
EXAMPLE = re.search(r"```py\n(.*?)```", (surveys.ROOT / "docs/live.md").read_text(), re.DOTALL)[1]
WITHOUT_JAX = (
    'import sys; sys.modules.update(dict.fromkeys(["csi_jax", "jax", "jaxlib", "flax"]))\n'
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fast", "paper", "stations"])
def test_the_manuals_example_matches_locate_without_jax(
    name, trained, room_model, parts, cli, tmp_path
):
    fitted, csi = surveys.fitted(room_model if name == "stations" else trained(name)), parts[1].csi
    if name == "stations":
        turned = Correction.none(9)._replace(phase=np.linspace(0, 0.1, 9, dtype=np.float32))
        fitted, csi = fitted.replace(correction=turned), surveys.room(20, seed=1).csi
    model = Positioner(
        dataclasses.replace(fitted, origin=fitted.origin + np.array([691e3, 5335e3]))
    )
    model.save(tmp_path / "model")
    given = f"--model={tmp_path}/model", f"--out={tmp_path}/model.vmfb"
    assert cli("export", *given, "--format=iree").status == 0
    csi = np.concatenate([csi, 0 * csi[:1], surveys.noise_like(csi[:1])])
    np.savez(tmp_path / "more.npz", csi=csi)
    printed = surveys.finish(surveys.start("-c", WITHOUT_JAX + EXAMPLE, cwd=tmp_path))
    found, wanted = np.loadtxt(printed.splitlines()), model.locate(csi)
    np.testing.assert_allclose(found[:-1, :2], wanted.position[:-1], atol=5e-3, rtol=0)
    np.testing.assert_allclose(found[:-1, 2], wanted.radius90[:-1], rtol=2e-3)
    np.testing.assert_array_equal(found[:, 3], wanted.familiar)


@pytest.mark.slow
def test_a_board_gets_arm_code(trained, tmp_path):
    trained("fast").export(tmp_path / "model.vmfb", format="iree", target="cortex-a72")
    code = (tmp_path / "model.vmfb").read_bytes()
    assert code[code.index(b"\x7fELF") + 18] == 183  # the ELF header's number for AArch64


@pytest.mark.parametrize("count", [1, 13, 102, 128])
def test_the_dft_that_stands_in_for_the_fft(count):
    x = surveys.noise_like(np.ones((2, 3, count), np.complex64)).astype(np.complex64)
    np.testing.assert_allclose(iree_export._dft(x, False), np.fft.fft(x), atol=1e-4)  # noqa: SLF001
    np.testing.assert_allclose(iree_export._dft(x, True), np.fft.ifft(x), atol=1e-5)  # noqa: SLF001


def test_a_long_dft_holds_its_own_constants():
    given = jax.ShapeDtypeStruct((2, 924), np.complex64)
    text = iree_export._without_fft(iree_export._stablehlo(jax.numpy.fft.fft, given))  # noqa: SLF001
    assert re.search(r"private @dft0\(%arg0: [^,]*\) ->", text)
    assert "stablehlo.fft" not in text


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"format": "onnx"}, "ONNX is not offered"),
        ({"target": "aarch64"}, "needs the format iree"),
        ({"format": "iree", "target": "z80"}, "not z80"),
    ],
)
def test_other_formats_and_targets_are_refused(trained, tmp_path, options, text):
    with pytest.raises(InputError, match=text):
        trained("fast").export(tmp_path / "model", **options)
    assert list(tmp_path.iterdir()) == []

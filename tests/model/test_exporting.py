import dataclasses
import re

import jax
import numpy as np
import pytest

from csi_jax import Positioner
from csi_jax.methods.base import Labels
from csi_jax.model import inference
from csi_jax.training import extraction, step
from tests import surveys

ALONE = """
import sys
sys.modules.update(dict.fromkeys(["csi_jax", "flax", "optax"]))  # importing them now fails
import jax, numpy as np
model = jax.export.deserialize(bytearray(open("model.jax", "rb").read()))
csi = np.load("csi.npy")
np.savez("out.npz", **model.call(csi), one=model.call(csi[1:2])["position"])
"""


@pytest.mark.parametrize("name", list(surveys.TINY))
def test_an_export_runs_with_jax_alone_at_utm_size(name, trained, parts, cli, tmp_path):
    fitted = surveys.fitted(trained(name))
    model = Positioner(
        dataclasses.replace(fitted, origin=fitted.origin + np.array([691e3, 5335e3]))
    )
    model.save(tmp_path / "model")
    assert cli("export", f"--model={tmp_path}/model", f"--out={tmp_path}/model.jax").status == 0
    csi = parts[1].csi.copy()
    csi[0] = 0
    np.save(tmp_path / "csi.npy", csi)
    surveys.finish(surveys.start("-c", ALONE, cwd=tmp_path, optimise=name == "fast"))
    expected = model.locate(csi)
    with np.load(tmp_path / "out.npz") as out:
        position = out["position"].astype(float) + out["position_residual"]
        np.testing.assert_allclose(position, expected.position, atol=5e-3, rtol=0)
        np.testing.assert_allclose(out["one"], expected.position[1:2], atol=0.51, rtol=0)
        np.testing.assert_allclose(out["radius90"], expected.radius90, rtol=1e-3)


@pytest.mark.parametrize("name", list(surveys.TINY))
def test_step_and_locate_lower_for_accelerators(name, trained, parts):
    survey, fitted = parts[0], surveys.fitted(trained(name))
    features = extraction.extract(fitted.method, survey).features
    data = fitted.method.prepare(features, Labels(survey.position.astype("f") / 50, 50.0))
    method, encoder = fitted.method.start(data, 0)
    plan = dataclasses.replace(step.make_plan(method, len(survey)), single_cpu=False)
    state = step.initial_state(plan, encoder, 0)
    for platform in ("tpu", "cuda"):
        training = jax.export.export(step.advance, platforms=[platform])(plan, state, data, 1)
        locating = jax.export.export(inference.locate, platforms=[platform])(
            fitted.method, fitted.readout, fitted.weights, fitted.index, survey.csi[:3]
        )
        for text in (training.mlir_module(), locating.mlir_module()):
            assert not re.search(r"[<x]f64>|custom_call @\w*callback", text)
            assert ("stablehlo.convolution" in text) == (name != "fast")

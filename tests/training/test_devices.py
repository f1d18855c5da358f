import dataclasses
import shutil
import socket

import numpy as np
import pytest

import csi_jax
from tests import surveys
from tests.training.test_resuming import wait_for

# 27 anchors divide among neither two devices nor four.
RECIPES = {
    "paper": dataclasses.replace(surveys.PAPER, batch_size=27, epochs=1),
    "fast": dataclasses.replace(surveys.FAST, batch_size=27, epochs=2),
}
ON_DEVICES = """
import jax, numpy as np
from flax import nnx
from csi_jax.encoders import PaperEncoder
from csi_jax.neighbours import knn_estimate
from csi_jax.training import devices

mesh = devices.all_devices()
norm = nnx.eval_shape(lambda: PaperEncoder(7, rngs=nnx.Rngs(0))).norm2
norm = nnx.BatchNorm(1, momentum=norm.momentum, epsilon=norm.epsilon, rngs=nnx.Rngs(0))
x = np.float32([[0], [0], [4], [4]])
out = nnx.jit(lambda layer, x: layer(devices.shard(mesh, x)))(norm, x)
np.testing.assert_allclose(out[:, 0], [-1, -1, 1, 1], atol=1e-5)
np.testing.assert_allclose(norm.mean[...], [0.2], atol=1e-6)
tie = lambda z: knn_estimate(np.array([[1, 0]]), devices.shard(mesh, z), np.eye(2) * 10, 1)
np.testing.assert_array_equal(jax.jit(tie)(np.float32([[0, 1], [0, -1]])), [[10, 0]])
print(mesh.size)
"""


def command(name, data, workdir):
    given = [f"--data={data}", f"--workdir={workdir}", "--test_fraction=0"]
    return ["-m", "csi_jax", "train", *given, *surveys.flags_for(RECIPES[name])]


def assert_like_one_device(name, data, workdir):
    queries = surveys.field(30, seed=1)
    expected = csi_jax.fit(csi_jax.load_survey(data), RECIPES[name])
    model = csi_jax.Positioner.load(workdir)
    np.testing.assert_allclose(
        surveys.fitted(model).losses, surveys.fitted(expected).losses, rtol=1e-4
    )
    # Adam magnifies rounding in the biases before batch norm, whose true gradient is zero.
    np.testing.assert_allclose(model.embed(queries), expected.embed(queries), atol=5e-3)


@pytest.mark.parametrize("count", [1, 2])
def test_cases_8_and_11_do_not_depend_on_the_devices(count):
    assert surveys.finish(surveys.start("-c", ON_DEVICES, devices=count)) == f"{count}\n"


@pytest.mark.parametrize("name", list(RECIPES))
def test_case_29_four_devices_match_one_and_restore_on_fewer(name, data, tmp_path):
    surveys.finish(surveys.start(*command(name, data, tmp_path / "4"), devices=4))
    assert_like_one_device(name, data, tmp_path / "4")
    queries = surveys.field(30, seed=1)
    expected = csi_jax.Positioner.load(tmp_path / "4").locate(queries).position
    for count in (1, 2) if name == "paper" else ():
        workdir = tmp_path / str(count)
        shutil.copytree(tmp_path / "4", workdir, ignore=shutil.ignore_patterns("model"))
        surveys.finish(surveys.start(*command(name, data, workdir), devices=count))
        np.testing.assert_equal(surveys.weights(workdir), surveys.weights(tmp_path / "4"))
        found = csi_jax.Positioner.load(workdir).locate(queries).position
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_two_hosts_match_one_and_resume_after_a_kill(data, tmp_path):
    workdir = tmp_path / "run"

    def launch(*extra):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        joining = [f"--coordinator_address={address}", "--num_processes=2", *extra]
        given = command("fast", data, workdir)
        return [surveys.start(*given, *joining, f"--process_id={number}") for number in (0, 1)]

    hosts = launch("--checkpoint_seconds=0")
    try:
        wait_for(hosts[1], workdir / "checkpoints", "[2-9]")
    finally:
        for host in reversed(hosts):  # as a scheduler ends the rest of a job
            host.kill()
            host.communicate()
    assert not (workdir / "model").exists()
    hosts = launch()
    try:
        first, second = map(surveys.finish, hosts)
    finally:
        for host in hosts:
            host.kill()
    assert "Model:" in first
    assert "Model:" not in second
    assert_like_one_device("fast", data, workdir)

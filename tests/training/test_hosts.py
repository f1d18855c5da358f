"""Two real processes on loopback."""

import contextlib
import json
import signal
import socket

import numpy as np
import pytest

import csi_jax
from tests import surveys
from tests.training.test_devices import RECIPES, assert_like_one_device
from tests.training.test_resuming import wait_for

# Runs the commands in argv[1], counting the samples that each reads. JAX is joined only once, its
# shutdown barrier is short, and the report takes longer than that.
COMMANDS = """
import functools, json, sys, time, jax
from csi_jax.cli.main import main
from csi_jax.evaluation.report import writing
from csi_jax.formats.containers import npy, stored
from csi_jax.survey import lazy

def slow_report(findings, folder):
    time.sleep(4)
    writing.write_numbers(findings, findings.main, folder)

def counting(values, as_complex=stored.as_complex):
    read.append(len(values) and values.dtype.kind == "c" and len(values) * values.shape[1])
    return as_complex(values)

join = functools.partial(jax.distributed.initialize, shutdown_timeout_seconds=3)
jax.distributed.initialize = functools.cache(join)
writing.write_report, stored.as_complex, lazy._IN_MEMORY_BYTES = slow_report, counting, 0
npy._PIECE_BYTES = 4096  # or so small a file is read whole
for command in json.loads(sys.argv[1]):
    read = []
    try:
        main([*command, *sys.argv[2:]])
    except SystemExit as stop:
        print("status", stop.code)
    print("read", sum(read), flush=True)
"""
SLOW_READING = """
import pathlib, sys, time
from csi_jax.cli import common, main

def load(values):
    pathlib.Path(values.workdir, f"reading{values.process_id}").touch()
    time.sleep(60)

common.load = load
main.main()
"""


@contextlib.contextmanager
def two_hosts(*args):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    joining = [f"--coordinator_address={address}", "--num_processes=2"]
    hosts = [surveys.start(*args, *joining, f"--process_id={number}") for number in (0, 1)]
    try:
        yield hosts
    finally:
        for host in reversed(hosts):  # as a scheduler ends the rest of a job
            host.kill()
            host.communicate()


def counts(out):
    return np.array([int(line[5:]) for line in out.splitlines() if line.startswith("read ")])


@pytest.mark.slow
def test_two_hosts_share_the_reading_and_match_one(data, cli, numbers_only, tmp_path):
    workdir, new, huge = tmp_path / "run", surveys.field(300, seed=1), surveys.field(600)
    huge.csi[-1] *= 1e30  # in the second host's share, and in no probe
    new.csi[-100:] = surveys.noise_like(new.csi[-100:])
    new, huge = (surveys.save(tmp_path / f"{len(one)}.npz", one) for one in (new, huge))
    recipe = surveys.flags_for(RECIPES["fast"])
    train = ["train", f"--data={data}", f"--workdir={workdir}", *recipe]
    with surveys.start("-m", "csi_jax", *train, "--checkpoint_seconds=0") as one:
        wait_for(one, workdir / "checkpoints", "[3-9]")
        one.kill()
    assert not (workdir / "model").exists()

    predict = ["predict", f"--model={workdir}", f"--data={new}", "--familiar"]
    compare = ["compare", f"--data={data}", "--methods=magn"]
    commands = [
        train,
        [*predict, f"--out={tmp_path}/two.csv"],
        [
            "train",
            f"--data={huge}",
            f"--workdir={tmp_path}/huge",
            "--test_fraction=0",
            "--recipe=paper",
        ],
        [*compare, f"--workdir={tmp_path}/two"],
    ]
    with two_hosts("-c", COMMANDS, json.dumps(commands)) as hosts:
        (first, first_err), (second, second_err) = (
            host.communicate(timeout=1200) for host in hosts
        )
        assert [host.returncode for host in hosts] == [0, 0], first_err + second_err
    assert "Resuming from step" in first_err
    assert "Model:" in first
    assert "Model:" not in second
    assert [text.count("status 1") for text in (first, second)] == [1, 1]
    assert "on host 1: samples" in first_err
    assert "overflows" in second_err
    np.testing.assert_allclose(counts(first), counts(second), rtol=0.1)
    assert counts(first)[1] == 150

    assert_like_one_device("fast", csi_jax.load_survey(data).split()[0], workdir)
    assert cli(*train).status == 0  # one host finds the same data, and the same model
    alone = cli(*predict, f"--out={tmp_path}/one.csv")
    assert "samples are unfamiliar" in alone.err
    assert alone.err.splitlines()[-1] in first_err
    cli(*compare, f"--workdir={tmp_path}/one")
    for name in ("{}.csv", "{}/magn/predictions.csv", "{}/cmd/predictions.csv"):
        one, two = (np.genfromtxt(tmp_path / name.format(n), delimiter=",") for n in ("one", "two"))
        np.testing.assert_allclose(two, one, atol=1e-3, rtol=1e-4)


def test_sigterm_stops_hosts_that_are_still_reading(data, tmp_path):
    with two_hosts("-c", SLOW_READING, "train", f"--data={data}", f"--workdir={tmp_path}") as hosts:
        for number, host in enumerate(hosts):
            wait_for(host, tmp_path, f"reading{number}")
        for host in reversed(hosts):
            host.terminate()
        assert [host.wait(timeout=30) for host in hosts] == [-signal.SIGTERM] * 2

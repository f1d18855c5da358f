import dataclasses
import errno
import shutil
import signal
import time

import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import csi_jax
from csi_jax import InputError, TrainingStopped
from csi_jax.positioner.fit import begin
from csi_jax.training import loop
from csi_jax.training.workdir import Saving, open_workdir
from tests import surveys
from tests.surveys import PAPER, TINY


def wait_for(process, folder, pattern):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.002)


def saved_steps(workdir):
    return sorted(int(p.name) for p in (workdir / "checkpoints").iterdir() if p.name.isdigit())


@pytest.mark.parametrize(
    ("name", "stop"),
    [("fast", signal.SIGKILL), ("paper", signal.SIGKILL), ("paper", signal.SIGTERM)],
)
@pytest.mark.slow
def test_a_killed_run_resumes_exactly(name, stop, parts, trained, cli, tmp_path):
    data, workdir = surveys.save(tmp_path / "train.npz", parts[0]), tmp_path / "run"
    command = ["train", f"--data={data}", f"--workdir={workdir}", "--test_fraction=0"]
    command += surveys.flags_for(TINY[name])
    process = surveys.start("-m", "csi_jax", *command, "--checkpoint_seconds=0")
    wait_for(process, workdir / "checkpoints", "[3-9]")  # in mid-write
    process.send_signal(stop)
    err = process.communicate()[1]
    assert process.returncode != 0
    assert ("the same command resumes" in err) == (stop == signal.SIGTERM)
    outcome = cli(*command)
    assert "Resuming from step" in outcome.err
    trained(name).save(tmp_path / "model")
    np.testing.assert_equal(surveys.weights(workdir), surveys.weights(tmp_path))


@pytest.mark.parametrize("fault", ["finite", "No space left"])
def test_a_fault_leaves_the_last_checkpoint(fault, parts, trained, tmp_path, monkeypatch):
    advance, save = loop.advance, ocp.CheckpointManager.save

    def poisoned(state, data, until):
        not_a_number = data.features.words | np.uint32(0x7FC00000)
        bad = data.replace(features=data.features.replace(words=not_a_number))
        return advance(state, bad if until > 2 else data, until)

    def full(manager, step, **options):
        if step > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        return save(manager, step, **options)

    with monkeypatch.context() as patch, pytest.raises(TrainingStopped, match=fault):
        if fault == "finite":
            patch.setattr(loop, "advance", poisoned)
        else:
            patch.setattr(ocp.CheckpointManager, "save", full)
        csi_jax.fit(parts[0], PAPER, workdir=tmp_path, checkpoint_seconds=0)
    assert saved_steps(tmp_path) == [1, 2]
    model = csi_jax.fit(parts[0], PAPER, workdir=tmp_path)
    np.testing.assert_array_equal(model.embed(parts[1]), trained("paper").embed(parts[1]))


@pytest.mark.slow
def test_a_write_that_really_fails_ends_in_our_message(data, tmp_path):
    code = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (4096, 4096)); import jax;"
    code += "jax.config.update('jax_enable_compilation_cache', False);"
    code += "from csi_jax.cli.main import main; main()"
    given = (
        "train",
        f"--data={data}",
        f"--workdir={tmp_path}/run",
        *surveys.flags_for(TINY["direct"]),
    )
    err = surveys.start("-B", "-c", code, *given).communicate()[1]
    assert "cannot write a checkpoint" in err.splitlines()[-1]


def test_two_runs_cannot_share_a_folder(parts, tmp_path):
    with open_workdir(tmp_path), pytest.raises(InputError, match="in use by another run"):
        csi_jax.fit(parts[0], PAPER, workdir=tmp_path)


def test_another_run_is_refused_and_nothing_changes(parts, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    train = parts[0]
    csi_jax.fit(train, PAPER, workdir=tmp_path)
    before, other = contents(), csi_jax.Survey(train.csi.copy(), train.position)
    other.csi[101, 3, 5] *= 2
    for survey, recipe, seed, cause in (
        (other, PAPER, 0, "other data"),
        (train, PAPER, 1, "seed 0, not 1"),
        (train, dataclasses.replace(PAPER, epochs=1), 0, "epochs 2, not 1"),
        (train, surveys.FAST, 0, "paper, not fast"),
    ):
        with pytest.raises(InputError, match=cause):
            csi_jax.fit(survey, recipe, seed=seed, workdir=tmp_path)
    assert contents() == before

    shutil.rmtree(tmp_path / "model")
    for file in tmp_path.glob("checkpoints/*/default/manifest.ocdbt"):
        file.write_text("damaged")
    with pytest.raises(InputError, match="cannot be read"):
        csi_jax.fit(train, PAPER, workdir=tmp_path)


@pytest.mark.parametrize(("name", "is_finished"), [("paper", True), ("direct", False)])
def test_more_epochs_continue_a_run_under_step_halving(
    name, is_finished, parts, trained, tmp_path, caplog
):
    shorter = dataclasses.replace(TINY[name], epochs=1)
    csi_jax.fit(parts[0], shorter, workdir=tmp_path / "run")
    if not is_finished:
        shutil.rmtree(tmp_path / "run" / "model")
    with caplog.at_level("INFO", "csi_jax"):
        csi_jax.fit(parts[0], TINY[name], workdir=tmp_path / "run")
    assert "Resuming" in caplog.text
    trained(name).save(tmp_path / "model")
    np.testing.assert_equal(surveys.weights(tmp_path / "run"), surveys.weights(tmp_path))
    assert len((tmp_path / "run" / "history.csv").read_text().splitlines()) == 1 + 2
    with pytest.raises(InputError, match="epochs 2, not 1"):
        csi_jax.fit(parts[0], shorter, workdir=tmp_path / "run")


@pytest.mark.parametrize(
    "recipe", [surveys.FAST, dataclasses.replace(PAPER, optimizer=lambda *_: optax.sgd(0.01))]
)
def test_more_epochs_are_refused_under_another_schedule(recipe, parts, tmp_path):
    with open_workdir(tmp_path) as workdir:
        begin(Saving(workdir, 0), parts[0], dataclasses.replace(recipe, dimensions=2), 0)
        workdir.begin()
    (tmp_path / "checkpoints" / "1").mkdir(parents=True)
    longer = dataclasses.replace(recipe, epochs=recipe.epochs + 1)
    with pytest.raises(InputError, match=f"not {longer.epochs}, and its learning rate's schedule"):
        csi_jax.fit(parts[0], longer, workdir=tmp_path)


def test_a_resumed_run_refuses_other_groups_but_not_other_names_for_them(parts, tmp_path):
    def fit(group):
        survey = csi_jax.Survey(parts[0].csi, parts[0].position, group)
        return csi_jax.fit(survey, PAPER, workdir=tmp_path).embed(parts[1])

    day = np.arange(len(parts[0])) % 3
    first = fit(day)
    shutil.rmtree(tmp_path / "model")
    for other in (np.sort(day), day % 2, None):
        with pytest.raises(InputError, match="other groups"):
            fit(other)
    np.testing.assert_array_equal(fit(np.array(["Mon", "Tue", "Wed"])[day]), first)


def test_a_bucket_never_becomes_a_local_folder(parts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("gs://bucket/run", type(tmp_path)("gs://bucket/run")):
        with pytest.raises(InputError, match="mount the bucket"):
            csi_jax.fit(parts[0], PAPER, workdir=folder)
    assert not any(tmp_path.iterdir())

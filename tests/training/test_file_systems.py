"""Work directories on a mounted bucket, and on a file system without locks."""

import errno
import fcntl
import os
from pathlib import Path

import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, TrainingStopped
from csi_jax.training.checkpoints import Checkpoints
from csi_jax.training.workdir import open_workdir
from tests.surveys import PAPER


@pytest.fixture
def bucket(monkeypatch):
    """Renaming a folder fails as it does on gcsfuse."""

    def guarded(rename):
        def only_files(source, target, **options):
            if Path(source).is_dir():
                raise OSError(errno.EMFILE, "Too many open files")
            return rename(source, target, **options)

        return only_files

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


def test_a_bucket_trains_resumes_and_saves(bucket, parts, trained, tmp_path, monkeypatch, caplog):
    save = Checkpoints.save

    def stop_after_three(checkpoints, state):
        save(checkpoints, state)
        if state.step == 3:
            raise TrainingStopped("preempted")

    with monkeypatch.context() as patch, pytest.raises(TrainingStopped, match="preempted"):
        patch.setattr(Checkpoints, "save", stop_after_three)
        csi_jax.fit(parts[0], PAPER, workdir=tmp_path, checkpoint_seconds=0)
    (tmp_path / "checkpoints" / "3" / "commit_success.txt").unlink()  # as if cut off in mid-write
    with caplog.at_level("INFO", "csi_jax"):
        csi_jax.fit(parts[0], PAPER, workdir=tmp_path, checkpoint_seconds=0)
    assert "Resuming from step 2 " in caplog.text
    found = csi_jax.Positioner.load(tmp_path).embed(parts[1])
    np.testing.assert_array_equal(found, trained("paper").embed(parts[1]))
    assert {path.name for path in tmp_path.glob(".*")} == {".lock", ".csi-jax"}


def test_a_model_on_a_bucket_is_replaced_whole_or_not_at_all(
    bucket, trained, tmp_path, monkeypatch
):
    folder, replace = tmp_path / "model", os.replace
    trained("paper").save(folder)

    def full(source, target):
        if Path(source).parent.suffix == ".partial" and Path(target).name == "arrays.npz":
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space"):
        patch.setattr(os, "replace", full)
        trained("direct").save(folder, overwrite=True)
    assert csi_jax.Positioner.load(folder).recipe.name == "paper"
    trained("direct").save(folder, overwrite=True)
    assert csi_jax.Positioner.load(folder).recipe.name == "direct"
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        "arrays.npz",
        "model",
        "model.json",
    ]


def test_a_model_that_was_cut_off_is_not_loaded_and_is_saved_again(bucket, trained, tmp_path):
    trained("paper").save(tmp_path / "model")
    (tmp_path / "model" / ".unfinished").touch()
    with pytest.raises(InputError, match="not written to the end"):
        csi_jax.Positioner.load(tmp_path)
    trained("direct").save(tmp_path / "model")
    assert csi_jax.Positioner.load(tmp_path).recipe.name == "direct"


@pytest.mark.filterwarnings("ignore:flock")
def test_without_flock_a_folder_still_has_one_run_at_a_time(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    for _ in range(2):  # a run that ended has left no lock
        with (
            open_workdir(tmp_path),
            pytest.raises(InputError, match="in use by another run"),
            open_workdir(tmp_path),
        ):
            pass

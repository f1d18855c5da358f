"""The one way to write a result."""

import errno
import fcntl
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from csi_jax import InputError
from csi_jax.runtime import outputs


def write(path, text, kind=outputs.RUN, overwrite=None):
    with outputs.replacing(path, kind, overwrite) as draft:
        draft.write_text(text)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "a.txt"


@pytest.mark.parametrize("name", ["a.txt", "é" * 127], ids=["short", "longest"])
def test_our_own_file_is_replaced_wherever_its_folder_is_moved(name, tmp_path):
    write(tmp_path / "one" / name, "first")
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    with outputs.claimed(tmp_path / "two" / name):
        write(tmp_path / "two" / name, "second")
    assert (tmp_path / "two" / name).read_text() == "second"


@pytest.mark.parametrize("was_ours", [False, True])
def test_a_file_that_a_user_wrote_or_edited_goes_only_on_request(was_ours, file):
    if was_ours:
        write(file, "ours")
    file.write_text("mine")
    for act in (outputs.require, outputs.remove, lambda path: write(path, "new")):
        with pytest.raises(InputError, match="a.txt exists, and is not as csi-jax wrote it"):
            act(file)
    assert file.read_text() == "mine"
    write(file, "new", overwrite=True)
    assert file.read_text() == "new"


def test_a_result_of_another_kind_is_kept(file):
    write(file, "first", "a plot")
    with pytest.raises(InputError, match="holds a plot"):
        write(file, "second", "predictions")


def test_an_empty_file_is_taken(file):
    file.touch()
    write(file, "new")
    assert file.read_text() == "new"


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_kept_under_any_name_even_on_request(link, file, tmp_path):
    write(file, "ours")
    link(file, tmp_path / "other")
    with outputs.sparing([tmp_path / "other"]), pytest.raises(InputError, match="is an input"):
        write(file, "new", overwrite=True)
    assert file.read_text() == "ours"


def test_a_file_that_appears_during_the_work_is_kept(file):
    with pytest.raises(InputError, match="not as csi-jax"), outputs.replacing(file) as draft:
        draft.write_text("ours")
        file.write_text("mine")
    assert [own.read_text() for own in file.parent.iterdir()] == ["mine"]


def test_a_file_is_still_ours_after_a_failure_to_replace_it(file, monkeypatch):
    write(file, "first")
    replace = os.replace

    def full(source, target):
        if target == file:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space"):
        patch.setattr(os, "replace", full)
        write(file, "second")
    assert file.read_text() == "first"
    write(file, "third")


@pytest.mark.filterwarnings("ignore:flock")
@pytest.mark.parametrize("has_flock", [True, False])
def test_a_path_has_one_writer_at_a_time(has_flock, file, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def other():
        with outputs.claimed(file):
            write(file, "theirs")

    if not has_flock:
        monkeypatch.setattr(fcntl, "flock", refuse)
    with ThreadPoolExecutor(1) as pool:
        with outputs.claimed(file):
            with outputs.claimed(file):  # as a command calls `save`
                write(file, "ours")
            with pytest.raises(InputError, match="in use by another run"):
                pool.submit(other).result()
        assert file.read_text() == "ours"
        pool.submit(other).result()
    assert {own.name for own in file.parent.iterdir()} == {"a.txt", ".csi-jax"}

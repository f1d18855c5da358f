"""The one way to write a result: whole, by one writer, and only in the place of our own.

A writer takes the path's lock, `require`s the path before its work, and then writes it `replacing`
what was there. Each file gets a record in `.csi-jax/` beside it, with its kind and its SHA-256. A
file is ours while it matches its record, so one that a user has put there or changed is not.
"""

import contextlib
import contextvars
import functools
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import filelock

from csi_jax.errors import FileError
from csi_jax.runtime import unrecorded

_T = TypeVar("_T")
_Inodes = set[tuple[int, int]]

RUN = "a run's result"  # the kind of a work directory's files
_RECORDS, _UNFINISHED = ".csi-jax", ".unfinished"
_inputs = contextvars.ContextVar[tuple[Callable[[], _Inodes], ...]]("inputs", default=())
_reentrant = contextvars.ContextVar[tuple[Path, ...]]("locks", default=())


def sparing(inputs: Iterable[Path]) -> contextlib.AbstractContextManager[None]:
    """Within it these files are not replaced, under any name, whoever wrote them."""
    once: Callable[[], _Inodes] = functools.cache(lambda: _inodes(inputs))  # there can be 10⁵
    return _adding(_inputs, once)


def require(path: Path, kind: str = RUN, overwrite: bool | None = None) -> None:
    """Refuse unless a result of this kind may be written here. It writes nothing.

    `overwrite` gives up any file but an input. It is None where the user has no such choice.
    """
    require_folder(path.parent)
    if not os.path.lexists(path):
        return
    if path.exists() and not path.is_file():
        raise FileError(f"{path} exists and is not a file: move it away, or write elsewhere")
    if any(_inodes([path]) & spared() for spared in _inputs.get()):
        raise FileError(f"{path} is an input, which a result would replace: write elsewhere")
    is_empty = path.is_file() and path.stat().st_size == 0  # as `mktemp` leaves it
    if not (overwrite or is_empty) and (found := _kind_of(path)) != kind:
        cause = f"holds {found}" if found else "exists, and is not as csi-jax wrote it"
        fix = "or write elsewhere" if overwrite is None else "write elsewhere, or overwrite"
        raise FileError(f"{path} {cause}: move it away, {fix}")


def require_all(folder: Path, names: Iterable[str]) -> None:
    """`require` for a run's files."""
    for name in names:
        require(folder / name)


def require_folder(folder: Path) -> None:
    """Refuse unless files can be made in this folder, which need not exist yet."""
    nearest = next(own for own in (folder, *folder.parents) if os.path.lexists(own))
    if not nearest.is_dir():
        raise FileError(f"{nearest} exists and is not a folder: move it away, or write elsewhere")
    if not os.access(nearest, os.W_OK):
        raise FileError(f"{nearest} is read-only: write elsewhere")


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Be the only writer of a file, or of a model's folder."""
    require_folder(path.parent)
    lock = _hidden(path.parent.resolve() / path.name, "lock")
    if lock in _reentrant.get():
        yield
        return
    with _locked(path, lock, "write elsewhere"), _adding(_reentrant, lock):
        try:
            yield
        finally:  # while it is held: filelock gives up a lock on a removed file
            with contextlib.suppress(OSError):
                lock.unlink()


def locked_workdir(folder: Path) -> contextlib.AbstractContextManager[None]:
    """Be the only run in a folder."""
    require_folder(folder)
    if (lock := folder.resolve() / ".lock") in _reentrant.get():
        return contextlib.nullcontext()
    return _locked(folder, lock, "choose a new --workdir")


@contextlib.contextmanager
def claimed_workdir(folder: Path, names: Iterable[str] = ()) -> Iterator[None]:
    """Keep a folder for the runs within, and for results under these names."""
    require_all(folder, names)
    with locked_workdir(folder), _adding(_reentrant, folder.resolve() / ".lock"):
        yield


@contextlib.contextmanager
def replacing(path: Path, kind: str = RUN, overwrite: bool | None = None) -> Iterator[Path]:
    """A name to write a file under. It becomes `path` if the block succeeds and `require` does."""
    with _draft(path) as draft:
        yield draft
        require(path, kind, overwrite)
        earlier = [(_digest(path), own)] if (own := _kind_of(path)) else []
        _record(path, dict([*earlier, (_digest(draft), kind)]))  # a kill may leave either
        draft.replace(path)


@contextlib.contextmanager
def filling(folder: Path) -> Iterator[Path]:
    """A folder to write files in that only count together. They go into `folder` under a mark.

    No folder is renamed, which a mounted bucket cannot do, and other files in it stay.
    """
    mark = folder / _UNFINISHED
    with _draft(folder) as draft:
        draft.mkdir()
        yield draft
        made, was_whole = sorted(draft.iterdir()), not mark.exists()
        folder.mkdir(exist_ok=True)
        mark.touch()
        try:
            for file in made:
                file.replace(folder / file.name)
        finally:
            left = [file for file in made if file.exists()]
            if not left or (was_whole and left == made):
                mark.unlink()


def is_unfinished(folder: Path) -> bool:
    """Whether `filling` was stopped while it moved files into this folder."""
    return (folder / _UNFINISHED).exists()


def write_text(path: Path, text: str) -> None:
    """As UTF-8."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, value: Any) -> None:
    """As strict JSON."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def remove(path: Path) -> None:
    """A file of a run's, if it is there."""
    require(path)
    path.unlink(missing_ok=True)


def adopt_run(folder: Path) -> None:
    """Record the files of a work directory that are known only by their content."""
    for path in (*folder.glob("*"), *folder.glob("*/*")):
        is_unrecorded = path.name != "config.json" and not _record_of(path).exists()
        if is_unrecorded and unrecorded.is_of_run(path) and (kind := _kind_of(path)):
            _record(path, {_digest(path): kind})


def _kind_of(path: Path) -> str | None:
    """None unless it is as we wrote it."""
    if not path.is_file():
        return None
    if _record_of(path).exists():
        try:
            return json.loads(_record_of(path).read_bytes())[_digest(path)]
        except (ValueError, KeyError):
            return None
    configs = (folder / "config.json" for folder in (path.parent, path.absolute().parent.parent))
    is_in_run = any(not _record_of(own).exists() and unrecorded.is_of_run(own) for own in configs)
    if is_in_run and unrecorded.is_of_run(path):
        return RUN
    return unrecorded.kind_of(path)


def _record(path: Path, kinds: dict[str, str]) -> None:
    """By their digests."""
    with _draft(_record_of(path)) as draft:
        draft.write_text(json.dumps(kinds))
        draft.replace(_record_of(path))


def _record_of(path: Path) -> Path:
    return path.parent / _RECORDS / _hidden(path, "sha256").name


def _inodes(paths: Iterable[Path]) -> _Inodes:
    return {(own.st_dev, own.st_ino) for own in (path.stat() for path in paths if path.exists())}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _hidden(path: Path, suffix: str) -> Path:
    """Beside the path. A name near the system's limit is cut short."""
    return path.parent / f".{os.fsencode(path.name)[:200].decode(errors='ignore')}.{suffix}"


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = _hidden(path, f"{os.getpid()}.partial")
    require_folder(path.parent)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(draft, ignore_errors=True)  # in a container, a killed run had our number
        yield draft
    except OSError as error:
        raise FileError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def _locked(path: Path, lock: Path, remedy: str) -> Iterator[None]:
    """The system's lock goes with the process, however that ends."""
    with contextlib.ExitStack() as stack:
        try:
            lock.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(lock, blocking=False))
        except filelock.Timeout as error:
            raise FileError(f"{path} is in use by another run: wait for it, or {remedy}") from error
        except OSError as error:
            raise FileError(f"{path}: cannot be written: {error.strerror}") from error
        yield


@contextlib.contextmanager
def _adding(known: contextvars.ContextVar[tuple[_T, ...]], value: _T) -> Iterator[None]:
    token = known.set((*known.get(), value))
    try:
        yield
    finally:
        known.reset(token)

"""Paths; reading, with errors that name the file; and writing that succeeds whole or not at all."""

import contextlib
import importlib.metadata
import json
import os
import platform
import re
import shutil
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import csi_jax
from csi_jax.errors import FileError, InputError, naming

PathLike = str | os.PathLike[str]
# What the libraries raise for a damaged file.
READ_ERRORS = (
    OSError,
    EOFError,
    LookupError,
    MemoryError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


def local(path: PathLike) -> Path:
    """The path, unless it is a URL, which must never become a folder called `gs:`."""
    text = os.fspath(path)
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:/", text):
        raise FileError(
            f"{text}: only local paths work; mount the bucket (with gcsfuse, say) or download it,"
            " and give that path"
        )
    if not text:
        raise FileError("a path is empty")
    return Path(text).expanduser()


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """`naming`, and a library's complaint about the file becomes an `InputError` too."""
    with naming(path):
        try:
            yield
        except InputError:
            raise
        except (FileNotFoundError, PermissionError, BlockingIOError) as error:
            raise InputError(f"cannot be opened: {error.strerror}") from error
        except READ_ERRORS as error:
            cause = str(error).partition("\n")[0][:120] or type(error).__name__
            raise InputError(f"is cut short or damaged ({cause}): fetch it again") from error


@contextlib.contextmanager
def whole(path: Path) -> Iterator[Path]:
    """A name to write a file or folder under. It becomes `path` if the block succeeds."""
    draft = path.absolute().with_name(f".{path.name[:100]}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if draft.is_dir() and path.is_dir():
            old = path.rename(draft.with_suffix(".old"))
            draft.rename(path)
            shutil.rmtree(old)
        else:
            draft.replace(path)
    except OSError as error:
        raise FileError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole."""
    with whole(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, value: Any) -> None:
    """Write strict JSON, whole."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def versions() -> dict[str, str]:
    """What a result was made with."""
    names = ("jax", "flax", "optax", "orbax-checkpoint", "numpy")
    libraries = {name: importlib.metadata.version(name) for name in names}
    return {"csi-jax": csi_jax.__version__, "python": platform.python_version(), **libraries}

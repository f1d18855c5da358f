"""Paths, and reading with errors that name the file. `outputs` has the writing."""

import contextlib
import importlib.metadata
import os
import platform
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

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


def local_path(path: PathLike) -> Path:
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


def versions() -> dict[str, str]:
    """What a result was made with."""
    names = ("jax", "flax", "optax", "orbax-checkpoint", "numpy")
    libraries = {name: importlib.metadata.version(name) for name in names}
    return {"csi-jax": csi_jax.__version__, "python": platform.python_version(), **libraries}


def cache_home() -> Path:
    """The user's folder for what can be made again."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "csi_jax"
    return local_path(os.environ.get("CSI_JAX_CACHE") or usual.expanduser())

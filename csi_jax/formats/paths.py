"""From what `--data` names to the files that it means, in natural order."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from csi_jax import _files
from csi_jax.errors import FileError, InputError
from csi_jax.formats import sniff
from csi_jax.formats.datasets import leuven, munich

Data = _files.PathLike | Sequence[_files.PathLike]
_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat", ".nc", ".tfrecord", ".tfrecords")


def label(data: Data) -> str:
    """The data's name, for messages."""
    return os.fspath(data) if isinstance(data, str | os.PathLike) else ",".join(map(str, data))


def expand(data: Data) -> list[Path]:
    """The files. A list keeps its own order; a folder's or a glob's are sorted."""
    if not isinstance(data, str | os.PathLike):
        files = [file for item in data for file in expand(item)]
        if not files:
            raise InputError("no data files were given")
        return list({os.path.abspath(file): file for file in files}.values())  # noqa: PTH100
    text, path = os.fspath(data), _files.local(data)
    if isinstance(data, str) and data == munich.NAME:
        return _folder(munich.cached())
    if os.path.isdir(path):  # noqa: PTH112  (unlike Path's, it takes a list too long for a name)
        return _folder(path)
    if os.path.lexists(path):
        return [path]
    if "," in text.strip(","):
        return expand([item.strip() for item in text.split(",") if item.strip()])
    matches = sorted(map(Path, glob.glob(str(path), recursive=True)), key=_natural)  # noqa: PTH207
    if not matches:
        cause = "no file matches" if glob.has_magic(text) else "no such file or folder"
        raise FileError(f"{text}: {cause}")
    return expand(matches)


def _folder(folder: Path) -> list[Path]:
    with _files.reading(folder):
        files = leuven.samples_in(folder)
        if files:
            return files
        entries = sorted((p for p in folder.iterdir() if not p.name.startswith(".")), key=_natural)
        entries = [entry for entry in entries if not entry.is_dir()]
        files = [file for file in entries if _is_data(file)]
        files = files or [file for file in entries if file.suffix in (".pickle", ".pkl")]
        if not files:
            raise InputError(f"the folder has no data files ({', '.join(_SUFFIXES)})")
        return files


def _is_data(file: Path) -> bool:
    """By content; or by name, so that a broken download is reported rather than passed over."""
    if file.suffix.lower() in _SUFFIXES:
        return True
    with _files.reading(file):
        return file.is_file() and sniff.format_of(file) not in (None, "npz")


def _natural(path: Path) -> list[str | int]:
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if at % 2 else piece.lower() for at, piece in enumerate(pieces)]

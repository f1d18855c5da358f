"""From what `--data` names to the files that it means, in natural order."""

import glob
import itertools
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import natsort

from csi_jax.errors import FileError, InputError
from csi_jax.formats import position_files, sniff, table
from csi_jax.formats.captures import TOOLS
from csi_jax.formats.containers import tables
from csi_jax.formats.datasets import leuven, munich
from csi_jax.runtime.files import PathLike, local_path, reading
from csi_jax.runtime.text import listed
from csi_jax.survey import limits

_log = logging.getLogger(__name__)
Data = PathLike | Sequence[PathLike]
_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat", ".nc", ".tfrecord", ".tfrecords")
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_HIDDEN = (".", "~$", "__MACOSX")
_natural = natsort.natsort_keygen(key=str, alg=natsort.ns.IGNORECASE)


def label(data: Data) -> str:
    """The data's name, for messages."""
    return os.fspath(data) if isinstance(data, str | os.PathLike) else ",".join(map(str, data))


def expand(data: Data, deep: bool = False) -> list[Path]:
    """The files. A list keeps its own order; a folder's or a glob's are sorted.

    The folders within a folder count if it has no data files itself, or with `deep`.
    """
    if not isinstance(data, str | os.PathLike):
        files = [file for item in data for file in expand(item, deep)]
        if not files:
            raise InputError("no data files were given")
        return list({os.path.abspath(file): file for file in files}.values())  # noqa: PTH100
    text, path = os.fspath(data), local_path(data)
    if isinstance(data, str) and data == munich.NAME:
        return _folder(munich.cached(), deep)
    if os.path.isdir(path):  # noqa: PTH112  (unlike Path's, it takes a list too long for a name)
        return _folder(path, deep)
    if os.path.lexists(path):
        return [path]
    matches = sorted(map(Path, glob.glob(str(path), recursive=True)), key=_natural)  # noqa: PTH207
    if not matches and "," in text.strip(","):
        return expand([item.strip() for item in text.split(",") if item.strip()], deep)
    if not matches:
        cause = "no file matches" if glob.has_magic(text) else "no such file or folder"
        raise FileError(f"{text}: {cause}")
    return expand(matches, deep)


def tables_beside(data: Data) -> list[Path]:
    """The tables in the folders that the data names."""
    items = [data] if isinstance(data, str | os.PathLike) else data
    folders = [path for path in map(local_path, items) if os.path.isdir(path)]  # noqa: PTH112
    entries = (entry for folder in folders for entry in _entries(folder))
    return [entry for entry in entries if entry.suffix.lower() in _TABLES and entry.is_file()]


def located(file: PathLike, data: Data) -> Path:
    """A file's path as it is given; or, if nothing is there, from a folder that the data names."""
    items = [data] if isinstance(data, str | os.PathLike) else data
    options = [local_path(file), *(local_path(item) / file for item in items)]
    return next((path for path in options if os.path.exists(tables.split(path)[0])), options[0])  # noqa: PTH110


def names_positions(file: Path) -> bool:
    """Whether an array file without CSI is named as one of positions."""
    return any(word in file.stem.lower() for word in ("pos", "loc", "coord", "label"))


def _folder(folder: Path, deep: bool) -> list[Path]:
    with reading(folder):
        files = leuven.samples_in(folder) or _within(folder, deep, limits.NESTING)
        packed = (".pickle", ".pkl", ".gz", ".zlib", ".zz")  # to be refused for what they are
        files = files or [file for file in _entries(folder) if file.suffix in packed]
        if not files:
            kinds = f"{', '.join(_SUFFIXES)}, Wi-Fi captures or tables of CSI"
            raise InputError(f"the folder has no data files ({kinds})")
        return files


def _within(folder: Path, deep: bool, levels: int) -> list[Path]:
    """Its data files; and those of the folders in it, if it has none or they are wanted too."""
    entries = _entries(folder)
    kinds = {file: _kind(file) for file in entries if not file.is_dir()}
    arrays = [file for file, kind in kinds.items() if kind == "arrays"]
    logs = [file for file, kind in kinds.items() if kind == "log"]
    has_csi = not all(map(names_positions, arrays))
    if has_csi and logs:
        _log.info("Reading the array files in %s, not %s: a glob chooses.", folder, listed(logs, 3))
    elif logs:
        suffixes = {file.suffix.lower() for file in logs}
        unread = [file for file in kinds if not kinds[file] and file.suffix.lower() in suffixes]
        if skipped := list(itertools.filterfalse(_lists_positions, unread)):
            _log.warning("Ignoring %s, with no packet or table of CSI.", listed(skipped))
    files = arrays if has_csi else arrays + logs
    if levels and (deep or not files):
        for inner in filter(Path.is_dir, entries):
            files += _within(inner, deep, levels - 1)
    return files


def _entries(folder: Path) -> list[Path]:
    shown = (path for path in folder.iterdir() if not path.name.startswith(_HIDDEN))
    return sorted(shown, key=_natural)


def _kind(file: Path) -> str | None:
    """By content; or by name, so that a broken download is reported rather than ignored."""
    if file.suffix.lower() in _SUFFIXES:
        return "arrays"
    with reading(file):
        kind = sniff.format_of(file) if file.is_file() else None
        has_columns = kind == "Parquet" and table.is_header(tables.names_in(file))
        if has_columns or kind in (*TOOLS, "CSV"):
            return "log"
    return None if kind in (None, "npz", *tables.KINDS) else "arrays"


def _lists_positions(file: Path) -> bool:
    return names_positions(file) or bool(position_files.roles_in(file))

"""The arrays in `.npy` and `.npz` files, read in pieces. Object arrays are never unpickled."""

import functools
import math
import shutil
import struct
import tempfile
import tokenize
import weakref
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats.containers import stored
from csi_jax.formats.containers.stored import Contents, Stored
from csi_jax.runtime import files
from csi_jax.survey import limits

_OBJECTS = "an object array, which is a pickle and is never opened; save plain numbers"
_PIECE_BYTES = 1 << 24
# A zip member's own header: its fixed part ends with the lengths of its name and its extra field.
_ZIP_HEADER = struct.Struct("<26xHH")


class Header(NamedTuple):
    """That of a `.npy` file."""

    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype
    start: int  # the offset of the values
    end: int

    @classmethod
    def read(cls, file: IO[bytes], size: float = math.inf) -> "Header":
        """From the beginning of a file of so many bytes."""
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        try:
            shape, fortran, dtype = read(file)
        except tokenize.TokenError as error:
            raise ValueError("its header cannot be parsed") from error
        start, declared = file.tell(), math.prod(shape) * dtype.itemsize
        limits.require(declared, limits.DECLARED_BYTES, "declared bytes")
        if not dtype.hasobject and not 0 <= declared <= size - start:
            raise EOFError(f"it declares {declared:,} bytes and holds {size - start:,}")
        return cls(shape, "F" if fortran else "C", dtype, start, start + declared)


def npy_contents(path: Path) -> Contents:
    """The one array, under the file's name."""
    with path.open("rb") as file:
        return {path.stem: _array(path, Header.read(file, path.stat().st_size), lambda: (path, 0))}


def npz_contents(path: Path) -> Contents:
    """Every array by its key."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        limits.require(len(members), limits.ENTRIES, "entries")
        if any(member.filename.endswith(".pkl") for member in members):
            raise InputError("is a PyTorch pickle, which is never opened: save it as .npz")
        arrays = [member for member in members if member.filename.endswith(".npy")]
        if members and not arrays:
            raise InputError("is a zip archive or a spreadsheet: unpack it, or save it as CSV")
        return {own.filename.removesuffix(".npy"): _member(path, archive, own) for own in arrays}


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Stored:
    """On first use it is read through, which verifies its checksum, and unpacked if need be."""
    with archive.open(member) as file:
        header = Header.read(file, member.file_size)

    @functools.cache
    def place() -> tuple[Any, int]:
        with path.open("rb") as raw, zipfile.ZipFile(raw).open(member) as source:
            if member.compress_type != zipfile.ZIP_STORED:
                scratch = tempfile.TemporaryFile()  # noqa: SIM115  (closed by the finalizer)
                weakref.finalize(place, scratch.close)
                shutil.copyfileobj(source, scratch, _PIECE_BYTES)
                scratch.flush()
                return scratch, 0
            while source.read(_PIECE_BYTES):
                pass
            raw.seek(member.header_offset)
            return path, sum(_ZIP_HEADER.unpack(raw.read(_ZIP_HEADER.size))) + raw.tell()

    array = _array(path, header, place)
    if array.refusal or member.file_size > _PIECE_BYTES:
        return array
    return stored.loaded_whole(lambda: _latest(path, member), array.shape, array.dtype)


@functools.lru_cache(maxsize=2)  # a real and an imaginary part, which are read chunk by chunk
def _latest(path: Path, member: zipfile.ZipInfo) -> np.ndarray:
    with files.reading(path), np.load(path, allow_pickle=False) as arrays:
        return stored.as_complex(arrays[member.filename])


def _array(path: Path, header: Header, place: Callable[[], tuple[Any, int]]) -> Stored:
    """`place` gives the file that holds the header, and its offset there."""
    if header.dtype.hasobject:
        return stored.refused(_OBJECTS)
    shape = header.shape[::-1] if header.order == "F" else header.shape

    def take(rows: np.ndarray, axis: int) -> np.ndarray:
        axis = len(shape) - 1 - axis if header.order == "F" else axis
        lines, line = math.prod(shape[:axis]), (shape[axis], math.prod(shape[axis + 1 :]))
        line_bytes = math.prod(line) * header.dtype.itemsize
        values = np.empty((lines, len(rows), line[1]), header.dtype)
        # Each map is dropped after a few lines, so that the pages read do not pile up in memory.
        count = max(stored.WINDOW_BYTES // line_bytes, 1)
        with files.reading(path):
            file, offset = place()
            for first in range(0, lines, count):
                part, at = values[first : first + count], offset + header.start + first * line_bytes
                part[:] = np.memmap(file, header.dtype, "r", at, (len(part), *line))[:, rows]
        values = stored.as_complex(values).reshape(*shape[:axis], len(rows), *shape[axis + 1 :])
        return values.T if header.order == "F" else values

    return Stored(header.shape, stored.plain_dtype(header.dtype), take)

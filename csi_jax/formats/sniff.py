"""A file's format, detected from its content."""

import contextlib
import zlib
from pathlib import Path

from csi_jax.errors import InputError
from csi_jax.formats import table
from csi_jax.formats.captures import npy_records, tool_of
from csi_jax.formats.containers import tables, tfrecord

_HDF5 = b"\x89HDF\r\n\x1a\n"
_LOG_BYTES = 1 << 16  # a serial log's first packet may come after this much else
_FORMATS = {
    b"MATLAB 7.3 MAT-file": "MATLAB v7.3",
    b"MATLAB 5.0 MAT-file": "MATLAB v5",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"PAR1": "Parquet",
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
}
_PICKLE = (
    "a Python pickle, which could run code and is never opened: use an HDF5 (.h5) or MATLAB (.mat)"
    " release of the data, or save it as .npz"
)
_NON_DATA = {
    b"version https://git-lfs": "a Git LFS pointer, not the data: run `git lfs pull`",
    b"/annex/objects": "a git-annex pointer, not the data: run `git annex get`",
    **dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), _PICKLE),
    **dict.fromkeys((b"(dp0", b"(dp1", b"(lp0", b"(lp1", b"cnumpy", b"}q\x00", b"]q\x00"), _PICKLE),
    b"\xd0\xcf\x11\xe0": "an old Excel file: save it as .xlsx or CSV",
    **dict.fromkeys(
        (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd"),
        "a compressed archive: unpack it first",
    ),
}


def format_of(path: Path) -> str | None:
    """The name of the file's format, or None if it is none of ours."""
    head = _head(path, _LOG_BYTES)
    if tfrecord.has_header(head):
        return "TFRecord"
    known = next((name for magic, name in _FORMATS.items() if head.startswith(magic)), None)
    is_hdf5 = any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096))
    if head.startswith(b"MATLAB") and head.startswith(_HDF5, 512):
        return "MATLAB v7.3"  # whichever version its header names
    if known == "npz" and tables.is_workbook(path):
        return "xlsx"
    if known == "npy":
        second = _head(path, at=npy_records.first_size(head))
        return "npy records" if npy_records.is_file_of_them(head, second) else known
    if known or is_hdf5:
        return known or "HDF5"
    return tool_of(head) or ("CSV" if table.recognises(head) else None)


def refuse_non_data(path: Path) -> None:
    """Say what the file is, if it is something that often ends up under a data file's name."""
    head = _head(path)
    text = head.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    if not head:
        raise InputError("is empty (0 bytes): fetch it again")
    if text.startswith((b"<!doctype", b"<html", b"<?xml", b"<head", b"<!--", b"<script")):
        raise InputError(
            "is a web page (HTML), perhaps for signing in: fetch the data in a browser"
        )
    for magic, what in _NON_DATA.items():
        if head.startswith(magic):
            raise InputError(f"is {what}")
    with contextlib.suppress(zlib.error):
        if tfrecord.has_header(zlib.decompressobj().decompress(head, 64)):
            raise InputError(
                "is a TFRecord compressed with ZLIB: unpack it first, as with pigz -dz"
            )


def unknown(path: Path) -> InputError:
    """The error for a file that is in none of the formats."""
    head = _head(path)
    if not head.strip(b"\0"):
        return InputError("begins with nothing but zeros, like an unfinished download")
    if b"\0" not in head and path.suffix.lower() in (".csv", ".txt", ".tsv"):
        return InputError(
            "is text, with neither ESP32 packets nor columns of CSI such as amp_0, amp_1, …;"
            " positions go in --positions"
        )
    what = "binary data" if b"\0" in head else f"text that begins {head[:30]!r}"
    return InputError(
        f"is {what}, not npz, npy, HDF5, MATLAB, NetCDF, TFRecord, a table or a Wi-Fi capture"
    )


def _head(path: Path, size: int = 4104, at: int = 0) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError("is not a regular file")
    with path.open("rb") as file:
        file.seek(min(at, path.stat().st_size))
        return file.read(size)

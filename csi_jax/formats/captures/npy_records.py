"""Consecutive `.npy` records, as `numpy.save` writes them to one pipe or file."""

import functools
import io
import re
import warnings

import numpy as np

from csi_jax.formats.captures import packets
from csi_jax.formats.captures.packets import Capture, Stamps
from csi_jax.formats.captures.parser import Parser
from csi_jax.formats.containers import npy
from csi_jax.runtime import files

_MAGIC, _PREFIX = b"\x93NUMPY\x01\x00", 10  # then the length of the header's text
_LONGEST_NAME = 64  # characters of a device's


class NpyRecords(Parser):
    """Each is CSI [antennas, subcarriers] or several such; or has `csi`, `time` and `device`."""

    START, SUFFIX, _HEADER_BYTES = re.compile(re.escape(_MAGIC)), ".npy", _PREFIX

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        """By one whole header that could be of CSI."""
        return first_size(head) > 0

    def _size(self, data: bytes, offset: int) -> int:
        """A header that is not yet whole counts as a record that is not."""
        if not data.startswith(_MAGIC, offset):
            return 0
        header = _header(data, offset)
        layout = _layout(header)
        return layout.end if layout else (len(header) + 1) * (offset + len(header) == len(data))

    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        raw, (starts, _, done) = np.frombuffer(data, "u1"), self._records(data, is_last, capture)
        by_header: dict[bytes, list[int]] = {}
        for start in starts.tolist():
            by_header.setdefault(_header(data, start), []).append(start)
        for header, own in by_header.items():
            layout = _layout(header)
            assert layout is not None
            body = packets.rows_at(raw, np.add(own, layout.start), layout.end - layout.start)
            values = body.view(layout.dtype).reshape(-1, *layout.shape, order=layout.order)
            _add(values, np.array(own), capture)
        return done


def is_file_of_them(head: bytes, after_first: bytes) -> bool:
    """Rather than one array: its record has named fields, or a like one follows."""
    first, second = (_layout(_header(own, 0)) for own in (head, after_first))
    alike = (
        first and second and (first.dtype, first.shape[-2:]) == (second.dtype, second.shape[-2:])
    )
    return bool(first and (first.dtype.names or alike))


def first_size(head: bytes) -> int:
    """The bytes of the record that these begin; 0 if there is none."""
    return layout.end if (layout := _layout(_header(head, 0))) else 0


def _add(values: np.ndarray, starts: np.ndarray, capture: Capture) -> None:
    names = values.dtype.names or ()
    csi = values["csi"] if names else values
    with np.errstate(over="ignore", invalid="ignore"):
        csi = np.ascontiguousarray(csi.reshape(-1, *csi.shape[-2:]), np.complex64)
        unknown, sender = np.full(len(csi), np.nan), np.full(len(csi), "")
        time = values["time"].astype(float).ravel() if "time" in names else unknown
    if "device" in names:
        sender = np.array([_name(own) for own in values["device"].ravel().tolist()])
    time, offset = np.where(np.isfinite(time), time, np.nan), starts.repeat(len(csi) // len(starts))
    capture.is_ascending = False
    capture.add(csi, None, Stamps(time, sender, unknown, offset), "as given")


def _name(device: object) -> str:
    text = device.decode(errors="replace") if isinstance(device, bytes) else str(device)
    return text[:_LONGEST_NAME].encode(errors="replace").decode()


def _header(data: bytes, offset: int) -> bytes:
    length = int.from_bytes(data[offset + len(_MAGIC) : offset + _PREFIX], "little")
    return data[offset : offset + _PREFIX + length]


@functools.lru_cache(16)
def _layout(header: bytes) -> npy.Header | None:
    """None unless it is of CSI. Objects, which are pickles, never are."""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = npy.Header.read(io.BytesIO(header))
    except files.READ_ERRORS:
        return None
    fields = {name: found.dtype[name] for name in found.dtype.names or ()}
    csi = fields.get("csi", found.dtype)
    is_csi = csi.base.kind in "iufc" and (csi.ndim == 2 if fields else len(found.shape) in (2, 3))
    for name, kinds in (("time", "iuf"), ("device", "iuSU")):
        is_csi &= name not in fields or fields[name].kind in kinds
    is_sound = not found.dtype.hasobject and min(found.shape + csi.shape, default=1) > 0
    return found if is_csi and is_sound and header.startswith(_MAGIC) else None

"""The CSI segment of a PicoScenes frame: its header, and each device's way to store the values."""

import math
import struct
from typing import NamedTuple

import numpy as np

from csi_jax.formats.captures import atheros, intel, intel_ax, packets

# By version; the fields are those of `CsiHeader`.
HEADERS = {
    1: struct.Struct("<HbHQ12xHBBxBI"),
    2: struct.Struct("<HbHQ12xHBBxB2xI"),
    3: struct.Struct("<HbHQ12xHBB3xB2xI"),
    4: struct.Struct("<HxbHQ12xHBB3xB2xI"),
    **dict.fromkeys((5, 6, 7), struct.Struct("<HxbHQ21xHBB3xB2xI")),
}
_FORMATS = {0: "legacy", 1: "HT", 2: "VHT", 3: "HE", 4: "HE", 5: "EHT", 6: "EHT"}
_MATRICES = {b"BBv1": "I", b"BBv2": "Q"}  # a software radio's, with the type of its dimensions
_ELEMENTS = {b"CD\x40": "<c16", b"CF\x20": "<c8"}
_LARGEST = 1e15  # of a software radio's values, so that their power fits float32


class CsiHeader(NamedTuple):
    """What is the same for packets of one kind."""

    device: int
    format: int
    width: int  # MHz
    hertz: int
    subcarriers: int
    streams: int  # without those of extra sounding
    receivers: int
    antennas: int  # of the Intel 5300's chains
    size: int  # the bytes of the CSI

    def values(self, raw: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
        """CSI [n, receive chains × streams, subcarriers]; None if it does not fit this header."""
        _, read = DEVICES[self.device]
        return read(self, raw, starts) if self.receivers and self.subcarriers else None

    def setting(self) -> str:
        (name, read), chains = DEVICES[self.device], f"{self.receivers} receive chain(s)"
        if read is _intel_5300:
            chains = intel.named(_antennas(self, 1)[0])
        return f"{name}, {_FORMATS.get(self.format, 'unknown')}, {self.width} MHz, {chains}"


def _antennas(own: CsiHeader, count: int) -> np.ndarray:
    return intel.antennas(np.full(count, own.antennas), np.full(count, own.receivers))


def _intel_5300(own: CsiHeader, raw: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
    streams = next((n for n in (1, 2, 3) if intel.size(own.receivers * n) == own.size), None)
    if streams is None or own.receivers > 3:
        return None
    return intel.values(raw, starts, _antennas(own, len(starts)), streams)


def _qca9300(own: CsiHeader, raw: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
    if own.subcarriers not in (56, 114):
        return None
    streams = own.size // atheros.size(own.receivers * own.subcarriers)
    return atheros.values(raw, starts, own.receivers, streams, own.subcarriers) if streams else None


def _intel_ax(own: CsiHeader, raw: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
    """The imaginary part comes first."""
    if not 0 < own.size == 4 * own.receivers * own.streams * own.subcarriers:
        return None
    pairs = packets.rows_at(raw, starts, own.size).view("<i2")
    pairs = pairs.reshape(len(starts), -1, own.subcarriers, 2)
    is_data = intel_ax.is_data(own.subcarriers, _FORMATS.get(own.format) == "HE")
    return packets.as_complex(pairs.compress(is_data, axis=2)[..., ::-1])


def _software_radio(own: CsiHeader, raw: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
    """A matrix [subcarriers, streams, chains], before or after the subcarriers' numbers."""
    body = packets.rows_at(raw, starts, own.size)
    first = body[0].tobytes()
    at = 0 if first[:4] in _MATRICES else 2 * own.subcarriers
    try:
        sizes = struct.Struct(f"<{first[at + 4]}{_MATRICES[first[at : at + 4]]}")
        shape, at = sizes.unpack_from(first, at + 5), at + 5 + sizes.size
        element, is_by_rows = np.dtype(_ELEMENTS[first[at : at + 3]]), first[at + 3] == ord("R")
    except (LookupError, struct.error):
        return None
    body = body[:, at + 4 :]
    fits = 0 < body.shape[1] == math.prod(shape) * element.itemsize
    if not (fits and 0 < len(shape) <= 4 and shape[0] == own.subcarriers and shape[3:] <= (1,)):
        return None
    csi = np.ascontiguousarray(body).view(element)
    if not (abs(csi.view(csi.real.dtype)) < _LARGEST).all():
        return None
    if is_by_rows:
        csi = csi.reshape(-1, *shape).transpose(0, *range(len(shape), 0, -1))
    return np.ascontiguousarray(csi.reshape(len(body), -1, own.subcarriers), np.complex64)


DEVICES = {
    0x5300: ("Intel 5300", _intel_5300),
    0x9300: ("QCA9300", _qca9300),
    0x2000: ("AX200", _intel_ax),
    0x2100: ("AX210", _intel_ax),
    0x1234: ("software radio", _software_radio),
}

"""The Atheros CSI Tool: records of a length, a header, 10-bit CSI and the frame."""

import re
import struct

import numpy as np

from csi_jax.formats.captures import packets
from csi_jax.formats.captures.packets import Capture, Stamps
from csi_jax.formats.captures.parser import Parser

_HEADER = packets.layout(
    time=(2, "<u8"),  # microseconds, of which the card counts 32 bits
    size=(10, "<u2"),  # of the CSI; 0 for a frame without
    megahertz=(12, "<u2"),
    subcarriers=(18, "u1"),
    receivers=(19, "u1"),
    streams=(20, "u1"),
    rssi=(21, "i1"),  # dB above the noise floor, over all chains
    frame=(25, "<u2"),  # its length
)
_MARKS = b"\x00\xff"  # newer loggers begin with a byte for the byte order
_NOISE_FLOOR = -95.0  # dBm, as the driver assumes it
_BITS, _MAX_CHAINS = 10, 3


class Atheros(Parser):
    """The antennas of a packet are its receive chains, each with its streams."""

    START = re.compile(rb".{17}[\0\1][8r][\1-\3]{2}", re.DOTALL)  # 56 or 114 subcarriers
    _HEADER_BYTES = _HEADER.itemsize + 1
    _orders = "<>"  # of the bytes of the router or computer that logged it, until that is known

    def _size(self, data: bytes, offset: int) -> int:
        """By lengths that add up, on a Wi-Fi frequency. A mark is a record of one byte."""
        for order in self._orders:
            length, csi, megahertz, frame = struct.unpack_from(order + "H8xHH11xH", data, offset)
            if length + 2 == _HEADER.itemsize + csi + frame and 2000 < megahertz < 7200:
                self._orders = order
                return length + 2
        return int(offset == 0 and data[0] in _MARKS and self._size(data, 1) > 0)

    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        raw, (starts, ends, done) = np.frombuffer(data, "u1"), self._records(data, is_last, capture)
        header = packets.headers_at(raw, starts, _HEADER.newbyteorder(self._orders[0]))  # type: ignore[arg-type]
        has_csi = (header["size"] > 0) & (ends > starts + 1)
        header, starts = header[has_csi], starts[has_csi] + _HEADER.itemsize
        frames = packets.of_frames(raw, starts + header["size"], ends[has_csi])
        stamps = Stamps(self._times_32(header["time"], capture), *frames, starts)
        alike = (header[n] for n in ("receivers", "streams", "subcarriers", "size", "megahertz"))
        for rows, receivers, streams, count, stated, megahertz in packets.groups(*alike):
            is_known = count in (56, 114) and max(receivers, streams) <= _MAX_CHAINS
            if not (is_known and 0 < size(receivers * streams * count) <= stated):
                capture.broken += len(rows)
                continue
            csi = values(raw, starts[rows], receivers, streams, count)
            dbm, setting = _NOISE_FLOOR + header["rssi"][rows], f"{receivers} receive chain(s)"
            capture.add(csi, dbm, stamps.take(rows), setting, packets.channel_at(megahertz))
        return done


def size(count: int) -> int:
    """The bytes of an even number of complex values."""
    return count * 2 * _BITS // 8


def values(
    raw: np.ndarray, starts: np.ndarray, receivers: int, streams: int, count: int
) -> np.ndarray:
    """CSI [n, receive chains × streams, subcarriers].

    The file has it by subcarrier, stream and chain, the imaginary part first.
    """
    place = np.arange(count * streams * receivers * 2).reshape(count, streams, receivers, 2)
    bit = _BITS * place.transpose(2, 1, 0, 3)[..., ::-1].reshape(-1, count, 2)
    return packets.as_complex(packets.bits_at(raw, starts, bit, _BITS))

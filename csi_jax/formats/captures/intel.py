"""The Intel 5300 under the Linux 802.11n CSI Tool: records of a length, a code and a body."""

import re
import struct

import numpy as np

from csi_jax.formats.captures import packets
from csi_jax.formats.captures.packets import Capture, Stamps
from csi_jax.formats.captures.parser import Parser

_CSI_CODE, _FRAME_CODE = 0xBB, 0xC1
_HEADER = packets.layout(
    time=(3, "<u4"),
    receivers=(11, "u1"),
    streams=(12, "u1"),
    rssi=(13, "3u1"),
    agc=(17, "u1"),
    antennas=(18, "u1"),  # two bits for each receive chain
    rate=(21, "<u2"),
)
_SUBCARRIERS, _PADDING_BITS = 30, 3
_RSSI_OFFSET = 44  # dB
_WIDE = 0x800  # the rate's bit for 40 MHz
_PREFIX = 3  # bytes of a record's length and code


def size(links: int) -> int:
    """The bytes of the CSI of so many receive chains times streams."""
    return (_SUBCARRIERS * (_PADDING_BITS + 16 * links) + 7) // 8


def _pattern(receivers: int, streams: int) -> bytes:
    """Of a CSI record's header, whose two lengths fit its antennas."""
    body = size(receivers * streams)
    prefix = struct.pack(">HB", body + _HEADER.itemsize - 2, _CSI_CODE)
    parts = prefix, bytes([receivers, streams]), struct.pack("<H", body)
    return b"%b.{8}%b.{6}%b" % tuple(map(re.escape, parts))


class Intel5300(Parser):
    """A logged frame is before its CSI in a file that begins with one, and after it otherwise."""

    START = re.compile(b"|".join(_pattern(r, s) for r in (3, 2, 1) for s in (1, 2, 3)), re.DOTALL)
    _HEADER_BYTES = _HEADER.itemsize
    _first_code = b""
    _has_frames: bool | None = None

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        """Whether a CSI record begins the file, or follows the frame that does."""
        return super().recognises(head) and bool(cls.START.search(head))

    def _size(self, data: bytes, offset: int) -> int:
        is_record = data[offset + 2] == _FRAME_CODE or self.START.match(data, offset)
        return 256 * data[offset] + data[offset + 1] + 2 if is_record else 0

    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        raw, (starts, ends, done) = np.frombuffer(data, "u1"), self._records(data, is_last, capture)
        codes, self._first_code = raw[starts + 2], self._first_code or data[2:3]
        if len(codes) == 0:
            return done
        if len(codes) > 1:
            self._has_frames = self._has_frames or _FRAME_CODE in codes
        may_be_half = codes[-1] == self._first_code[0] and self._has_frames is not False
        if may_be_half and done == ends[-1] and not is_last:
            done, codes = int(starts[-1]), codes[:-1]
        rows = np.flatnonzero(codes == _CSI_CODE)
        beside = (rows + (-1 if _FRAME_CODE in self._first_code else 1)).clip(0, len(codes) - 1)
        touches = (starts[beside] == ends[rows]) | (ends[beside] == starts[rows])
        frame_ends = ends[beside] * (touches & (codes[beside] == _FRAME_CODE))
        frames, starts = packets.of_frames(raw, starts[beside] + _PREFIX, frame_ends), starts[rows]
        header = packets.headers_at(raw, starts, _HEADER)
        stamps = Stamps(self._times_32(header["time"], capture), *frames, starts)

        antenna = antennas(header["antennas"], header["receivers"])
        in_use, is_wide = np.bitwise_or.reduce(1 << antenna, axis=1), header["rate"] & _WIDE > 0
        alike = header["receivers"], header["streams"], in_use, is_wide
        for rows, _, streams, _, wide in packets.groups(*alike):
            csi = values(raw, starts[rows] + _HEADER.itemsize, antenna[rows], streams)
            setting = f"{named(antenna[rows[0]])}, {40 if wide else 20} MHz"
            capture.add(csi, _dbm(header[rows]), stamps.take(rows), setting)
        return done


def antennas(selection: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """The antenna [n, 3] of each receive chain, from two bits each; 4 if it is not in use."""
    antenna = selection[:, None] >> np.array([0, 2, 4]) & 3
    return np.where(np.arange(3) < receivers[:, None], antenna, 4)


def named(antenna: np.ndarray) -> str:
    """One packet's `antennas`, as on the card."""
    return "antennas " + "".join("ABC?"[at] for at in np.sort(antenna[antenna < 4]))


def values(raw: np.ndarray, starts: np.ndarray, antenna: np.ndarray, streams: int) -> np.ndarray:
    """CSI [n, antennas × streams, subcarriers] from signed bytes that straddle the file's."""
    receivers = int((antenna[0] < 4).sum())
    count = 2 * receivers * streams
    bit = np.arange(_SUBCARRIERS) * (_PADDING_BITS + 8 * count) + _PADDING_BITS
    bit = bit[:, None] + 8 * np.arange(count).reshape(receivers, streams, 1, 2)
    pairs, order = packets.bits_at(raw, starts, bit, 8), antenna[:, :receivers].argsort(stable=True)
    csi = packets.as_complex(pairs[np.arange(len(starts))[:, None], order])
    return csi.reshape(len(csi), -1, _SUBCARRIERS)


def _dbm(header: np.ndarray) -> np.ndarray:
    """The power over all receive chains; one that is not in use reports 0."""
    power = np.where(header["rssi"] > 0, 10 ** (header["rssi"] / 10), 0).sum(axis=1)
    return 10 * np.log10(np.maximum(power, 1)) - _RSSI_OFFSET - header["agc"]

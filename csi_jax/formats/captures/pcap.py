"""Where the UDP payloads lie in a pcap or pcapng file."""

import re
import struct

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats.captures import packets
from csi_jax.formats.captures.packets import Capture
from csi_jax.formats.captures.parser import LONGEST_RECORD, Parser

# The first bytes: the byte order, and the parts of a second in a time.
_CLASSIC = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e6),
    b"\xa1\xb2\xc3\xd4": (">", 1e6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e9),
    b"\xa1\xb2\x3c\x4d": (">", 1e9),
}
_SECTION, _LITTLE_ENDIAN = b"\n\r\r\n", b"\x4d\x3c\x2b\x1a"
_FILE_HEADER, _RECORD_HEADER = 24, 16
_INTERFACE, _PACKET, _RESOLUTION = 1, 6, 9  # pcapng's block types, and an option
_LINK_BYTES = {1: 14, 101: 0, 113: 16, 228: 0, 276: 20}  # Ethernet, raw IP and Linux's "any"
_UDP, _UDP_HEADER = 17, 8
_LONGEST_FRAME = 1 << 18
_Columns = tuple[np.ndarray, ...]
# Where a record of Nexmon's may begin, by the source address that it gives its frames.
_RECORD_START = re.compile(b".{22}NEXMON", re.DOTALL)
_BLOCK_START = re.compile(b".{34}NEXMON", re.DOTALL)
HEADER = struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, _LONGEST_FRAME, 1)  # of `record`s


def record(payload: bytes, time: float) -> bytes:
    """A UDP datagram that came at this Unix time, as tcpdump would have stored Nexmon's."""
    length = _UDP_HEADER + len(payload)
    ip = struct.pack(">BxH4xBB2x8B", 0x45, 20 + length, 1, _UDP, *[10] * 4, *[255] * 4)
    udp = struct.pack(">3H2x", 5500, 5500, length)
    frame = b"\xff" * 6 + b"NEXMON\x08\x00" + ip + udp + payload
    return struct.pack("<4I", *divmod(round(time * 1e6), 10**6), len(frame), len(frame)) + frame


class Pcap(Parser):
    """One file or stream, which may begin anew."""

    START = re.compile(b"|".join(map(re.escape, [*_CLASSIC, _SECTION])))
    SUFFIX, _HEADER_BYTES = ".pcap", _FILE_HEADER
    _is_classic, _order = True, "<"
    _interfaces: tuple[tuple[int, float], ...] = ()  # the link type, and ticks in a second

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        """By the magic number."""
        return bool(cls.START.match(head))

    def _datagrams(self, data: bytes, is_last: bool, capture: Capture) -> _Columns:
        """The offsets of the records with UDP over IPv4; their payloads' starts and ends; times.

        One more offset, at the end, is that of the bytes that wait for more.
        """
        raw = np.frombuffer(data, np.uint8)
        if data.startswith(_SECTION) and not self._header:
            self._is_classic = False
        start_of = _RECORD_START if self._is_classic else _BLOCK_START
        starts, ends, done = self._records(data, is_last, capture, start_of)
        frames = self._of_records if self._is_classic else self._of_blocks
        record, ip, end, time = frames(data, starts, ends)
        first, protocol = (raw.take(ip + at, mode="clip").astype(int) for at in (0, 9))
        start = ip + 4 * (first & 15) + _UDP_HEADER
        is_udp = (first >> 4 == 4) & (protocol == _UDP) & (start <= end)
        return np.r_[record[is_udp], done], start[is_udp], end[is_udp], time[is_udp]

    def _size(self, data: bytes, offset: int) -> int:
        """That of a record, or of a file's header, which it notes."""
        if not self._is_classic:
            return self._block(data, offset)
        if known := _CLASSIC.get(data[offset : offset + 4]):
            self._order, self._header = known[0], data[offset : offset + _FILE_HEADER]
            link = struct.unpack_from(f"{self._order}I", data, offset + 20)[0] & 0xFFFF
            self._interfaces = ((link, known[1]),)
            return _FILE_HEADER
        parts, length = struct.unpack_from(self._order + "4xII", data, offset)
        fits = self._interfaces and 0 < length <= _LONGEST_FRAME and parts <= self._interfaces[0][1]
        return _RECORD_HEADER + length if fits else 0

    def _of_records(self, data: bytes, start: np.ndarray, end: np.ndarray) -> _Columns:
        link, per_second = self._interfaces[0] if self._interfaces else (1, 1e6)
        raw, is_frame = np.frombuffer(data, np.uint8), end - start > _FILE_HEADER
        start, end = start[is_frame], end[is_frame]
        seconds, parts = packets.rows_at(raw, start, 8).view(f"{self._order}u4").T
        return start, start + _RECORD_HEADER + _link_bytes(link), end, seconds + parts / per_second

    def _block(self, data: bytes, offset: int) -> int:
        """The size of a block of pcapng, which stands at both of its ends."""
        if data.startswith(_SECTION, offset):
            self._order = "<" if data.startswith(_LITTLE_ENDIAN, offset + 8) else ">"
        size = struct.unpack_from(f"{self._order}I", data, offset + 4)[0]
        end = offset + size
        fits = end > len(data) or data[end - 4 : end] == data[offset + 4 : offset + 8]
        return size if fits and 12 <= size <= LONGEST_RECORD and size % 4 == 0 else 0

    def _of_blocks(self, data: bytes, starts: np.ndarray, ends: np.ndarray) -> _Columns:
        frames, order = [], self._order
        for offset, end in zip(starts.tolist(), ends.tolist(), strict=True):
            kind, size = struct.unpack_from(f"{order}I", data, offset)[0], end - offset
            if data.startswith(_SECTION, offset):
                self._interfaces, self._header = (), data[offset:end]
            elif kind == _INTERFACE and size >= 20:
                self._header += data[offset:end]
                link = struct.unpack_from(f"{order}H", data, offset + 8)[0]
                self._interfaces += ((link, _per_second(data[offset + 16 : end - 4], order)),)
            elif kind == _PACKET and size >= 32:
                number, high, low, length = struct.unpack_from(f"{order}4I", data, offset + 8)
                if number < len(self._interfaces) and length <= size - 32:
                    (link, per_second), start = self._interfaces[number], offset + 28
                    time = (high << 32 | low) / per_second
                    frames.append((offset, start + _link_bytes(link), start + length, time))
        table = np.array(frames, np.float64).reshape(-1, 4).T
        return *table[:3].astype(np.int64), table[3]


def _per_second(options: bytes, order: str) -> float:
    while len(options) > 4:
        code, length = struct.unpack_from(f"{order}HH", options)
        if code == _RESOLUTION:
            return (2.0 if options[4] & 128 else 10.0) ** (options[4] & 127)
        options = options[4 + length + -length % 4 :]
    return 1e6


def _link_bytes(link: int) -> int:
    if link not in _LINK_BYTES:
        raise InputError(
            f"holds frames of link type {link}, not Nexmon's UDP: capture with"
            " `tcpdump -i wlan0 dst port 5500`"
        )
    return _LINK_BYTES[link]

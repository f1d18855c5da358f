"""PicoScenes: frames of named segments, each with its own version, for several cards and radios."""

import re
import struct
from collections.abc import Container, Iterator

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats.captures import intel_ax, packets, picoscenes_csi
from csi_jax.formats.captures.packets import Capture, Stamps, headers_at
from csi_jax.formats.captures.parser import Parser

_MAGIC = b"\x15\x03\x15\x20"
_FRAME = struct.Struct("<I4sHB")  # the length of what follows, the magic, version and segments
_MORE_HEADER = {1: (0, 0), 2: (2, 4)}  # bytes before the segments, and before the 802.11 frame
_LONGEST_FRAME = 1 << 28  # with a software radio's baseband samples
# RxSBasic by version: the offset of the noise floor, which the RSSI follows, and their type.
_BASIC = {1: (21, "i1"), 2: (23, "i1"), 3: (27, "i1"), 4: (35, "i1"), 5: (37, "i1"), 6: (37, "<f4")}
_CLOCK_AT, _HOST_TIME_AT, _HAS_HOST_TIME = 2, 10, 4  # microseconds; nanoseconds, from this version
_ABSOLUTE_RSSI = 3  # from this version on; before, it is above the noise floor
_RSSI_RANGE = (-200, 100)  # dBm
# That of one name in each frame, with its content's offsets; zeros where a frame has none.
_SEGMENT = np.dtype([("version", int), ("start", int), ("end", int)])
_SEGMENTS = (b"RxSBasic", b"MVMExtra", b"CSI")


class PicoScenes(Parser):
    """A version that is not known is refused."""

    START = re.compile(b".{4}" + re.escape(_MAGIC), re.DOTALL)
    SUFFIX, _HEADER_BYTES = ".csi", _FRAME.size

    def _size(self, data: bytes, offset: int) -> int:
        length, magic, _, _ = _FRAME.unpack_from(data, offset)
        return length + 4 if magic == _MAGIC and _FRAME.size <= length < _LONGEST_FRAME else 0

    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        raw, (starts, ends, done) = np.frombuffer(data, "u1"), self._records(data, is_last, capture)
        segments, frame, is_sound = _segments(raw, starts, ends)
        capture.broken += int((~is_sound).sum())
        rows = np.flatnonzero(is_sound & segments["end"][[0, 2]].all(axis=0))
        basic, extra, csi = segments[:, rows]
        rssi, time = _rssi(raw, basic), self._time(raw, basic, extra, capture)
        stamps = Stamps(time, *packets.of_frames(raw, frame[rows], ends[rows]), csi["start"])
        is_heard = (_RSSI_RANGE[0] < rssi) & (rssi < _RSSI_RANGE[1])
        for rows, version in _by_version("CSI segment", csi["version"], picoscenes_csi.HEADERS):
            layout = picoscenes_csi.HEADERS[version]
            stored = headers_at(raw, csi["start"][rows], f"V{layout.size}")
            for own, _, heard in packets.groups(np.unique_inverse(stored)[1], is_heard[rows]):
                header, own = picoscenes_csi.CsiHeader(*layout.unpack(stored[own[0]])), rows[own]
                body = csi["start"][own] + layout.size
                fits = heard and (body + header.size <= csi["end"][own]).all()
                if fits and header.device not in picoscenes_csi.DEVICES:
                    capture.unknown[f"device 0x{header.device:04x}"] += len(own)
                elif fits and (values := header.values(raw, body)) is not None:
                    channel = packets.channel_at(header.hertz / 1e6)
                    capture.add(values, rssi[own], stamps.take(own), header.setting(), channel)
                else:
                    capture.broken += len(own)
        return done

    def _time(
        self, raw: np.ndarray, basic: np.ndarray, extra: np.ndarray, capture: Capture
    ) -> np.ndarray:
        """The host's; or else the card's, which an AX200 may have only in its own header."""
        host = headers_at(raw, basic["start"] + _HOST_TIME_AT, "<u8")
        if host.all() and (basic["version"] >= _HAS_HOST_TIME).all():
            return self._times(host / 1e9, capture)
        card = headers_at(raw, basic["start"] + _CLOCK_AT, "<u8")
        own = headers_at(raw, extra["start"] + 2 + intel_ax.CLOCK_AT, "<u4")  # after its length
        return self._times_32(np.select([card > 0, extra["end"] > 0], [card, own], np.nan), capture)


def _segments(raw: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """The `_SEGMENTS` [3, frames], the offset of each 802.11 frame, and which frames are sound.

    A segment has the length of what follows, that of its name, the name and a version.
    """
    before, between = np.zeros((2, len(starts)), int)
    for rows, version in _by_version("frame", headers_at(raw, starts + 8, "<u2"), _MORE_HEADER):
        before[rows], between[rows] = _MORE_HEADER[version]
    found, count = np.zeros((len(_SEGMENTS), len(starts)), _SEGMENT), raw[starts + 10]
    offset, is_sound = starts + _FRAME.size + before, np.ones(len(starts), bool)
    for number in range(count.max(initial=0)):
        rows = np.flatnonzero(is_sound & (number < count))
        at = offset[rows]
        length, name = headers_at(raw, at + 4, "u1"), headers_at(raw, at + 5, "<u8")
        body, end = at + 7 + length, at + 4 + headers_at(raw, at, "<u4")
        is_sound[rows], offset[rows] = (body <= end) & (end <= ends[rows]), end
        own = np.rec.fromarrays([headers_at(raw, body - 2, "<u2"), body, end], _SEGMENT)
        for text, table in zip(_SEGMENTS, found, strict=True):
            is_named = name & (1 << 8 * len(text)) - 1 == int.from_bytes(text, "little")
            is_named &= (length == len(text)) | (length == len(text) + 1)  # with a closing zero
            table[rows[is_named]] = own[is_named]
    return found, offset + between, is_sound


def _rssi(raw: np.ndarray, basic: np.ndarray) -> np.ndarray:
    rssi = np.zeros(len(basic))
    for rows, version in _by_version("RxSBasic segment", basic["version"], _BASIC):
        at, kind = _BASIC[version]
        with np.errstate(invalid="ignore"):  # of a damaged float
            rssi[rows] = headers_at(raw, basic["start"][rows] + at + np.dtype(kind).itemsize, kind)
        if version < _ABSOLUTE_RSSI:
            rssi[rows] += headers_at(raw, basic["start"][rows] + at, kind)
    return rssi


def _by_version(
    name: str, versions: np.ndarray, known: Container[int]
) -> Iterator[tuple[np.ndarray, int]]:
    for rows, version in packets.groups(versions):
        if version not in known:
            raise InputError(
                f"has version {version} of PicoScenes' {name}, which is not known: convert it with"
                " PicoScenes' own toolbox, and save the CSI as .npz or .mat"
            )
        yield rows, version

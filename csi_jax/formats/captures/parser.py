"""Parsers take a capture's bytes in pieces of any size, and give its whole packets."""

import abc
import re
from typing import NamedTuple

import numpy as np

from csi_jax.formats import clocks
from csi_jax.formats.captures.packets import Capture, Shape
from csi_jax.survey.provenance import Edition

LONGEST_RECORD = 1 << 22  # bytes; more without a whole packet are garbage
_TICKS = 1 << 32


class Wanted(NamedTuple):
    """How to read a packet that can be read in two ways."""

    shape: Shape | None = None
    edition: Edition = Edition.CURRENT


class Parser(abc.ABC):
    """One file or stream of one tool."""

    START = re.compile(b"^")  # matches where a stream that was joined midway may be taken up
    SUFFIX = ".dat"
    _HEADER_BYTES = 1  # that `_size` needs

    def __init__(self, wanted: Wanted = Wanted()) -> None:  # noqa: B008  (it is immutable)
        self.wanted, self._header = wanted, b""
        self._rest, self._clock = b"", clocks.Clock()

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        """By a file's first bytes."""
        return len(head) >= cls._HEADER_BYTES and cls()._size(head, 0) > 0  # noqa: SLF001

    def feed(self, data: bytes, is_last: bool = False) -> Capture:
        """The packets that these bytes complete. The rest waits for more, unless none come."""
        data, self._rest, capture = self._rest + data, b"", Capture()
        self._rest = data[self._take(data, is_last, capture) :]
        if is_last or len(self._rest) > LONGEST_RECORD:
            capture.broken += bool(self._rest)
            self._rest = b""
        return capture

    @property
    def preamble(self) -> bytes | None:
        """What a new file needs before the next bytes; None in the middle of a packet."""
        return None if self._rest else self._header

    @abc.abstractmethod
    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        """Add the whole packets to the capture. Gives the number of bytes that are done with."""

    def _size(self, data: bytes, offset: int) -> int:
        """The length of the binary record at an offset, or 0 if no header is there."""
        return 0

    def _records(
        self, data: bytes, is_last: bool, capture: Capture, start: re.Pattern[bytes] | None = None
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The starts and ends of the whole records, and the bytes that need not be seen again.

        Damage loses only the records that it touches: `start`, or else `START`, finds the next.
        """
        size_at, start = self._size, start or self.START
        starts, ends, offset, last = [], [], 0, len(data) - self._HEADER_BYTES
        size = size_at(data, offset) if offset <= last else 0
        while offset <= last:
            resumed = end = offset + size
            if end > len(data) and not is_last:
                break
            following = size_at(data, end) if size and end <= last else 0
            if not (following or (size and last < end <= len(data))):
                found = start.search(data, offset + 1)
                while found and found.start() <= last and not size_at(data, found.start()):
                    found = start.search(data, found.start() + 1)
                resumed = found.start() if found else len(data) if is_last else max(last, end) + 1
                following = size_at(data, resumed) if resumed <= last else 0
                capture.broken += 1
            if size and end <= resumed:
                starts.append(offset)
                ends.append(end)
            offset, size = resumed, following
        return np.array(starts, np.int64), np.array(ends, np.int64), offset

    def _times(self, seconds: np.ndarray, capture: Capture) -> np.ndarray:
        """From a clock that does not wrap."""
        time, breaks = self._clock.advance(seconds)
        capture.breaks += breaks
        return time

    def _times_32(self, microseconds: np.ndarray, capture: Capture) -> np.ndarray:
        """From a clock of 32 bits, which wraps after 72 minutes."""
        self._clock.period = clocks.WRAP_32
        signed = microseconds.astype(np.float64)
        return self._times(np.where(signed < 0, signed + _TICKS, signed) / 1e6, capture).round(6)

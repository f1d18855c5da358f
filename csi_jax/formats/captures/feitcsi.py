"""FeitCSI, for Intel's AX200 and AX210: a header, then int16 pairs by receiver and stream."""

import re
import struct

import numpy as np

from csi_jax.formats.captures import intel_ax, packets
from csi_jax.formats.captures.packets import Capture, Stamps
from csi_jax.formats.captures.parser import Parser

_PAYLOAD_AT = 272
_SIZES = struct.Struct("<I42xBB4xI")  # the payload's bytes; receivers, streams and subcarriers
_HEADER = packets.layout(
    unix_time=(12, "<u8"),  # microseconds; zero in the files of early versions
    receivers=(46, "u1"),
    streams=(47, "u1"),
    subcarriers=(52, "<u4"),
    rssi=(60, "2<u4"),  # of each chain, in dB below a milliwatt
    sender=(68, "V6"),
    clock=(intel_ax.CLOCK_AT, "<u4"),
    rate=(92, "<u4"),
)
_MAX_CHAINS, _MIN_SUBCARRIERS, _MAX_SUBCARRIERS = 4, 26, 4096
_MODES = ("CCK", "legacy", "HT", "VHT", "HE", "EHT", "unknown", "unknown")
_UNUSED_RSSI = 127  # the RSSI of a chain that is not in use


class FeitCsi(Parser):
    """The tool appends to its file, so a record that was cut may have others after it."""

    START = re.compile(rb".{3}\0.{42}[\1-\4]{2}.{6}\0\0", re.DOTALL)
    SUFFIX, _HEADER_BYTES = ".csi", _SIZES.size

    def _size(self, data: bytes, offset: int) -> int:
        """There is no magic number, but the header's sizes must agree."""
        size, receivers, streams, count = _SIZES.unpack_from(data, offset)
        fits = max(receivers, streams) <= _MAX_CHAINS
        fits &= _MIN_SUBCARRIERS <= count <= _MAX_SUBCARRIERS
        return _PAYLOAD_AT + size if fits and 0 < size == 4 * receivers * streams * count else 0

    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        raw, (starts, _, done) = np.frombuffer(data, "u1"), self._records(data, is_last, capture)
        header = packets.headers_at(raw, starts, _HEADER)
        if header["unix_time"].all():
            time = self._times(header["unix_time"] / 1e6, capture)
        else:
            time = self._times_32(header["clock"], capture)
        unnumbered = np.full(len(starts), np.nan)
        stamps = Stamps(time, packets.addresses(header["sender"]), unnumbered, starts)
        sizes = (header[name] for name in ("receivers", "streams", "subcarriers"))
        for rows, receivers, streams, count, mode in packets.groups(
            *sizes, header["rate"] >> 8 & 7
        ):
            pairs = packets.rows_at(
                raw, starts[rows] + _PAYLOAD_AT, 4 * receivers * streams * count
            )
            csi = packets.as_complex(pairs.view("<i2").reshape(len(rows), -1, count, 2))
            if not (is_used := self._used(csi, _MODES[mode] == "HE")).any():
                capture.broken += len(rows)
                continue
            rssi = header["rssi"][rows, :receivers].astype(np.float64)
            power = 10 ** (-np.where((rssi > 0) & (rssi < _UNUSED_RSSI), rssi, _UNUSED_RSSI) / 10)
            dbm, setting = 10 * np.log10(power.sum(axis=1)), f"{receivers} receive chain(s)"
            capture.add(
                csi.compress(is_used, 2), dbm, stamps.take(rows), f"{_MODES[mode]}, {setting}"
            )
        return done

    def _used(self, csi: np.ndarray, is_he: bool) -> np.ndarray:
        """The card writes zeros for the pilots. In a few packets, others may be zero by chance."""
        count, wanted = csi.shape[2], self.wanted.shape
        is_used = csi.any(axis=(0, 1)) & ~intel_ax.is_padding(count)
        is_data = intel_ax.is_data(count, is_he)
        is_short = wanted is not None and is_used.sum() < wanted[1] == is_data.sum()
        return is_data if is_short and is_used.any() else is_used

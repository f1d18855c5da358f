"""ESP32 logs of esp-csi, esp-radar and ESP32-CSI-Tool: a line's subcarriers, and its time."""

from typing import NamedTuple

import numpy as np

from csi_jax.formats import clocks
from csi_jax.formats.captures import esp32_lines, packets
from csi_jax.formats.captures.esp32_lines import SerialLog
from csi_jax.formats.captures.packets import Capture, Packets, Stamps
from csi_jax.formats.captures.parser import Parser, Wanted
from csi_jax.survey.provenance import Edition

# The chip may corrupt its first four bytes, which can hold subcarrier 1, so that is never used.
_LEGACY = np.setdiff1d(packets.tones(1, 26), [1])
_HT20, _HT40 = packets.tones(1, 28), packets.tones(2, 58)
_LEGACY_BINS = 64
_WITH_LEGACY = (64, 128, 188, 190, 192, 306)  # lists of so many values begin with that field
# Newer chips give one field alone.
_ALONE = {
    53: _LEGACY,
    57: _HT20,
    117: _HT40,
    **dict.fromkeys((245, 256), packets.tones(2, 122)),
}
_TWICE = (114, 234, 490)  # under STBC, two such fields
# Lists without guards or the centre: esp-radar's LLTF from subcarrier 1, and the C5's of 12 bits.
_PACKED = {52: (_LEGACY - (_LEGACY > 0)) % 52, 26: np.arange(26)}
_PRINTED_LATE = 0.05  # seconds, by which the tool's clock and the radio's may differ in a step


class _Field(NamedTuple):
    """A training field's place in the list."""

    name: str
    columns: np.ndarray


class Esp32(Parser):
    """Each packet's HT-LTF if it has one; but every packet's LLTF if that shape is wanted."""

    SUFFIX = ".csv"
    recognises = staticmethod(esp32_lines.recognises)

    def __init__(self, wanted: Wanted = Wanted()) -> None:  # noqa: B008  (it is immutable)
        super().__init__(wanted)
        self._lines = esp32_lines.LogReader()
        self._clock_name: str | None = None
        self._reference = np.full(2, np.nan)  # the tool's and the radio's seconds, at one packet

    def _header(self) -> bytes:
        return self._lines.header.encode()

    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        done = len(data) if is_last else max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        if done % 2 and not is_last and data[:64].count(0) > 16:  # UTF-16
            done += 1 if done < len(data) else -1
        lines = self._lines.parse(data[:done])
        counts = np.array([len(values) for values in lines.values], int)
        stamps = Stamps(
            self._time(lines, capture), lines.sender, lines.number, np.arange(len(counts))
        )
        capture.broken += lines.broken
        for rows in packets.group_rows(counts, lines.secondary, lines.channel, lines.is_newer):
            first, (count, odd) = rows[0], divmod(int(counts[rows[0]]), 2)
            if odd or count not in (*_WITH_LEGACY, *_ALONE, *_TWICE, *_PACKED):
                capture.unknown[f"lists of {counts[first]} numbers"] += len(rows)
                continue
            pairs = np.stack([lines.values[row] for row in rows]).reshape(len(rows), count, 2)
            if count == 53 and _has_12_bits(pairs):
                pairs = (pairs[:, :52, 1] << 28 >> 20 | pairs[:, :52, 0] & 255).reshape(-1, 26, 2)
            values = packets.as_complex(pairs[..., ::-1])  # the imaginary part comes first
            field = _field(values, int(lines.secondary[first]), lines.is_newer[first], self.wanted)
            csi = packets.at_power(values.take(field.columns, axis=1)[:, None], lines.rssi[rows])
            channel = max(int(lines.channel[first]), 0)
            capture.kinds.append(Packets(csi, stamps.take(rows), field.name, channel))
        return done

    def _time(self, lines: SerialLog, capture: Capture) -> np.ndarray:
        """The host's if the log has it; or else the tool's; or else the radio's."""
        if self._clock_name is None and lines.values:
            names = "host_time", "seconds"
            known = (name for name in names if np.isnan(getattr(lines, name)).mean() <= 0.5)
            self._clock_name = next(known, "microseconds")
        if self._clock_name == "host_time":
            return self._times(lines.host_time, capture)
        if self._clock_name == "seconds":
            return self._times(self._padded(lines), capture)
        return self._times_32(lines.microseconds, capture)

    def _padded(self, lines: SerialLog) -> np.ndarray:
        """Early versions of ESP32-CSI-Tool print 1 s and 10,000 µs as 1.10000, later ones 1.01.

        A time with under six decimals takes the reading that agrees with the radio's clock, as
        counted from the last line that has all six.
        """
        both = np.r_[self._reference[None], np.c_[lines.seconds, lines.microseconds / 1e6]]
        is_sure = np.isfinite(both).all(axis=1) & np.r_[True, ~lines.is_short]
        if not is_sure.any():
            return lines.seconds
        last = np.maximum.accumulate(np.where(is_sure, np.arange(len(both)), is_sure.argmax()))
        self._reference, (seconds, radio) = both[last[-1]], both[last[1:]].T
        elapsed = (both[1:, 1] - radio + clocks.WRAP_32 / 2) % clocks.WRAP_32 - clocks.WRAP_32 / 2
        fraction, whole = np.modf(lines.seconds)
        readings = whole[:, None] + fraction[:, None] / 10.0 ** np.arange(6)
        errors = np.nan_to_num(abs(readings - (seconds + elapsed)[:, None]), nan=np.inf)
        is_unpadded = (errors[:, 0] > _PRINTED_LATE) & (errors.min(axis=1) < 4 * _PRINTED_LATE)
        digits = np.round(fraction[:, None] * 1e6 / 10.0 ** np.arange(6), 3)
        errors[digits != digits.round()] = np.inf  # not whole microseconds
        best = readings[np.arange(len(readings)), errors.argmin(axis=1)]
        return np.where(lines.is_short & is_unpadded, best, lines.seconds)


def _has_12_bits(pairs: np.ndarray) -> bool:
    """Whether the C5's raw LLTF has a number in two bytes, of which the second holds four bits."""
    low, high = pairs[:, :52, 0], pairs[:, :52, 1]
    return bool(((high >= -8) & (high < 16)).all() and abs(low).mean() > 32)


def _field(values: np.ndarray, secondary: int, is_newer: bool, wanted: Wanted) -> _Field:
    """Without a secondary channel the centre frequency comes first; with one, in the middle."""
    count = values.shape[1]
    if count in _PACKED:
        return _Field("LLTF", _PACKED[count])
    if count in _TWICE:
        values, count = values[:, : count // 2], count // 2
    if count in _ALONE:
        tones = _ALONE[count]
        columns = tones % count if _begins_at_centre(values) else tones + count // 2
        return _Field("one field", columns)
    if count == 128 and is_newer and wanted.edition > Edition.FIRST_CHIPS and _is_one_field(values):
        return _Field("HT-LTF", _HT40 + 64)
    at_centre = secondary == 0 if secondary >= 0 else _begins_at_centre(values[:, :_LEGACY_BINS])
    first = _Field("LLTF", _LEGACY % 64 if at_centre else _LEGACY + 32)
    if wanted.shape == (1, len(_LEGACY)) or count == _LEGACY_BINS:
        return first
    if count == 306:
        columns = _HT40 % 121
    elif at_centre:
        columns = _HT20 % 64
    elif count == 192:
        columns = _HT40 % 128
    else:
        columns = _HT20 + (30 if count == 188 else 32)
    second = _Field("HT-LTF", _LEGACY_BINS + columns)
    least = 0.8 if wanted.shape == (1, len(columns)) else 1  # a weak packet has zeros by chance
    is_filled = second.columns.max() < count and values[:, second.columns].any(0).mean() >= least
    return second if is_filled else first


def _is_one_field(values: np.ndarray) -> bool:
    """Whether 128 values are the C6's HT40, from −64 to 63. Two fields are empty at 32 and 96."""
    power = np.median(abs(values), axis=0)
    return bool(power[[32, 96]].max() > 0.1 * np.median(power))


def _begins_at_centre(values: np.ndarray) -> bool:
    """For a log that does not say: by where the guards are empty, or the centre if it has none."""
    power, middle = np.median(abs(values), axis=0), values.shape[1] // 2
    if values.shape[1] % 2:
        return bool(power[0] < power[middle])
    return bool(power[[middle - 2, middle + 2]].sum() < power[[2, -2]].sum())

"""ESP32 logs of esp-csi, esp-radar and ESP32-CSI-Tool: a line's subcarriers, and its time."""

import numpy as np

from csi_jax.formats import clocks
from csi_jax.formats.captures import esp32_lines, packets
from csi_jax.formats.captures.packets import Capture, Stamps
from csi_jax.formats.captures.parser import Wanted
from csi_jax.survey.provenance import Edition

_Field = tuple[str, np.ndarray]  # a training field's name, and its places in the list
# The chip may corrupt its first four bytes, which can hold subcarrier 1, so that is never used.
_LEGACY = np.setdiff1d(packets.tones(1, 26), [1])
_HT20, _HT40 = packets.tones(1, 28), packets.tones(2, 58)
_LEGACY_BINS = 64
_WITH_LEGACY = (64, 128, 188, 190, 192, 306)  # lists of so many values begin with that field
# Newer chips give one field alone.
_ALONE = {53: _LEGACY, 57: _HT20, 117: _HT40, **dict.fromkeys((245, 256), packets.tones(2, 122))}
_TWICE = (114, 234, 490)  # under STBC, two such fields
# esp-radar leaves out the guards and the centre. A C5's or C6's list then begins with one field of
# so many values, and an older chip's with the LLTF.
_PACKED_ALONE = {26: 26, 56: 56, 112: 56, 228: 114, 242: 242}
_PACKED_WITH_LEGACY = (52, 108, 164, 276)
_LOOKALIKES = {  # a second layout of the same length
    **dict.fromkeys((64, 128), ("HT-LTF", _HT20 + 32)),  # the C6's HT20, alone or under STBC
    114: ("one field", np.arange(114)),  # esp-radar's HT40, not the C5's HT20 under STBC
    256: ("HT-LTF", _HT40 + 64),  # the C6's HT40 under STBC, not 802.11ax
}
_FIRST_COUNTS = {*_WITH_LEGACY, *_ALONE, *_TWICE, 26, 52}  # of `Edition.FIRST_LAYOUTS`
_COUNTS = {*_FIRST_COUNTS, *_PACKED_ALONE, *_PACKED_WITH_LEGACY}
_JUMP = 3  # times an ordinary step, between the band's two edges
_PRINTED_LATE = 0.05  # seconds, by which the tool's clock and the radio's may differ in a step
_WHICH_ORDER = (
    "its lines do not show whether esp-radar lists the subcarriers from +1, as it did, or from the"
    " lowest, as it does now: give --subcarrier_order=ascending for the first, =fft for the second"
)


class Esp32(esp32_lines.SerialLog):
    """Each packet's HT-LTF if it has one; but every packet's LLTF if that shape is wanted."""

    _clock_name: str | None = None
    _reference = np.full(2, np.nan)  # the tool's and the radio's seconds, at one packet
    _ascends: bool | None = None  # what esp-radar's values have shown so far

    def _take(self, data: bytes, is_last: bool, capture: Capture) -> int:
        done = len(data) if is_last else max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        if done % 2 and not is_last and data[:64].count(0) > 16:  # UTF-16
            done += 1 if done < len(data) else -1
        lines = self._lines(data[:done], capture)
        lengths, index = np.fromiter(map(len, lines["data"]), int), np.arange(len(lines))
        stamps = Stamps(self._time(lines, capture), lines["mac"], lines["id"], index)
        is_current = self.wanted.edition > Edition.FIRST_LAYOUTS
        is_wide = (lines["bandwidth"] != 0) & (lengths == 2 * 164)
        alike = lengths, lines["secondary_channel"], lines["channel"], lines["sig_mode"] == -1
        for rows, length, secondary, channel, is_newer, _ in packets.groups(*alike, is_wide):
            if length / 2 not in (_COUNTS if is_current else _FIRST_COUNTS):
                capture.unknown[f"lists of {length} numbers"] += len(rows)
                continue
            pairs = np.concatenate(lines["data"][rows].tolist()).reshape(len(rows), -1, 2)
            if (length == 106 or (length == 104 and is_current)) and _has_12_bits(pairs):
                pairs = (pairs[:, :52, 1] << 28 >> 20 | pairs[:, :52, 0] & 255).reshape(-1, 26, 2)
            values = packets.as_complex(pairs[..., ::-1])  # the imaginary part comes first
            is_other = _is_lookalike(values, is_newer, self.wanted) & is_current
            for own, is_lookalike in packets.groups(is_other):
                part, own = values[own], rows[own]
                if is_lookalike:
                    name, columns = _LOOKALIKES[values.shape[1]]
                elif values.shape[1] in _PACKED_WITH_LEGACY:
                    name, columns = self._packed(part, lines[own], capture)
                else:
                    name, columns = _field(part, secondary, is_newer, self.wanted)
                csi = part.take(columns, axis=1)[:, None]
                capture.add(csi, lines["rssi"][own], stamps.take(own), name, max(channel, 0))
        return done

    def _packed(self, values: np.ndarray, lines: np.ndarray, capture: Capture) -> _Field:
        """esp-radar begins at −26, but its earlier versions at +1 if there is no second channel.

        The newest print 0 as the frame's length. An HT-LTF of 40 MHz lacks some subcarriers here.
        """
        if self.wanted.edition <= Edition.FIRST_LAYOUTS:
            ascends = False
        elif not (ascends := lines["secondary_channel"][0] > 0 or not lines["sig_len"].any()):
            self._ascends = _ascends(values[:, :52]) if self._ascends is None else self._ascends
            ascends = bool(self._ascends)
            if self._ascends is None:
                capture.is_ascending, capture.warnings = False, (_WHICH_ORDER,)
        is_narrow = values.shape[1] == 108 or (values.shape[1] == 164 and not lines["bandwidth"][0])
        if is_narrow and self.wanted.shape != (1, len(_LEGACY)):
            return "HT-LTF", 52 + np.roll(np.arange(56), 0 if ascends else 28)
        return "LLTF", (_LEGACY - (_LEGACY > 0) + 26 * ascends) % 52

    def _time(self, lines: np.ndarray, capture: Capture) -> np.ndarray:
        """The host's if the log has it; or else the tool's; or else the radio's."""
        if self._clock_name is None and len(lines):
            known = (n for n in ("host_time", "real_timestamp") if np.isnan(lines[n]).mean() <= 0.5)
            self._clock_name = next(known, "local_timestamp")
        if self._clock_name == "host_time":
            return self._times(lines["host_time"], capture)
        if self._clock_name == "real_timestamp":
            return self._times(self._padded(lines), capture)
        return self._times_32(lines["local_timestamp"], capture)

    def _padded(self, lines: np.ndarray) -> np.ndarray:
        """Early versions of ESP32-CSI-Tool print 1 s and 10,000 µs as 1.10000, later ones 1.01.

        A time with under six decimals takes the reading that agrees with the radio's clock, as
        counted from the last line that has all six.
        """
        printed, is_short = lines["real_timestamp"], lines["is_short"]
        both = np.r_[self._reference[None], np.c_[printed, lines["local_timestamp"] / 1e6]]
        is_sure = np.isfinite(both).all(axis=1) & np.r_[True, ~is_short]
        if not is_sure.any():
            return printed
        last = np.maximum.accumulate(np.where(is_sure, np.arange(len(both)), is_sure.argmax()))
        self._reference, (seconds, radio) = both[last[-1]], both[last[1:]].T
        elapsed = (both[1:, 1] - radio + clocks.WRAP_32 / 2) % clocks.WRAP_32 - clocks.WRAP_32 / 2
        fraction, whole = np.modf(printed)
        readings = whole[:, None] + fraction[:, None] / 10.0 ** np.arange(6)
        errors = np.nan_to_num(abs(readings - (seconds + elapsed)[:, None]), nan=np.inf)
        is_unpadded = (errors[:, 0] > _PRINTED_LATE) & (errors.min(axis=1) < 4 * _PRINTED_LATE)
        digits = np.round(fraction[:, None] * 1e6 / 10.0 ** np.arange(6), 3)
        errors[digits != digits.round()] = np.inf  # not whole microseconds
        best = readings[np.arange(len(readings)), errors.argmin(axis=1)]
        return np.where(is_short & is_unpadded, best, printed)


def _has_12_bits(pairs: np.ndarray) -> bool:
    """Whether the C5's raw LLTF has a number in two bytes, of which the second holds four bits."""
    low, high = pairs[:, :52, 0], pairs[:, :52, 1]
    return bool(((high >= -8) & (high < 16)).all() and abs(low).mean() > 32)


def _ascends(legacy: np.ndarray) -> bool | None:
    """Whether 52 values begin at subcarrier −26 and not at +1; None if they do not show it.

    Subcarrier 1 may be blanked, and a channel is smooth across the centre, not from edge to edge.
    """
    is_blank = np.count_nonzero(legacy[:, [0, 26]], axis=0) == 0
    if is_blank.sum() == 1:
        return bool(is_blank[1])
    turn = np.exp(3j * np.angle(np.vecdot(legacy[:, :-1], legacy[:, 1:])))[:, None]  # by the delay
    usual = np.median(abs(legacy[:, 3:] - turn * legacy[:, :-3]).mean(axis=0))
    ends, middle = abs(legacy[:, [1, 27]] - turn * legacy[:, [51, 25]]).mean(axis=0)  # −1 to +2
    is_clear = max(ends, middle) > _JUMP * max(min(ends, middle), usual)
    return bool(ends > middle) if is_clear else None


def _is_lookalike(values: np.ndarray, is_newer: bool, wanted: Wanted) -> np.ndarray:
    """Which rows are one of the `_LOOKALIKES`, by the zeros of guards and centres."""

    def are_zero(*columns: int) -> np.ndarray:
        return np.count_nonzero(values[:, columns], axis=1) == 0

    count = values.shape[1]
    if count in (64, 128) and is_newer and wanted.shape != (1, len(_LEGACY)):
        return are_zero(2, 3, 32, 61, 62) & ~are_zero(4, 5, 59, 60)
    if count == 114:
        return ~are_zero(28, 85) & ~are_zero(0, 57)
    return are_zero(63, 64, 65, 191, 192, 193) if count == 256 else np.zeros(len(values), bool)


def _field(values: np.ndarray, secondary: int, is_newer: bool, wanted: Wanted) -> _Field:
    """Without a secondary channel the centre frequency comes first; with one, in the middle."""
    count = values.shape[1]
    if count in _PACKED_ALONE:
        return "LLTF" if count == 26 else "one field", np.arange(_PACKED_ALONE[count])
    if count in _TWICE:
        values, count = values[:, : count // 2], count // 2
    if count in _ALONE:
        tones = _ALONE[count]
        return "one field", tones % count if _begins_at_centre(values) else tones + count // 2
    if count == 128 and is_newer and wanted.edition > Edition.FIRST_CHIPS and _is_one_field(values):
        return "HT-LTF", _HT40 + 64
    at_centre = secondary == 0 if secondary >= 0 else _begins_at_centre(values[:, :_LEGACY_BINS])
    first = "LLTF", _LEGACY % 64 if at_centre else _LEGACY + 32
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
    columns = columns + _LEGACY_BINS
    least = 0.8 if wanted.shape == (1, len(columns)) else 1  # a weak packet has zeros by chance
    is_filled = columns.max() < count and values[:, columns].any(0).mean() >= least
    return ("HT-LTF", columns) if is_filled else first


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

"""The lines of an ESP32 log, as a serial port garbles them and a spreadsheet saves them again."""

import csv
import functools
import operator
import re
from typing import Any

import numpy as np

from csi_jax.formats import times
from csi_jax.formats.captures.packets import Capture
from csi_jax.formats.captures.parser import Parser
from csi_jax.formats.containers.text import decode

_TAG, _LIST = "CSI_DATA", "\x1e"  # the second, which ends lines, stands for the list among cells
_COMMON = (
    "type id mac rssi rate sig_mode mcs bandwidth smoothing not_sounding aggregation stbc"
    " fec_coding sgi noise_floor ampdu_cnt channel secondary_channel local_timestamp ant sig_len"
    " rx_state"
)
_NEWER = "type id mac rssi rate noise_floor {} channel local_timestamp sig_len rx_state"
_RADAR = _COMMON.replace("id", "id timestamp taget_seq taget", 1)
# The cells before the list, in a log without a header: of ESP32-CSI-Tool, esp-csi and esp-radar.
_HEADERS = [
    f"{_COMMON} real_time_set real_timestamp len".split(),
    f"{_COMMON} len first_word".split(),
    f"{_NEWER.format('fft_gain agc_gain')} len first_word".split(),
    f"{_NEWER.format('')} len first_word".split(),
    f"{_RADAR} agc_gain fft_gain len first_word".split(),
    f"{_RADAR} len first_word".split(),
]
_ALIASES = dict(seq="id", sequence="id", csi_data="data", csi="data", cwb="bandwidth")
_ALIASES |= dict(channel_primary="channel", channel_secondary="secondary_channel")
_HOST_TIMES = (*times.NAMES, "host_time", "host_timestamp", "unix_time", "pc_time", "recv_time")
_OWN = {"", "data", "role", "target", "rx_format", "first_word_invalid"}.union(*_HEADERS)
_SETTINGS = "rssi channel secondary_channel len sig_mode sig_len bandwidth".split()  # −1 if absent
_USED = ("real_timestamp", "local_timestamp", "id", "mac", *_SETTINGS)
# `added` has the cells of columns that are not the tool's; `is_short` is of under six decimals.
_LINE = np.dtype(
    [("data", object), ("added", object), ("host_time", float), ("is_short", bool)]
    + [(name, "U17" if name == "mac" else float) for name in _USED]
)
_MARKS, _SPACES = tuple(",;\t|"), bytes.maketrans(b',;\t|"', b"     ")
_ADDRESS = re.compile(r"[0-9a-f]{2}(?::[0-9a-f]{2}){5}")
_SHORTEST_LIST = 100  # characters; fewer in brackets are a logger's stamp, a unit or a position
_LEGACY_NUMBERS = 128  # ESP32-CSI-Tool may print only these, whatever length it declares
_CHANNELS = 300
_MIN_RSSI, _MAX_RSSI = -128, 30  # dBm


class _Columns:
    """What a header names, by each cell's distance from the tag's."""

    def __init__(self, written: list[str]) -> None:
        names = [_ALIASES.get(name.lower(), name.lower()) for name in written]
        self.at = at = {name: place - names.index("type") for place, name in enumerate(names)}
        self.used = operator.itemgetter(*(at.get(name, 0) for name in _USED))  # or else the tag
        self.blank = [""] * len(names)
        self.host = [at[name] for name in _HOST_TIMES if name in at]
        added = (pair for pair in zip(written, names, strict=True) if pair[1] not in _OWN)
        self.added = {text: at[name] for text, name in added if name not in _HOST_TIMES}
        self.is_moved = not all(0 < at[name] < at["data"] for name in _USED if name in at)


class SerialLog(Parser):
    """A line's columns are found by how far its list is from its tag, whatever lies around them."""

    SUFFIX = ".csv"
    _tables = {len(names): _Columns([*names, "data"]) for names in _HEADERS}  # noqa: RUF012

    @classmethod
    def recognises(cls, head: bytes) -> bool:
        """By a line with the tag and a sender."""
        tagged = (line for line in decode(head).splitlines() if _TAG in line)
        return any(_ADDRESS.search(line.lower()) for line in tagged)

    def _lines(self, data: bytes, capture: Capture) -> np.ndarray:
        """A `_LINE` for each whole packet. Those that are not are counted; other lines ignored."""
        rows = []
        for line in decode(data).replace("−", "-").splitlines():
            before, listed, after = _around_list(line)
            if row := listed and self._row(before, listed, after):
                rows.append(row)
            elif not listed and "rssi" in line.lower() and self._is_header(line):
                continue
            capture.broken += max(before.count(_TAG) - bool(row), 0)  # others ran into this one
        lines = np.array(rows, _LINE)
        for name in dict.fromkeys(name for own in lines["added"] if own for name in own):
            cells = [(own or {}).get(name, "") for own in lines["added"]]
            capture.cells[name] = np.array(cells, object)
        return lines

    def _row(self, before: str, listed: str, after: str) -> tuple[Any, ...] | None:
        """A `_LINE`; None if it is garbled."""
        before, after = before.rstrip('" '), after.lstrip('" ')
        if (mark := before[-1:] or after[:1]) not in _MARKS:
            return None
        before = before[before.rindex(_TAG) :] if before.count(_TAG) > 1 else before
        prefix, _, rest = f"{before}{_LIST}{mark}{after.removeprefix(mark)}".partition(_TAG)
        left, right = _split(prefix, mark)[:-1] if prefix else [], _split(rest.lstrip('" '), mark)
        if (columns := self._tables.get([*left, *right, _LIST].index(_LIST) - len(left))) is None:
            return None
        try:
            values = np.fromstring(listed.encode().translate(_SPACES), np.int32, sep=" ")
        except (ValueError, DeprecationWarning):  # before NumPy 2.3, which then gives too few
            return None
        cells = [_TAG, *right[1:], *columns.blank, *left]  # those before the tag count from the end
        seconds, clock, number, *used = columns.used(cells)
        if not (settings := _settings(len(values), *used)):
            return None
        around = "" if columns.is_moved else f"{prefix} {after}"
        around = " ".join([*(cells[at] for at in columns.host), around]) if columns.host else around
        host_time = times.found_in(around) if len(around) > 8 else np.nan
        is_short = 0 < len(seconds.replace(",", ".").partition(".")[2]) < 6
        added = {n: cells[at].strip() for n, at in columns.added.items()} if columns.added else None
        counts = _number(seconds), _number(clock), _number(number)
        return values, added, host_time, is_short, *counts, *settings

    def _is_header(self, line: str) -> bool:
        """If so, it is noted."""
        written = [cell.strip('" ') for cell in _split(line, max(_MARKS, key=line.count))]
        names = {_ALIASES.get(name.lower(), name.lower()) for name in written}
        if is_header := {"type", "mac", "rssi", "data"} <= names:
            columns, self._header = _Columns(written), f"{line}\n".encode()
            self._tables = self._tables | {columns.at["data"]: columns}
        return is_header


def _around_list(line: str) -> tuple[str, str, str]:
    """What stands before, in and after the last brackets that could hold CSI."""
    end = len(line)
    while (start := line.rfind("[", 0, end)) >= 0:
        if (stop := line.find("]", start, end)) - start > _SHORTEST_LIST:
            return line[:start], line[start + 1 : stop], line[stop + 1 :]
        end = start
    return line, "", ""


def _split(text: str, delimiter: str) -> list[str]:
    if '"' not in text or len(text) > csv.field_size_limit():
        return text.split(delimiter)
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))


@functools.lru_cache(1024)
def _settings(length: int, sender: str, *cells: str) -> tuple[Any, ...] | None:
    """The sender and the `_SETTINGS` of a list of this length; None if they cannot be."""
    sender, numbers = sender.strip().lower(), [-1 if c == _TAG else _number(c) for c in cells]
    rssi, channel, secondary, declared = numbers[:4]
    is_valid = _MIN_RSSI <= rssi <= _MAX_RSSI and abs(channel) + abs(secondary) < _CHANNELS
    is_whole = declared in (-1, length) or length == _LEGACY_NUMBERS
    return (sender, *numbers) if is_valid and is_whole and _ADDRESS.fullmatch(sender) else None


@functools.lru_cache(16)
def _number(cell: str) -> float:
    """NaN if it is garbled."""
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        return np.nan
    return value if abs(value) < 1e15 else np.nan

"""The lines of an ESP32 log, as a serial port garbles them and a spreadsheet saves them again."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csi_jax.formats import times
from csi_jax.formats.captures import integer_lists
from csi_jax.formats.containers import text as texts

_TAG = "CSI_DATA"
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
_ALIASES = {
    "seq": "id",
    "sequence": "id",
    "channel_primary": "channel",
    "channel_secondary": "secondary_channel",
}
_HOST_TIMES = (*times.NAMES, "host_time", "host_timestamp", "unix_time", "pc_time", "recv_time")
_NEEDED = set("mac rssi len channel secondary_channel local_timestamp real_timestamp".split())
_MARKS = r"[,;\t|]"
_DELIMITER = re.compile(f'[" ]*?({_MARKS})')
_ADDRESS = re.compile(r"[0-9a-f]{2}(?::[0-9a-f]{2}){5}")
_LEGACY_NUMBERS = 128  # ESP32-CSI-Tool may print only these, whatever length it declares
_CHANNELS = 300
_MIN_RSSI, _MAX_RSSI = -128, 30  # dBm


class SerialLog(NamedTuple):
    """One entry for each whole line."""

    values: list[np.ndarray]
    sender: np.ndarray
    rssi: np.ndarray
    channel: np.ndarray
    secondary: np.ndarray  # -1 if the log does not say
    number: np.ndarray
    microseconds: np.ndarray  # of the radio's clock
    seconds: np.ndarray  # of ESP32-CSI-Tool's, as printed
    is_short: np.ndarray  # whether that has fewer than six decimals
    host_time: np.ndarray
    is_newer: np.ndarray  # whether the line has the cells of the C5 and the C6
    broken: int


class _LogLine(NamedTuple):
    listed: str
    declared: float | None  # the list's length
    sender: str
    numbers: tuple[float, ...]  # those of `SerialLog`, from the RSSI on


def recognises(head: bytes) -> bool:
    """By a line with the tag and a sender."""
    text = texts.decode(head)
    tagged = (line for line in text.splitlines() if _TAG in line)
    return _TAG in text and any(_ADDRESS.search(line.lower()) for line in tagged)


class LogReader:
    """One log, whose headers name the cells of the lines after them."""

    def __init__(self) -> None:
        self._headers = {len(names): names for names in _HEADERS}
        self.header = ""  # the last such line
        self._moved: list[str] = []  # a header whose columns have been put in another order

    def parse(self, data: bytes) -> SerialLog:
        """Other lines are ignored; those of packets that cannot be read are counted."""
        tried = list(self._lines(texts.decode(data).replace("−", "-")))
        lines = [line for line in tried if line is not None]
        lists = integer_lists.parse([line.listed for line in lines])
        whole = [
            (line, values)
            for line, values in zip(lines, lists, strict=True)
            if values is not None
            and (line.declared in (None, len(values)) or len(values) == _LEGACY_NUMBERS)
        ]
        columns = np.reshape([line.numbers for line, _ in whole], (-1, 9)).T
        return SerialLog(
            values=[values for _, values in whole],
            sender=np.array([line.sender for line, _ in whole], "U17"),
            rssi=columns[0],
            channel=columns[1].astype(int),
            secondary=columns[2].astype(int),
            number=columns[3],
            microseconds=columns[4],
            seconds=columns[5],
            is_short=columns[6] > 0,
            host_time=columns[7],
            is_newer=columns[8] > 0,
            broken=len(tried) - len(whole),
        )

    def _lines(self, text: str) -> Iterator[_LogLine | None]:
        for line in text.splitlines():
            before, opened, rest = line.rpartition("[")
            listed, closed, after = rest.partition("]")
            if closed and self._moved:
                marks = re.findall(_MARKS, before or after) or [","]
                cells = _split(before + after, max(marks, key=marks.count))
                yield _line(dict(zip(self._moved, cells, strict=False)), listed, "")
            elif opened and _TAG in before:
                yield from [None] * (before.count(_TAG) - 1)  # a cut line that another ran into
                prefix, _, rest = before.rpartition(_TAG)
                names = self._headers.get(len(cells := _cells(rest)))
                around = after if _TAG in prefix else f"{prefix} {after}"
                if names and closed:
                    yield _line(dict(zip(names, cells, strict=True)), listed, around)
                else:
                    yield None
            elif "rssi" in line.lower() and "mac" in line.lower():
                self._header(line)
            elif _TAG in line:
                yield None

    def _header(self, line: str) -> None:
        names = [cell.strip('" ') for cell in re.split(_MARKS, line.lower())]
        names = [_ALIASES.get(name, name) for name in names]
        ends = [at for at, name in enumerate(names) if name in ("data", "csi_data", "csi")]
        if ends and {"type", "mac", "rssi"} <= set(names):
            usual = names[names.index("type") : ends[-1]]
            self._headers[len(usual)], self.header = usual, f"{line}\n"
            self._moved = [] if _NEEDED & set(names) <= set(usual) else names


def _cells(text: str) -> list[str]:
    """The cells from the tag's, given what lies between that and the list."""
    found = _DELIMITER.match(text)
    if found is None:
        return []
    if '"' not in text[:-1]:
        return text.split(found[1])[:-1]
    return _split(text[found.start(1) :].rstrip('" '), found[1])[:-1]


def _split(text: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _line(cells: dict[str, str], listed: str, around: str) -> _LogLine | None:
    """`around` is what a logger has put before the tag and after the list."""
    sender, rssi = cells.get("mac", "").strip().lower(), _number(cells, "rssi")
    channel, secondary = _number(cells, "channel", -1), _number(cells, "secondary_channel", -1)
    is_valid = _MIN_RSSI <= rssi <= _MAX_RSSI and abs(channel) + abs(secondary) < _CHANNELS
    if not (is_valid and _ADDRESS.fullmatch(sender)):
        return None
    clock, seconds = _number(cells, "local_timestamp"), _number(cells, "real_timestamp")
    is_short = 0 < len(cells.get("real_timestamp", "").replace(",", ".").partition(".")[2]) < 6
    if not cells.keys().isdisjoint(_HOST_TIMES):
        around = " ".join([*(cells.get(name, "") for name in _HOST_TIMES), around])
    host = times.found_in(around) if len(around) > 8 else np.nan
    numbers = (rssi, channel, secondary, _number(cells, "id"), clock, seconds, is_short, host)
    declared = _number(cells, "len") if "len" in cells else None
    return _LogLine(listed, declared, sender, (*numbers, "sig_mode" not in cells))


def _number(cells: dict[str, str], name: str, absent: float = np.nan) -> float:
    """NaN if it is garbled."""
    if name not in cells:
        return absent
    try:
        value = float(cells[name].replace(",", "."))
    except ValueError:
        return np.nan
    return value if abs(value) < 1e15 else np.nan

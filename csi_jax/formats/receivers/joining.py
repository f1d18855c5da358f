"""One part for each recording, whose samples have a station for each receiver."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from csi_jax.errors import FileError, InputError, naming
from csi_jax.formats import clocks
from csi_jax.formats.part import Hints, Part
from csi_jax.formats.receivers import matching, names
from csi_jax.runtime.text import listed
from csi_jax.survey.lazy import LazyCsi

_log = logging.getLogger(__name__)
_Recording = dict[str, Path]  # each receiver's file
Moments = tuple[np.ndarray | None, np.ndarray, set[str]]  # as `matching.Moments`
_UNCHECKED = (
    "the receivers have clocks of their own and no packet numbers in common, so they are joined"
    " right only if they started together: log the host's time with each packet"
)


def joined(parts: dict[Path, Part], hints: Hints) -> dict[Path, Part]:
    """Each recording under the first of its files. A receiver without a packet is silent."""
    if unnamed := [file for file in parts if file not in hints.station_of]:
        known = listed(hints.usual.receiver_names or dict.fromkeys(hints.station_of.values()), 12)
        raise InputError(
            f"{listed(unnamed, 3)} is of none of the receivers {known}: put the receiver's name in"
            " its path, or say which is which with --receivers=NAME=TEXT,…"
        )
    like = {hints.station_of[file]: parts[file] for file in hints.station_of if file in parts}
    antennas = _antennas(parts, like, hints)
    if absent := [name for name in antennas if name not in like]:
        _log.warning("There is no file of %s, which is taken as silent.", listed(absent))
    recordings = _recordings(parts, hints)
    if hints.shape is None and len(recordings) == len(parts):
        raise InputError(
            "no two receivers' files go together: give those of one recording the same name but"
            " for the receiver's, or the same position; or give --receivers=one"
        )
    station = np.concatenate([_stations(name, like.get(name), n) for name, n in antennas.items()])
    unknown = (0,) * max(len(part.channels) for part in like.values())
    channels = [like[name].channels or unknown if name in like else unknown for name in antennas]
    found = {}
    for recording in recordings:
        own = [parts[recording[name]] if name in recording else None for name in antennas]
        first = next(file for file in parts if file in recording.values())
        with naming(listed(recording.values())):
            part = of_stations(own, antennas, moments(own, hints.at_one_spot))
        found[first] = dataclasses.replace(part, station=station, channels=sum(channels, ()))
    return found


def _antennas(parts: dict[Path, Part], like: dict[str, Part], hints: Hints) -> dict[str, int]:
    """Of each receiver, in a model's order."""
    usual = hints.usual.receivers
    antennas = {name: usual.count(name) for name in usual}
    antennas = antennas or {name: part.csi.shape[1] for name, part in like.items()}
    subcarriers = next(iter(parts.values())).csi.shape[2]
    for file, part in parts.items():
        shape, wanted = part.csi.shape[1:], (antennas[hints.station_of[file]], subcarriers)
        if shape != wanted:
            raise FileError(
                f"{file}: its (antennas, subcarriers) are {shape}, not {wanted}: all receivers need"
                " the same subcarriers, and each keeps its antennas"
            )
    return antennas


def _stations(name: str, part: Part | None, antennas: int) -> np.ndarray:
    """A receiver's own stations, such as senders, stay apart."""
    if part is None or part.station is None:
        return np.full(antennas, name)
    return np.strings.add(f"{name} ", part.station.astype(str))


def _recordings(parts: dict[Path, Part], hints: Hints) -> list[_Recording]:
    """Files go together by their names; and the rest by their spot, or by their times."""
    spans = {f: clocks.span(p.time if clocks.is_unix(p.time) else None) for f, p in parts.items()}
    is_single = len({hints.station_of[file] for file in parts}) == len(parts)

    def overlap(first: Path, second: Path) -> bool:
        return is_single or clocks.shared(spans[first], spans[second]) > 0

    by_name: dict[object, _Recording] = {}
    for file in parts:
        station = hints.station_of[file]
        key = names.without(file, station), hints.spot_of.get(file)
        by_name.setdefault(file if station in by_name.get(key, ()) else key, {})[station] = file
    recordings = _merged(list(by_name.values()), overlap, hints)
    return _merged(recordings, lambda *_: True, hints) if hints.spot_of else recordings


def _merged(
    recordings: list[_Recording], go_together: Callable[[Path, Path], bool], hints: Hints
) -> list[_Recording]:
    """Each with an earlier one at the same spot that has none of its receivers."""
    kept: list[_Recording] = []
    at_spot: dict[object, list[_Recording]] = {}
    for own in recordings:
        file = next(iter(own.values()))
        earlier = at_spot.setdefault(hints.spot_of.get(file), [])
        for other in earlier:
            if not other.keys() & own.keys() and go_together(next(iter(other.values())), file):
                other |= own
                break
        else:
            earlier.append(own)
            kept.append(own)
    return kept


def of_stations(parts: Sequence[Part | None], antennas: dict[str, int], found: Moments) -> Part:
    """One sample for each moment."""
    present, (time, rows, by) = [part for part in parts if part is not None], found
    receivers = tuple(name for name, count in antennas.items() for _ in range(count))
    starts, subcarriers = np.cumsum([0, *antennas.values()]), present[0].csi.shape[2]

    def read(wanted: np.ndarray) -> np.ndarray:
        csi = np.zeros((len(wanted), starts[-1], subcarriers), np.complex64)
        for at, part in enumerate(parts):
            if part is not None and (is_heard := rows[wanted, at] >= 0).any():
                csi[is_heard, starts[at] : starts[at + 1]] = part.csi[rows[wanted[is_heard], at]]
        return csi

    def column(arrays: list[np.ndarray | None], blank: float | None = None) -> np.ndarray:
        """Each sample's value, from the first receiver that has one."""
        found = [(array, rows[:, at]) for at, array in enumerate(arrays) if array is not None]
        stacked = np.stack([array[own] for array, own in found])
        has = np.stack([own >= 0 for _, own in found])
        values = stacked[has.argmax(axis=0), np.arange(len(rows))]
        if blank is not None:
            values[~has.any(axis=0)] = blank
        return values

    if places := next((part.positions for part in present if part.positions), None):
        each = [part.positions.values if part and part.positions else None for part in parts]
        places = dataclasses.replace(places, values=column(each, np.nan))
    named = dict.fromkeys(name for part in present for name in part.labels)
    missing = (rows < 0).mean(axis=0)
    silent = [n for n, p, share in zip(antennas, parts, missing, strict=True) if p and share > 0.5]
    warnings = [text for part in present for text in part.warnings]
    warnings += [_UNCHECKED] * ("unchecked time" in by)
    warnings += [f"{name} has no packet for most samples, and is silent there" for name in silent]
    note = f"the receivers are joined by {' and '.join(sorted(by)).replace('unchecked ', '')}"
    return dataclasses.replace(
        present[0],
        csi=LazyCsi((len(rows), starts[-1], subcarriers), read),
        positions=places,
        time=time,
        number=None,
        labels={name: column([p.labels.get(name) if p else None for p in parts]) for name in named},
        station=np.array(receivers),
        receivers=receivers,
        notes=(*present[0].notes, *[note] * bool(by)),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def moments(parts: Sequence[Part | None], at_one_spot: bool, in_one_table: bool = False) -> Moments:
    """`matching.moments` of each device. Files without times go row by row."""
    present = [part for part in parts if part is not None]
    if any(part.time is None for part in present):
        counts = np.array([len(part.csi) if part else 0 for part in parts])
        if len(set(counts) - {0}) > 1 and not at_one_spot:
            raise InputError(
                f"they have {listed(counts[counts > 0])} samples, and no `time` to join them by"
            )
        row = np.arange(counts.max())[:, None]
        longest = (part.time for part in present if len(part.csi) == len(row))
        time = next((own for own in longest if own is not None), None)
        return time, np.where(row < counts, row, -1), {"order"} if len(present) > 1 else set()
    has_tracks = all(part.track is not None for part in present)
    devices = np.unique(np.concatenate([p.track for p in present])) if has_tracks else [None]
    times, tables, by = [], [], set()
    for device in devices:
        own, logs = zip(*(_packets(part, device) for part in parts), strict=True)
        if any(map(len, own)):
            found = matching.moments(list(logs), at_one_spot, in_one_table)
            columns = [np.r_[rows, -1][found.rows[:, at]] for at, rows in enumerate(own)]
            times.append(found.time)
            tables.append(np.stack(columns, axis=1))
            by |= found.by
    if not times:
        raise InputError("they have no times to join them by")
    order = np.argsort(time := np.concatenate(times), kind="stable")
    return time[order], np.concatenate(tables)[order], by


def _packets(part: Part | None, device: object) -> tuple[np.ndarray, matching.Log]:
    """The rows of one device that have a time, in its order, and their log."""
    if part is None or part.time is None:
        return np.zeros(0, int), matching.Log(np.zeros(0), np.zeros(0))
    rows = np.flatnonzero(np.isfinite(part.time) & (device is None or part.track == device))
    rows = rows[np.argsort(part.time[rows], kind="stable")]
    number = np.full(len(rows), np.nan) if part.number is None else part.number[rows]
    return rows, matching.Log(part.time[rows], number)

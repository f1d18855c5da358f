"""Position labels for the samples: from outside their files, and in metres."""

import dataclasses
import itertools
import logging
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import file_positions, joining, paths, position_files, readers
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.formats.position_csv import FILE_COLUMNS
from csi_jax.runtime.text import listed
from csi_jax.survey import geo

_log = logging.getLogger(__name__)
_WIDEST_DEGREES = 0.05  # about 5 km; as metres it would be a survey of 5 cm
_Parts = dict[Path, Part]


def read(
    files: list[Path], hints: Hints, separate: Positions | None, tables: list[Path]
) -> tuple[_Parts, Positions | None]:
    """The parts, and positions from outside them: `separate`, or a table or array beside them."""
    listing = separate or _listing(files, hints, tables)
    if listing is not None and (each := file_positions.from_table(files, listing)) is not None:
        return by_file(files, hints, each)
    if separate is not None:
        samples = len(separate.values)
        time = separate.time if separate.track is None else None
        is_log = time is not None and not (np.diff(time) < 0).any()
        hints = dataclasses.replace(
            hints, labelled=False, position_key=None, samples=samples, has_log=bool(is_log)
        )
    parts, others = readers.read(files, hints)
    sources = list(filter(paths.names_positions, others))
    if hints.labelled and len(sources) == 1 and not any(p.positions for p in parts.values()):
        rest = [file for file in files if file != sources[0]]
        return read(rest, hints, position_files.read(sources[0], hints.position_key, None), [])
    _warn_skipped(others)
    return parts, separate


def by_pattern(
    files: list[Path], hints: Hints, pattern: str, table: Positions | None
) -> tuple[_Parts, Positions | None]:
    """`read`, with what the files' names say. Those of no listed {spot} are left out."""
    has_spots, has_coordinates = (
        file_positions.has_spots(pattern),
        file_positions.has_coordinates(pattern),
    )
    if has_coordinates and table is not None:
        raise InputError("give --positions or --position_pattern, not both")
    named = file_positions.from_names(files, pattern, table if has_spots else None)
    if has_coordinates:
        return by_file(files, hints, named)
    is_kept = (
        np.isfinite(named.values[:, 0])
        if has_spots
        else np.not_equal(np.asarray(named.station), "")
    )
    if not is_kept.all():
        others = listed(itertools.compress(files, ~is_kept), 2)
        _log.info("Leaving out %s, which --position_pattern does not fit.", others)
    files, named = (
        list(itertools.compress(files, is_kept)),
        file_positions.at_rows(named, np.flatnonzero(is_kept)),
    )
    if has_spots:
        return by_file(files, hints, named)
    assert named.station is not None
    station_of = dict(zip(files, named.station.tolist(), strict=True))
    return read(files, dataclasses.replace(hints, station_of=station_of), table, [])


def by_file(files: list[Path], hints: Hints, positions: Positions) -> tuple[_Parts, Positions]:
    """With a position for each of the files."""
    group = [""] * len(files) if positions.group is None else positions.group
    spot_of = {
        file: (place.tobytes(), own) if np.isfinite(place[0]) else file
        for file, place, own in zip(files, positions.values, group, strict=True)
    }
    hints = dataclasses.replace(
        hints,
        labelled=False,
        position_key=None,
        at_one_spot=True,
        spot_of=spot_of,
        station_of=hints.station_of or _stations(files, positions, spot_of, hints),
    )
    parts, others = readers.read(files, hints)
    _warn_skipped(others)
    row = {file: at for at, file in enumerate(files)}
    if not parts.keys() <= row.keys():
        raise InputError("its samples have positions of their own, not one for each file")
    rows = np.repeat([row[file] for file in parts], [len(part.csi) for part in parts.values()])
    each = dataclasses.replace(positions, values=positions.values[rows])
    if positions.group is not None:  # which would otherwise join its files into one track
        track = joining.tracks(parts)
        each = dataclasses.replace(
            each, group=positions.group[rows], track=rows if track is None else track
        )
    return parts, each


def _stations(
    files: list[Path], positions: Positions, spot_of: Mapping[Path, Hashable], hints: Hints
) -> dict[Path, str]:
    """Empty unless some spot has two: surveyors call their spots stations too."""
    if positions.station is None:
        return {}
    found = {
        file: name for file, name in zip(files, positions.station.tolist(), strict=True) if name
    }
    pairs = {(spot_of[file], name) for file, name in found.items()}
    return found if hints.usual.receivers or len(pairs) > len(dict(pairs)) else {}


def in_metres(found: Positions, coordinates: str | None) -> tuple[np.ndarray, str | None]:
    """The positions, and their map projection if they were degrees."""
    values = found.values
    if found.degrees and coordinates != "metres":
        return geo.project(values)
    if coordinates in ("latlon", "lonlat"):
        swap = [1, 0, 2][: values.shape[1]]
        return geo.project(values[:, swap] if coordinates == "latlon" else values)
    if coordinates is None and _look_like_degrees(values):
        _log.warning("The positions look like degrees; if so, give --coordinates=latlon or lonlat.")
    return values, None


def _look_like_degrees(position: np.ndarray) -> bool:
    """Whether ten or more positions lie in a tiny patch that is far from zero, but on the globe."""
    flat = position[np.isfinite(position[:, :2]).all(axis=1), :2]
    tiny = len(flat) >= 10 and 0 < np.ptp(flat, axis=0).max() < _WIDEST_DEGREES
    return bool(tiny and 5 < abs(flat).max() <= 180)


def _listing(files: list[Path], hints: Hints, tables: list[Path]) -> Positions | None:
    if hints.labelled and tables and not readers.has_positions(files[0]):
        headers = {file: position_files.header_of(file) for file in tables if file not in files}
        listings = [file for file, names in headers.items() if set(names) & set(FILE_COLUMNS)]
        if len(listings) == 1:
            return position_files.read(listings[0], hints.position_key, None)
    return None


def _warn_skipped(files: list[Path]) -> None:
    for file in files:
        if not paths.names_positions(file) and not file.name.startswith("SNR"):
            _log.warning("%s has no CSI and is ignored.", file)


def remedy(found: Positions, parts: _Parts) -> str:
    """For positions that are not as many as the samples."""
    if found.file is not None:
        names, counts = np.unique(found.file[found.file != ""], return_counts=True)
        if (counts > 1).any():
            return f": it lists {listed(names[counts > 1], 3)} more than once"
        return f": its files, such as {str(found.file[0])!r}, are not those of the data"
    if len(found.values) == sum(part.csi.shape[2] for part in parts.values()):
        return ": if the files have their packets last, give --axes=antenna,subcarrier,sample"
    if len(found.values) == len(parts) > 1:
        return ": for one position in each file, add a column `file` with their names"
    return "" if found.time is None else ": to match them by time, the samples need a `time` too"

"""Position labels for the samples: from outside their files, and in metres."""

import dataclasses
import itertools
import logging
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import fields, file_positions, joining, paths, position_files, readers
from csi_jax.formats.part import Hints, Part, Positions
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
        hints = dataclasses.replace(hints, labelled=False, position_key=None, samples=samples)
    parts, others = readers.read(files, hints)
    sources = list(filter(paths.names_positions, others))
    if hints.labelled and len(sources) == 1 and not any(p.positions for p in parts.values()):
        rest = [file for file in files if file != sources[0]]
        return read(rest, hints, position_files.read(sources[0], hints), [])
    _warn_skipped(others)
    return parts, separate


def by_pattern(
    files: list[Path], hints: Hints, pattern: str, table: Positions | None
) -> tuple[_Parts, Positions | None]:
    """`read`, with what the files' names say. Those of no listed {spot} are left out."""
    has_spots = file_positions.has_spots(pattern)
    has_coordinates = file_positions.has_coordinates(pattern)
    if has_coordinates and table is not None:
        raise InputError("give --positions or --position_pattern, not both")
    named = file_positions.from_names(files, pattern, table if has_spots else None)
    if has_coordinates:
        return by_file(files, hints, named)
    is_kept = np.isfinite(named.values[:, 0]) if has_spots else named.labels["station"] != ""
    if not is_kept.all():
        others = listed(itertools.compress(files, ~is_kept), 2)
        _log.info("Leaving out %s, which --position_pattern does not fit.", others)
    files = list(itertools.compress(files, is_kept))
    named = named.at(np.flatnonzero(is_kept))
    if has_spots:
        return by_file(files, hints, named)
    station_of = dict(zip(files, named.labels["station"].tolist(), strict=True))
    return read(files, dataclasses.replace(hints, station_of=station_of), table, [])


def by_file(files: list[Path], hints: Hints, positions: Positions) -> tuple[_Parts, Positions]:
    """With a position for each of the files."""
    group = positions.labels.get("group", [""] * len(files))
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
    rows = joining.repeated((row[file] for file in parts), parts)
    each = positions.at(rows)
    roles = ("group",) if hints.is_earlier_run else fields.KEYS
    labels = {name: each.labels[name] for name in roles if name in each.labels}
    if "group" in labels:  # which would otherwise join its files into one track
        track = joining.tracks(parts)
        labels.setdefault("track", rows if track is None else track)
    return parts, dataclasses.replace(each, time=None, labels=labels)


def _stations(
    files: list[Path], positions: Positions, spot_of: Mapping[Path, Hashable], hints: Hints
) -> dict[Path, str]:
    """Empty unless some spot has two: surveyors call their spots stations too."""
    names = positions.labels.get("station", np.full(len(files), "")).tolist()
    found = {file: name for file, name in zip(files, names, strict=True) if name}
    pairs = {(spot_of[file], name) for file, name in found.items()}
    return found if hints.usual.receivers or len(pairs) > len(dict(pairs)) else {}


def in_metres(found: Positions, coordinates: str | None) -> tuple[Positions, str | None]:
    """The positions, and their map projection if they were degrees."""
    values, crs = found.values.copy(), None
    if coordinates in ("latlon", "lonlat") or (found.degrees and coordinates is None):
        order = [1, 0] if coordinates == "latlon" and not found.degrees else [0, 1]
        values[:, :2], crs = geo.project(values[:, order])
    elif coordinates is None and _look_like_degrees(values):
        _log.warning("The positions look like degrees; if so, give --coordinates=latlon or lonlat.")
    return dataclasses.replace(found, values=values), crs


def with_storeys(values: np.ndarray, hints: Hints) -> tuple[np.ndarray, bool]:
    """Positions [n, 2 or 3], and whether z is the floor's number, for want of a height.

    A model's z stays what it was in training, however many floors later files cover.
    """
    if values.shape[1] < 4:
        return values, False
    z, floor = values[np.isfinite(values[:, 0]), 2:].T
    floors = np.unique(floor[np.isfinite(floor)])
    is_for_model = hints.shape is not None
    if hints.usual.z_is_floor or (hints.position_key and np.isnan(z).all() and not is_for_model):
        return values[:, [0, 1, 3]], True
    if len(floors) < 2 or is_for_model:
        return values[:, : 2 if np.isnan(z).all() else 3], False
    if len(np.unique(z[np.isfinite(z)])) < 2:
        return values[:, [0, 1, 3]], True
    heights = [z[floor == own] for own in floors[floors == floors.round()]]  # not on the stairs
    if any(
        np.nanmedian(upper) <= np.nanquantile(lower, 0.9)
        for lower, upper in itertools.pairwise(heights)
    ):
        raise InputError(
            "its z does not rise from floor to floor: give --position_key=x,y,floor, or x,y,z"
        )
    return values[:, :3], False


def _look_like_degrees(position: np.ndarray) -> bool:
    """Whether ten or more positions lie in a tiny patch that is far from zero, but on the globe."""
    flat = position[np.isfinite(position[:, :2]).all(axis=1), :2]
    tiny = len(flat) >= 10 and 0 < np.ptp(flat, axis=0).max() < _WIDEST_DEGREES
    return bool(tiny and 5 < abs(flat).max() <= 180)


def _listing(files: list[Path], hints: Hints, tables: list[Path]) -> Positions | None:
    if hints.labelled and tables and not readers.has_positions(files[0]):
        listings = [f for f in tables if f not in files and "file" in position_files.roles_in(f)]
        if len(listings) == 1:
            return position_files.read(listings[0], hints)
    return None


def _warn_skipped(files: list[Path]) -> None:
    for file in files:
        if not paths.names_positions(file) and not file.name.startswith("SNR"):
            _log.warning("%s has no CSI and is ignored.", file)

"""From files to a `Survey`: picks each file's reader by its content, and joins what they give."""

import dataclasses
import logging
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from csi_jax import _files
from csi_jax.errors import FileError, InputError, naming
from csi_jax.formats import generic, paths, position_files, position_log, sniff
from csi_jax.formats.containers import CONTAINERS
from csi_jax.formats.datasets import DATASETS, leuven, munich, stuttgart
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.survey import geo, lazy, splits
from csi_jax.survey.provenance import Provenance
from csi_jax.survey.survey import Survey

_log = logging.getLogger(__name__)
_WIDEST_DEGREES = 0.05  # about 5 km; as metres it would be a survey of 5 cm
_COORDINATES = ("metres", "latlon", "lonlat")


@dataclasses.dataclass(frozen=True)
class Loaded:
    """A survey, and how its files were understood."""

    survey: Survey
    parts: dict[Path, Part]
    position_key: str | None


def load_survey(
    data: paths.Data,
    *,
    positions: _files.PathLike | None = None,
    csi_key: str | None = None,
    position_key: str | None = None,
    axes: str | None = None,
    subcarrier_order: str | None = None,
    coordinates: str | None = None,
    stations: ArrayLike | None = None,
) -> Survey:
    """Open a file, a folder, a glob or a list of them; or "munich", the built-in simulated survey.

    The format is found from the content. Large CSI stays on disk until it is used.

    Args:
      data: what to open.
      positions: a CSV or array file with one position per sample, in place of the data's own.
      csi_key: the CSI's array; "re,im" for separate real and imaginary arrays.
      position_key: the positions' array; "x,y" for separate arrays or CSV columns.
      axes: the CSI's axes as stored, such as "subcarrier,antenna,sample,complex".
      subcarrier_order: "ascending" or "fft", where the format does not say.
      coordinates: "metres", "latlon" or "lonlat", where the positions' names do not say.
      stations: a label for each antenna's receiver, in place of what the files say.
    """
    hints = Hints(csi_key, position_key, axes)
    return load(data, hints, positions, subcarrier_order, coordinates, stations).survey


def load(
    data: paths.Data,
    hints: Hints,
    positions: _files.PathLike | None = None,
    subcarrier_order: str | None = None,
    coordinates: str | None = None,
    stations: ArrayLike | None = None,
) -> Loaded:
    """`load_survey`, with a model's hints and with the account that `inspect` prints."""
    if coordinates not in (None, *_COORDINATES):
        raise InputError(f"coordinates must be one of {_COORDINATES}, not {coordinates!r}")
    files, name, separate = paths.expand(data), paths.label(data), None
    if positions is not None:
        separate = position_files.read(_files.local(positions), hints.position_key, None)
    with naming(name):
        parts, separate = _parts(files, hints, separate)
        first = next(iter(parts.values()))
        csi = lazy.join([part.csi for part in parts.values()])
        found = separate or _joined_positions(parts)
        position, crs = (None, None) if found is None else _in_metres(found, coordinates)
        group, time, track = _groups(parts), _times(parts), _tracks(parts)
        if separate is not None and position is not None:
            if time is not None and position_log.is_log(separate, time, len(csi)):
                position = position_log.at_times(separate, position, time, track)
            elif len(position) != len(csi):
                raise _miscount(separate, positions or separate.key, len(csi))
            else:
                group = group if separate.group is None else separate.group
                time = separate.time if time is None else time
                track = track if separate.track is None else separate.track
        if first.subcarrier_order and subcarrier_order not in (None, first.subcarrier_order):
            _log.warning("The subcarrier order of %s is known; the flag is ignored.", first.format)
        order = first.subcarrier_order or subcarrier_order
        if isinstance(stations, str):
            stations = stations.split(",")
        station = _stations(parts) if stations is None else stations
        survey = Survey(
            lazy.settle(csi),
            position,
            group,
            subcarrier_order=order,
            crs=crs,
            station=station,
            time=time,
            track=track,
        )
    credit = munich.CREDIT if name == munich.NAME else ""
    survey.provenance = Provenance(name=name, credit=credit, no_positions=first.no_positions)
    return Loaded(survey, parts, found.key if found else None)


def _parts(
    files: list[Path], hints: Hints, separate: Positions | None
) -> tuple[dict[Path, Part], Positions | None]:
    """The files that hold CSI; and the positions, if one of the others holds those."""
    if separate is not None:
        samples = len(separate.values)
        hints = dataclasses.replace(hints, labelled=False, position_key=None, samples=samples)
    if all(map(leuven.is_sample, files)) and hints.axes is None:
        homes: dict[Path, list[Path]] = {}
        for file in files:
            homes.setdefault(file.parent, []).append(file)
        return _alike({home: leuven.read(own, hints) for home, own in homes.items()}), separate
    parts, others = {}, {}
    for file in files:
        with _files.reading(file):
            try:
                parts[file] = _part(file, hints)
            except generic.NoCsi as error:
                others[file] = error
    if not parts:
        file, complaint = next(iter(others.items()))
        raise FileError(f"{file}: {complaint}")
    holders = [file for file in others if _holds_positions(file)]
    if hints.labelled and len(holders) == 1 and not any(p.positions for p in parts.values()):
        rest = [file for file in files if file != holders[0]]
        return _parts(rest, hints, position_files.read(holders[0], hints.position_key, None))
    for file in others:
        if file not in holders and not file.name.startswith("SNR"):
            _log.warning("%s has no CSI and is passed over.", file)
    return _alike(parts), separate


def _part(file: Path, hints: Hints) -> Part:
    kind = sniff.format_of(file)
    if kind is None:
        sniff.refuse_impostor(file)
        if file.suffix.startswith(".tfrecord"):  # its reader says what is wrong with the header
            return stuttgart.read(file, hints)
        raise sniff.unknown(file)
    if kind == "TFRecord":
        return stuttgart.read(file, hints)
    contents = CONTAINERS[kind](file)
    if hints.axes is None and hints.csi_key is None:
        for reader in DATASETS:
            if (part := reader(file, kind, contents, hints)) is not None:
                return part
    return generic.read(kind, contents, hints)


def _holds_positions(file: Path) -> bool:
    return any(word in file.stem.lower() for word in ("pos", "loc", "coord", "label"))


def _alike(parts: dict[Path, Part]) -> dict[Path, Part]:
    """Each part once, checked to be from the same receiver."""
    kept: dict[Path, Part] = {}
    twins: dict[Path, Path] = {}
    first_file, first = next(iter(parts.items()))
    for file, part in parts.items():
        if part.csi.shape[1:] != first.csi.shape[1:]:
            raise FileError(
                f"{file}: its (antennas, subcarriers) are {part.csi.shape[1:]}, but those of"
                f" {first_file} are {first.csi.shape[1:]}: give files of one receiver"
            )
        twin = twins.setdefault(file.parent / file.stem, file)
        if twin != file and np.array_equal(part.csi[:1], parts[twin].csi[:1]):
            _log.warning("%s repeats %s in another format and is passed over.", file, twin.name)
        else:
            kept[file] = part
    return kept


def _joined_positions(parts: dict[Path, Part]) -> Positions | None:
    """All parts' positions; NaN for a part without, or without heights."""
    known = [part.positions for part in parts.values() if part.positions is not None]
    if not known:
        return None
    if len({positions.degrees for positions in known}) > 1:
        raise InputError("some files give metres and others degrees: give one kind")
    width, blocks = max(positions.values.shape[1] for positions in known), []
    for part in parts.values():
        blocks.append(np.full((len(part.csi), width), np.nan))
        if part.positions is not None:
            blocks[-1][:, : part.positions.values.shape[1]] = part.positions.values
    return Positions(np.concatenate(blocks), known[0].key, known[0].degrees)


def _groups(parts: dict[Path, Part]) -> np.ndarray | None:
    """The files' own groups or, failing that, one group per file."""
    own = [part.group for part in parts.values() if part.group is not None]
    if len(own) == len(parts):
        return np.concatenate(own)
    sizes = [len(part.csi) for part in parts.values()]
    return np.repeat(np.arange(len(parts)), sizes) if len(parts) > 1 else None


def _times(parts: dict[Path, Part]) -> np.ndarray | None:
    """NaN for a part without."""
    if all(part.time is None for part in parts.values()):
        return None
    return np.concatenate(
        [np.full(len(p.csi), np.nan) if p.time is None else p.time for p in parts.values()]
    )


def _tracks(parts: dict[Path, Part]) -> np.ndarray | None:
    """The files' own tracks. Those of two files stay apart if they run at the same times."""
    timed = [part for part in parts.values() if part.time is not None]
    if len(parts) == 1:
        return timed[0].track if timed else None
    if not timed or all(part.track is None and part.group is None for part in timed):
        return None  # each file is a group, and so a track
    labels = []
    spans: dict[str, list[tuple[float, float]]] = {}
    for number, part in enumerate(parts.values()):
        own = next((a for a in (part.track, part.group) if a is not None), None)
        labels.append(np.full(len(part.csi), f"file {number}") if own is None else own.astype(str))
        for name in np.unique(labels[-1]) if part.time is not None else ():
            assert part.time is not None
            mine = labels[-1] == name
            first, last = np.fmin.reduce(part.time[mine]), np.fmax.reduce(part.time[mine])
            if any(first < end and start < last for start, end in spans.setdefault(name, [])):
                labels[-1] = np.where(mine, f"{name} in file {number}", labels[-1])
            spans[name].append((first, last))
    return np.concatenate(labels)


def _miscount(found: Positions, where: object, samples: int) -> InputError:
    hint = "" if found.time is None else ": to match them by time, the samples need a `time` too"
    count = len(found.values)
    return InputError(f"there are {samples} CSI samples but {count} positions in {where}{hint}")


def _stations(parts: dict[Path, Part]) -> np.ndarray | None:
    """The stations that the files name, unless they disagree."""
    named = {file: part.station for file, part in parts.items() if part.station is not None}
    if not named:
        return None
    first_file, first = next(iter(named.items()))
    for file, station in named.items():
        if not np.array_equal(splits.number(station), splits.number(first)):
            _log.warning(
                "%s and %s differ in their stations, so none are taken: give --stations.",
                first_file,
                file,
            )
            return None
    return first


def _in_metres(found: Positions, coordinates: str | None) -> tuple[np.ndarray, str | None]:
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

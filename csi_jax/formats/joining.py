"""The arrays of one survey, from those of its files."""

import logging
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.errors import FileError, InputError
from csi_jax.formats import clocks, keys
from csi_jax.formats.part import Part, Positions
from csi_jax.survey import splits

_log = logging.getLogger(__name__)


def compatible(parts: dict[Path, Part]) -> dict[Path, Part]:
    """Each part once, checked to be from the same receiver."""
    kept: dict[Path, Part] = {}
    by_stem: dict[Path, Path] = {}
    first_file, first = next(iter(parts.items()))
    for file, part in parts.items():
        if part.csi.shape[1:] != first.csi.shape[1:]:
            remedy = "give files of one receiver, or --receivers"
            if part.axes and part.csi.shape[:2] == first.csi.shape[:2]:
                remedy += ", or --axes=antenna,subcarrier,sample if their packets come last"
            raise FileError(
                f"{file}: its (antennas, subcarriers) are {part.csi.shape[1:]}, but those of"
                f" {first_file} are {first.csi.shape[1:]}: {remedy}"
            )
        if part.receivers != first.receivers:
            raise FileError(f"{file}: its stations are not those of {first_file}: make one table")
        original = by_stem.setdefault(file.parent / file.stem, file)
        if original != file and np.array_equal(part.csi[:1], parts[original].csi[:1]):
            _log.warning("%s repeats %s in another format and is ignored.", file, original.name)
        else:
            kept[file] = part
    return kept


def positions(parts: dict[Path, Part]) -> Positions | None:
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


def files(parts: dict[Path, Part]) -> dict[str, Any]:
    """The fields of `Provenance` that name each sample's file, from their common folder on."""
    if len(parts) == 1:
        return {}
    paths = [path.absolute() for path in parts]
    folder = os.path.commonpath([path.parent for path in paths])
    names = tuple(str(path.relative_to(folder)) for path in paths)
    return {"files": names, "file": repeated(range(len(parts)), parts).astype(np.int32)}


def repeated(values: Iterable[object], parts: dict[Path, Part]) -> np.ndarray:
    """A value for each sample, from one for each part."""
    return np.array(list(values)).repeat([len(part.csi) for part in parts.values()])


def groups(parts: dict[Path, Part], is_earlier_run: bool) -> np.ndarray | None:
    """The files' own. A file without any is a group, and in an earlier run all others then are."""
    own = [part.group for part in parts.values() if part.group is not None]
    if len(parts) == 1:
        return own[0] if own else None
    if not own or (is_earlier_run and len(own) < len(parts)):
        return repeated(range(len(parts)), parts)
    kinds = {group.dtype.kind for group in own}
    if len(own) == len(parts) and len(kinds) == 1 and (kinds != {"U"} or is_earlier_run):
        return np.concatenate(own)
    named = zip(parts.values(), files(parts)["files"], strict=True)
    return np.concatenate([_as_text(part, part.group, name) for part, name in named])


def labels(parts: dict[Path, Part]) -> dict[str, np.ndarray]:
    """The keys that the files give their samples, as text; empty where a file lacks one."""
    found = {}
    for name in ("group", "track", "device", "sample"):
        each = []
        for part in parts.values():
            sender = part.senders[0] if name == "device" and len(part.senders) == 1 else ""
            own = part.labels.get(name, part.track if name == "track" else None)
            each.append(_as_text(part, own, sender))
        if any(own.any() for own in each):
            found[name] = np.concatenate(each)
    return found


def times(parts: dict[Path, Part]) -> np.ndarray | None:
    """NaN for a part without."""
    if all(part.time is None for part in parts.values()):
        return None
    return np.concatenate(
        [np.full(len(p.csi), np.nan) if p.time is None else p.time for p in parts.values()]
    )


def tracks(parts: dict[Path, Part]) -> np.ndarray | None:
    """The files' own tracks. Those of two files stay apart if they run at the same times."""
    timed = [part for part in parts.values() if part.time is not None]
    if len(parts) == 1:
        return timed[0].track if timed else None
    if all(part.series is None for part in timed):
        return None  # each file is a group, and so a track
    found, spans = [], dict[str, list[clocks.Span]]()
    for number, part in enumerate(parts.values()):
        own = _as_text(part, part.series, f"file {number}")
        if part.time is not None:
            is_apart = np.zeros(len(own), bool)
            for name, rows in keys.rows_of(own).items():
                first, last = clocks.span(part.time[rows])
                earlier = spans.setdefault(name, [])
                is_apart[rows] = any(first < end and start < last for start, end in earlier)
                earlier.append((first, last))
            own = np.strings.add(own, np.where(is_apart, f" in file {number}", ""))
        found.append(own)
    return np.concatenate(found)


def stations(parts: dict[Path, Part]) -> np.ndarray | None:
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


def _as_text(part: Part, labels: np.ndarray | None, otherwise: str) -> np.ndarray:
    return np.full(len(part.csi), otherwise) if labels is None else keys.as_text(labels)

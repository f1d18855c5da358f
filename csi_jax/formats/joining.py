"""The arrays of one survey, from those of its files."""

import itertools
import logging
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.errors import FileError, InputError
from csi_jax.formats import keys
from csi_jax.formats.part import Part, Positions
from csi_jax.survey import splits
from csi_jax.survey.provenance import EACH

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
    folders = zip(*(path.parent.parts for path in paths), strict=False)
    shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, folders)))
    names = tuple(str(Path(*path.parts[shared:])) for path in paths)
    sizes = [len(part.csi) for part in parts.values()]
    return {"files": names, "file": np.repeat(np.arange(len(parts), dtype=np.int32), sizes)}


def groups(parts: dict[Path, Part], by_file: bool = False) -> np.ndarray | None:
    """The files' own. A file without any is a group; with `by_file`, all others then are too."""
    sizes, lack = zip(*((len(p.csi), p.group is None) for p in parts.values()), strict=True)
    if all(lack) or (any(lack) and by_file):
        return np.repeat(np.arange(len(parts)), sizes) if len(parts) > 1 else None
    names = files(parts).get("files", [""])
    own = zip(parts.values(), names, sizes, strict=True)
    return keys.concatenated([np.full(n, f) if p.group is None else p.group for p, f, n in own])


def series(parts: dict[Path, Part]) -> np.ndarray | None:
    """Labels of the samples that follow one another in time."""
    track = tracks(parts)
    return groups(parts) if track is None else track


def labels(parts: dict[Path, Part]) -> dict[str, np.ndarray]:
    """The keys that the files give their samples, as text; empty where a file lacks one."""
    each = []
    for part in parts.values():
        sender = np.full(len(part.csi), part.senders[0]) if len(part.senders) == 1 else None
        own = {"group": part.group, "track": part.track, "device": sender}
        own |= {"device": part.track} if part.senders == (EACH,) else {}
        each.append({k: keys.as_text(v) for k, v in {**own, **part.keys}.items() if v is not None})
    blanks = [np.full(len(part.csi), "") for part in parts.values()]
    return {
        name: np.concatenate([own.get(name, b) for own, b in zip(each, blanks, strict=True)])
        for name in dict.fromkeys(itertools.chain(*each))
    }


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
    if not timed or all(part.track is None and part.group is None for part in timed):
        return None  # each file is a group, and so a track
    labels = []
    spans: dict[str, list[tuple[float, float]]] = {}
    for number, part in enumerate(parts.values()):
        own = next((a for a in (part.track, part.group) if a is not None), None)
        labels.append(
            np.full(len(part.csi), f"file {number}") if own is None else keys.as_text(own)
        )
        for name in np.unique(labels[-1]) if part.time is not None else ():
            assert part.time is not None
            mine = labels[-1] == name
            first, last = np.fmin.reduce(part.time[mine]), np.fmax.reduce(part.time[mine])
            if any(first < end and start < last for start, end in spans.setdefault(name, [])):
                labels[-1] = np.where(mine, f"{name} in file {number}", labels[-1])
            spans[name].append((first, last))
    return np.concatenate(labels)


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

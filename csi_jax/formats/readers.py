"""Each file's reader, picked by its content."""

import dataclasses
import logging
from pathlib import Path

from csi_jax.errors import FileError, InputError
from csi_jax.formats import clocks, columns, fields, generic, joining, sniff, table
from csi_jax.formats.captures import TOOLS, selection
from csi_jax.formats.containers import CONTAINERS, tables
from csi_jax.formats.datasets import DATASETS, espargos, leuven, stuttgart
from csi_jax.formats.part import Hints, Part
from csi_jax.formats.receivers import joining as receivers
from csi_jax.formats.receivers import names, overlap
from csi_jax.runtime.files import reading
from csi_jax.runtime.text import listed

_log = logging.getLogger(__name__)
_MAX_MESSAGES = 3


def read(files: list[Path], hints: Hints) -> tuple[dict[Path, Part], list[Path]]:
    """The parts of one survey, and the files that hold no CSI."""
    hints = dataclasses.replace(hints, station_of=names.stations(files, hints))
    if hints.frame is not None:
        return {files[0]: _with_checked_clock(table.read(files[0], "DataFrame", hints))}, []
    if all(map(leuven.is_sample, files)) and not (hints.axes or hints.receivers):
        folders: dict[Path, list[Path]] = {}
        for file in files:
            folders.setdefault(file.parent, []).append(file)
        scenarios = {folder: leuven.read(own, hints) for folder, own in folders.items()}
        return joining.compatible(scenarios), []
    kinds = {}
    for file in files:
        with reading(file):
            kinds[file] = sniff.format_of(file)
    tools = {file: kind for file, kind in kinds.items() if kind is not None and kind in TOOLS}
    parts, others = selection.read(tools, hints) if tools else {}, {}
    # The largest file says most about the axes of all that hold one spot each.
    for file in sorted((f for f in files if f not in tools), key=lambda f: -f.stat().st_size):
        with reading(file):
            try:
                parts[file] = part = _part(file, kinds[file], _of_receiver(hints, file))
            except generic.NoCsi as error:
                others[file] = error
                continue
        if hints.like is None and (hints.at_one_spot or part.is_one_spot):
            hints = dataclasses.replace(hints, like=part.axes)
    if not parts:
        file = next(file for file in files if file in others)
        raise FileError(f"{file}: {others[file]}")
    in_order = {file: parts[file] for file in files if file in parts}
    parts = espargos.of_chosen_senders(in_order, hints)
    for file, part in parts.items():
        with reading(file):
            parts[file] = _with_cells(part, hints) if file in tools else _with_checked_clock(part)
    is_whole = all(part.csi.shape[1:] == hints.shape for part in parts.values())
    if (hints.station_of or hints.usual.receivers) and not is_whole:
        parts = receivers.joined(parts, hints)
    elif not (hints.receivers or hints.shape):
        overlap.ask(parts, hints)
    return joining.compatible(parts), [file for file in files if file in others]


def has_positions(file: Path) -> bool:
    """Whether a data file has positions in it, or may have."""
    with reading(file):
        kind = sniff.format_of(file)
        if kind not in CONTAINERS:
            return kind == "TFRecord"
        try:
            return fields.positions(CONTAINERS[kind](file), Hints()) is not None
        except InputError:
            return True


def log_messages(parts: dict[Path, Part]) -> None:
    """Log each note and warning once, for all the files that it applies to."""
    for level, name in ((logging.INFO, "notes"), (logging.WARNING, "warnings")):
        files: dict[str, list[Path]] = {}
        for file, part in parts.items():
            for text in getattr(part, name):
                files.setdefault(text, []).append(file)
        for text, own in list(files.items())[:_MAX_MESSAGES]:
            _log.log(level, "%s: %s.", listed(own, 1), text)
        if rest := [file for own in list(files.values())[_MAX_MESSAGES:] for file in own]:
            _log.log(level, "There are more such %s, for %s.", name, listed(dict.fromkeys(rest)))


def _of_receiver(hints: Hints, file: Path) -> Hints:
    """With the shape that a model has for this file's receiver."""
    antennas = hints.usual.receivers.count(hints.station_of.get(file, ""))
    if hints.shape is None or antennas == 0:
        return hints
    return dataclasses.replace(hints, shape=(antennas, hints.shape[1]))


def _with_cells(part: Part, hints: Hints) -> Part:
    """With what the columns say that a user has added to a capture's table."""
    cells = {k: v for k, v in (part.cells or {}).items() if fields.role(k) != "time"}
    if hints.is_earlier_run or not ((cells and hints.position_key) or any(map(fields.role, cells))):
        return part
    import pandas as pd

    contents = columns.contents(tables.of_frame(pd.DataFrame(cells)), hints)
    positions = fields.own_positions(contents, hints, len(part.csi))
    labels = {**generic.labels(contents, "", len(part.csi), hints), **part.labels}
    return dataclasses.replace(part, positions=positions, labels=labels)


def _with_checked_clock(part: Part) -> Part:
    if part.time is None:
        return part
    time, warnings = clocks.checked(part.time, part.series, part.is_time_bare)
    return dataclasses.replace(part, time=time, warnings=(*part.warnings, *warnings))


def _part(file: Path, kind: str | None, hints: Hints) -> Part:
    if kind is None:
        sniff.refuse_non_data(file)
        if not file.suffix.startswith(".tfrecord"):  # whose reader says what is wrong with it
            raise sniff.unknown(file)
    if kind is None or kind == "TFRecord":
        return stuttgart.read(file, hints)
    if kind in tables.KINDS:
        return table.read(file, kind, hints)
    contents = CONTAINERS[kind](file)
    if hints.axes is None and hints.csi_key is None:
        for reader in DATASETS:
            if (part := reader(file, kind, contents, hints)) is not None:
                return part
    return generic.read(kind, contents, hints)

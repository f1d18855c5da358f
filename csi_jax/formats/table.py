"""A table of CSI: in numbered columns such as amp_0 or ant1_sc12_re, or as lists in cells."""

import contextlib
import dataclasses
import itertools
import math
import re
from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import channel_statistics, columns, fields, generic, values
from csi_jax.formats.containers import cells, stored, tables, text
from csi_jax.formats.part import Hints, Part
from csi_jax.formats.receivers import rows

_SUBCARRIER_WORDS = {"sc", "sub", "subc", "subcarrier", "carrier", "k", "tone", "bin", "f"}
_INDEX_WORDS = {*_SUBCARRIER_WORDS, "ant", "antenna", "a", "rx", "tx", "link", "stream"}
_FEWEST_BARE = 8  # columns 0, 1, 2, … that are CSI
_Index = tuple[int, ...]


def recognises(head: bytes) -> bool:
    """Whether CSV begins so."""
    content = text.decode(head)
    has_lists = re.search(r"\[[\s\[(]*(np\.|[-.\d]+[\s,+j-])", content)
    lines = content.splitlines()[:20]
    splits = (re.split(marks, line) for line in lines for marks in (r"[,;\t|]", r"\s+"))
    return "\0" not in content[:64] and any(map(is_header if has_lists else _families, splits))


def is_header(names: list[str]) -> bool:
    """Whether these columns may have CSI in them."""
    return bool(_families(names)) or (len(names) > 1 and any(map(_is_of_lists, names)))


def read(path: Path, kind: str, hints: Hints) -> Part:
    """Each row is a sample, or one station's part of a sample."""
    is_frame = hints.frame is not None
    table = tables.of_frame(hints.frame) if is_frame else tables.read(path, kind, is_header)
    grids = {name: _grid(name, own) for name, own in _families(table.header).items()}
    used = {at for grid in grids.values() for at in grid.ravel().tolist()}
    arrays = {
        name: table.numbers(grid.ravel().tolist(), like=used).reshape(-1, *grid.shape)
        for name, grid in grids.items()
    }
    for at, name in enumerate(table.header):
        is_wanted = name in (hints.csi_key or "").split(",") or (not grids and _is_of_lists(name))
        if is_wanted and at not in used and cells.are_lists(table.frame[at]):
            arrays[name] = cells.lists(table.frame[at].rename(name))
            used.add(at)
    if not arrays:
        raise generic.NoCsi("has no columns such as amp_0, amp_1, … or csi0, …, and none of lists")
    if len({array.shape for array in arrays.values()}) > 1 and hints.csi_key is None:
        counts = " and ".join(f"{array[0].size} {name}" for name, array in arrays.items())
        raise InputError(f"it has {counts} columns: fix that, or choose with --csi_key")
    beside = columns.contents(table, hints, used)
    station = fields.labels(beside, "", len(table.frame), ["station"]).get("station")
    contents = {name: column for name, column in beside.items() if fields.role(name) != "station"}
    contents |= {name: stored.held(array) for name, array in arrays.items()}
    is_flat = all(array.ndim == 2 for array in arrays.values())
    own = dataclasses.replace(
        hints,
        axes=hints.axes or ("sample,subcarrier" if is_flat else None),
        like=("sample", "antenna", "subcarrier"),
    )
    if station is not None:  # positions show which rows go together, wanted or not
        shape = hints.shape and hints.usual.packet_shape(hints.shape, "")
        labelled = hints.labelled or _has_positions(beside)
        own = dataclasses.replace(own, shape=shape, labelled=labelled)
    part = generic.read(f"{kind} table", contents, own)
    if is_flat and not (hints.packet_shape or hints.shape or hints.is_earlier_run):
        channel_statistics.require_one_antenna(part.csi)
    part = dataclasses.replace(
        part,
        notes=(*part.notes, *columns.unused(beside, hints)),
        warnings=(*table.warnings, *part.warnings),
        no_positions="it has no columns x and y: name others with --position_key=A,B",
    )
    part = part if station is None else rows.joined(part, station, hints)
    return part if hints.labelled else dataclasses.replace(part, positions=None)


def _has_positions(contents: stored.Contents) -> bool:
    with contextlib.suppress(InputError):
        return fields.positions(contents, Hints()) is not None
    return False


def _is_of_lists(name: str) -> bool:
    return bool(stored.plain(name)) and values.is_known(name)


def _families(header: list[str]) -> dict[str, dict[_Index, int]]:
    """For each kind of value that the header has several of, the column of each index."""
    bare = {cell: at for at, cell in enumerate(header) if cell.isdecimal()}
    if len(bare) >= _FEWEST_BARE and list(bare) == list(map(str, range(len(bare)))):
        return {"csi": {(int(cell),): at for cell, at in bare.items()}}
    found: dict[str, list[tuple[_Index, int]]] = {}
    for at, cell in enumerate(header):
        if cells.NUMBER.fullmatch(cell) or len(cell) >= 64:
            continue
        tokens = re.findall(r"[a-z]+|-?\d{1,6}", cell.lower())
        words = [token for token in tokens if token.isalpha()]
        pairs = itertools.pairwise(["", *tokens])
        numbered = [(before, int(token)) for before, token in pairs if not token.isalpha()]
        numbered.sort(key=lambda pair: pair[0] in _SUBCARRIER_WORDS)
        name = "_".join(word for word in words if word not in _INDEX_WORDS) or "csi"
        is_named = name != "csi" or set(words) & {"csi", *_SUBCARRIER_WORDS}
        if numbered and is_named and values.is_known(name):
            found.setdefault(name, []).append((tuple(number for _, number in numbered), at))
    families = {}
    for name, entries in found.items():
        if len(entries) > 1 and len({len(index) for index, _ in entries}) == 1:
            indexes = np.array([index for index, _ in entries])
            indexes = np.where(indexes.max(axis=0) <= 0, -indexes, indexes)  # amp-1 has a hyphen
            own = {tuple(indexes[row].tolist()): at for row, (_, at) in enumerate(entries)}
            families[name] = own if len(own) == len(entries) else {}
    return families


def _grid(name: str, own: dict[_Index, int]) -> np.ndarray:
    """The columns as [subcarriers], or with more than one number as [antennas, subcarriers]."""
    shape = [len(set(axis)) for axis in zip(*own, strict=True)]
    if not own or math.prod(shape) != len(own):
        raise InputError(f"its {name} columns repeat or lack some antenna's subcarriers")
    return np.reshape([own[index] for index in sorted(own)], (-1, shape[-1])[-len(shape) :])

"""The arrays in an HDF5 or MATLAB v7.3 file. Nothing in it can make us open another file."""

import posixpath
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from csi_jax.formats.containers import stored
from csi_jax.formats.containers.stored import Contents, Stored
from csi_jax.runtime import files
from csi_jax.survey import limits

_ELSEWHERE = "a link to an external file, which is never followed; copy the data in"
_SKIP_BYTES = 1 << 18  # a gap this small is quicker to read than to skip


def contents(path: Path, matlab: bool = False) -> Contents:
    """Every array by its path. With `matlab`, axes are in MATLAB's order."""
    found: Contents = {}
    aliases: dict[str, str] = {}
    seen: dict[Any, str] = {}

    def visit(group: Any, prefix: str, depth: int) -> None:
        limits.require(depth, limits.NESTING, "levels of groups")
        limits.require(len(seen) + len(found) + len(group), limits.ENTRIES, "entries")
        for key in group:
            name, link = f"{prefix}{key}", group.get(key, getlink=True)
            if name in ("#refs#", "#subsystem#"):
                continue
            if isinstance(link, h5py.SoftLink):
                target = posixpath.normpath(posixpath.join("/", prefix, link.path))
                aliases[name] = target.lstrip("/")
            elif not isinstance(link, h5py.HardLink):
                found[name] = stored.refused(_ELSEWHERE)
            elif (item := group[key]).id in seen:
                aliases[name] = seen[item.id]
            else:
                seen[item.id] = name
                if isinstance(item, h5py.Group):
                    visit(item, f"{name}/", depth + 1)
                elif isinstance(item, h5py.Dataset) and item.shape is not None:
                    found[name] = _array(path, item, matlab)

    with _open(path) as file:
        seen[file["/"].id] = ""
        visit(file, "", 0)
    for name, target in aliases.items():
        holder = next((key for key in found if f"{target}/".startswith(f"{key}/")), None)
        if holder is not None:
            found[name] = found[holder]
    return found


def _array(path: Path, dataset: Any, matlab: bool) -> Stored:
    if dataset.external or dataset.is_virtual:
        return stored.refused(_ELSEWHERE)
    is_text = h5py.check_string_dtype(dataset.dtype) is not None
    if matlab and (dataset.attrs.get("MATLAB_empty") or dataset.dtype == object):
        return stored.refused("an empty array or a cell array")
    name, shape, chunks = dataset.name, dataset.shape, dataset.chunks
    chunk_bytes = int(np.prod(chunks or 0, dtype=float)) * dataset.dtype.itemsize
    limits.require(chunk_bytes, limits.WHOLE_BYTES, "bytes in one chunk")
    total_bytes = dataset.size * dataset.dtype.itemsize
    if not shape:
        return stored.held((dataset.asstr("utf-8", "replace") if is_text else dataset)[...])

    def take(rows: np.ndarray, axis: int) -> np.ndarray:
        axis = len(shape) - 1 - axis if matlab else axis
        row_bytes = max(total_bytes // shape[axis], 1)
        span = max(stored.WINDOW_BYTES // row_bytes, 1)
        # Rows that share a chunk, or that are interleaved on disk, are read together anyway.
        together = chunks[axis] if chunks else span if axis else 1
        gap = max(together, _SKIP_BYTES // row_bytes)
        with files.reading(path), _open(path) as file:
            source, parts = file[name].asstr() if is_text else file[name], []
            for run in stored.windows(rows, span, gap):
                block = source[*[slice(None)] * axis, run[0] : run[-1] + 1]
                has_gaps = len(run) < block.shape[axis]
                parts.append(block.take(run - run[0], axis) if has_gaps else block)
        values = stored.as_complex(parts[0] if len(parts) == 1 else np.concatenate(parts, axis))
        return values.T if matlab else values

    return Stored(shape[::-1] if matlab else shape, stored.plain_dtype(dataset.dtype), take)


def _open(path: Path) -> Any:
    return h5py.File(path, "r", locking="best-effort")

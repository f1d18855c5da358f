"""MATLAB v5 and NetCDF-3 (later versions are HDF5). SciPy reads them whole, one file at a time."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from csi_jax.formats.containers import stored
from csi_jax.formats.containers.stored import Contents
from csi_jax.runtime import files
from csi_jax.survey import limits

Arrays = dict[str, np.ndarray]


@functools.lru_cache(maxsize=1)
def _latest(load: Callable[[Path], Arrays], path: Path, version: tuple[int, int]) -> Arrays:
    with files.reading(path):
        return load(path)


def contents(load: Callable[[Path], Arrays], path: Path) -> Contents:
    """The arrays that `load` finds in the file; it is called again whenever they are needed."""
    version = (status := path.stat()).st_size, status.st_mtime_ns
    arrays = functools.partial(_latest, load, path.absolute(), version)

    def entry(name: str, array: np.ndarray) -> stored.Stored:
        if array.dtype.hasobject:
            return stored.refused("a cell array or an array of structs; save one plain array")
        return stored.loaded_whole(lambda: arrays()[name], array.shape, array.dtype)

    return {name: entry(name, array) for name, array in arrays().items()}


def load_netcdf3(path: Path) -> Arrays:
    """Every variable by its name."""
    limits.require(path.stat().st_size, limits.WHOLE_BYTES, "bytes in a NetCDF-3 file")
    with path.open("rb") as raw, scipy.io.netcdf_file(raw, mmap=False) as file:
        return {name: variable.data for name, variable in file.variables.items()}


def load_matlab5(path: Path) -> Arrays:
    """Every array by its path through the structs."""
    try:
        declared = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path))
        limits.require(8 * declared, limits.WHOLE_BYTES, "bytes in a v5 file (save with -v7.3)")
        variables = scipy.io.loadmat(path)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from error
    named = {name: value for name, value in variables.items() if not name.startswith("__")}
    return dict(_leaves(named, prefix="", depth=0))


def _leaves(fields: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in nested structs."""
    limits.require(depth, limits.NESTING, "levels of structs")
    for name, value in fields.items():
        if not isinstance(value, np.ndarray):
            continue
        if value.dtype.names and value.size == 1:
            inner = {field: value[field].item() for field in value.dtype.names}
            yield from _leaves(inner, f"{prefix}{name}/", depth + 1)
        else:
            yield prefix + name, value

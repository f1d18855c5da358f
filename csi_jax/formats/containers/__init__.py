"""Files that hold named arrays or records, whatever those mean."""

import functools
from collections.abc import Callable
from pathlib import Path

from csi_jax.formats.containers import hdf5, matlab5, netcdf, npy
from csi_jax.formats.containers.stored import Contents

# By the names that `sniff.format_of` gives.
CONTAINERS: dict[str, Callable[[Path], Contents]] = {
    "npy": npy.npy_contents,
    "npz": npy.npz_contents,
    "HDF5": hdf5.contents,
    "MATLAB v7.3": functools.partial(hdf5.contents, matlab=True),
    "MATLAB v5": matlab5.contents,
    "NetCDF": netcdf.contents,
}

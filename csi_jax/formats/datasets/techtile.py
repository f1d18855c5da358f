"""Techtile: one tone at each antenna, by the rover's run and cycle."""

from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import generic
from csi_jax.formats.containers import stored
from csi_jax.formats.containers.stored import Contents
from csi_jax.formats.part import Hints, Part, Positions


def read(path: Path, kind: str, contents: Contents, hints: Hints) -> Part | None:
    """The file's samples, or None if it is not of this data set."""
    if not {"csi_real", "csi_imag", "rover_x", "rover_y"} <= contents.keys():
        return None
    arrays = generic.find_csi(contents, "csi_real,csi_imag")
    key, array = ",".join(arrays), stored.of_parts(*arrays.values())
    csi = array.read()
    columns = [name for name in ("rover_x", "rover_y", "rover_z") if name in contents]
    position = np.stack([contents[name].read() for name in columns], axis=-1).astype(np.float64)
    if csi.ndim != 3 or position.shape[:-1] != csi.shape[:2]:
        raise InputError(f"the CSI {csi.shape} and the rover {position.shape} are not (run, cycle)")
    measured = np.isfinite(position[..., :2]).all(axis=-1) & np.isfinite(csi).any(axis=-1)
    if not measured.any():
        raise InputError("no cycle has both CSI and a position")
    run, cycle = np.nonzero(measured)
    return Part(
        format="Techtile",
        csi=np.where(np.isfinite(csi), csi, 0)[measured][..., None],
        layout=f"{key}: {array} as run,cycle,antenna; cycles without CSI or a position are padding",
        positions=Positions(position[measured], ",".join(columns)),
        labels={"group": run, "track": run},
        time=cycle.astype(np.float64),  # the rover's cycles stand in for seconds
        subcarrier_order="ascending",
    )

"""CTW 2019: `h_Estimated`, with the positions in a file beside it."""

from pathlib import Path

from csi_jax.formats import axes, fields, generic, position_files
from csi_jax.formats.containers.stored import Contents
from csi_jax.formats.part import Hints, Part


def read(path: Path, kind: str, contents: Contents, hints: Hints) -> Part | None:
    """The file's samples, or None if it is not of this data set."""
    if "h_Estimated" not in contents:
        return None
    ((key, array),) = generic.find_csi(contents, "h_Estimated").items()
    order: axes.Axes = (axes.SAMPLE, axes.ANTENNA, axes.SUBCARRIER)
    if array.dtype.kind != "c" and len(array.shape) == 4 and kind == "HDF5" and array.shape[0] == 2:
        order = (axes.COMPLEX, *order[::-1])
    elif array.dtype.kind != "c" or len(array.shape) != 3 or not kind.startswith("MATLAB"):
        return None
    csi = axes.arrange(array, order)
    positions = fields.own_positions(contents, hints, len(csi))
    stem = path.stem.replace("h_Estimated", "r_Position")
    beside = (path.with_name(stem + suffix) for suffix in (path.suffix, ".h5", ".mat"))
    file = next((file for file in beside if stem != path.stem and file.is_file()), None)
    if positions is None and hints.labelled and file is not None:
        positions = position_files.read(file, Hints(samples=len(csi)), file.suffix == ".h5")
    missing = "it has no positions: put r_Position_CTW_Train beside it, or give --positions=FILE"
    layout = f"{key}: {array} as {','.join(order)}"
    return Part(
        format="CTW 2019", csi=csi, layout=layout, positions=positions, no_positions=missing
    )

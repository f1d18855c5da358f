"""Public data sets that are arrays in an ordinary container: CTW 2020, CTW 2019 and Techtile."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import axes, generic, position_files
from csi_jax.formats.containers import stored
from csi_jax.formats.containers.stored import Contents
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.survey import limits
from csi_jax.survey.lazy import LazyCsi


def _ctw2020(path: Path, kind: str, contents: Contents, hints: Hints) -> Part | None:
    if not {"H_Re", "H_Im"} <= contents.keys() or len(contents["H_Re"].shape) != 4:
        return None
    real, imag, snr = contents["H_Re"], contents["H_Im"], contents.get("SNR")
    _, both = generic.find_csi(contents, "H_Re,H_Im")
    count, antennas, subcarriers, repeats = both.shape
    if snr is None and repeats > 1:
        return None
    if snr is not None and snr.shape != (count, antennas, repeats):
        raise InputError(f"SNR is {snr}, which does not go with H_Re's {real.shape}")
    limits.require(antennas * subcarriers * repeats, limits.SAMPLE_VALUES, "values in one sample")
    piece = max(2 * stored.WINDOW_BYTES // (8 * antennas * subcarriers * repeats), 1)

    def best_repeat(rows: np.ndarray) -> np.ndarray:
        re, im = real.take(rows, 0), imag.take(rows, 0)
        if snr is None or repeats == 1:
            return stored.from_parts(re[..., 0], im[..., 0])
        peak = np.fmax.reduce(snr.take(rows, 0).astype(float), axis=1)
        csi = np.empty((len(rows), antennas, subcarriers), np.complex64)
        for at, ranking in enumerate(np.argsort(-peak, axis=1, kind="stable")):
            for repeat in ranking:  # a failed estimate is zeros, and may claim an infinite SNR
                csi[at].real, csi[at].imag = re[at, ..., repeat], im[at, ..., repeat]
                if (abs(csi[at]) > 0).any():
                    break
        return csi

    def read(rows: np.ndarray) -> np.ndarray:
        parts = [best_repeat(rows[at : at + piece]) for at in range(0, len(rows), piece)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    layout = f"H_Re,H_Im: {real} as sample,antenna,subcarrier,repeat (the best SNR's)"
    csi = LazyCsi((count, antennas, subcarriers), read)
    return Part("CTW 2020", csi, layout, _own_positions(contents, hints, count))


def _ctw2019(path: Path, kind: str, contents: Contents, hints: Hints) -> Part | None:
    if "h_Estimated" not in contents:
        return None
    key, array = generic.find_csi(contents, "h_Estimated")
    order: axes.Axes = (axes.SAMPLE, axes.ANTENNA, axes.SUBCARRIER)
    if array.dtype.kind != "c" and len(array.shape) == 4 and kind == "HDF5" and array.shape[0] == 2:
        order = (axes.COMPLEX, *order[::-1])
    elif array.dtype.kind != "c" or len(array.shape) != 3 or not kind.startswith("MATLAB"):
        return None
    csi = axes.arrange(array, order)
    positions = _own_positions(contents, hints, len(csi))
    stem = path.stem.replace("h_Estimated", "r_Position")
    beside = (path.with_name(stem + suffix) for suffix in (path.suffix, ".h5", ".mat"))
    file = next((file for file in beside if stem != path.stem and file.is_file()), None)
    if positions is None and hints.labelled and file is not None:
        positions = position_files.read(file, None, len(csi), transposed=file.suffix == ".h5")
    missing = "it has no positions: put r_Position_CTW_Train beside it, or give --positions=FILE"
    layout = f"{key}: {array} as {','.join(order)}"
    return Part("CTW 2019", csi, layout, positions, no_positions=missing)


def _techtile(path: Path, kind: str, contents: Contents, hints: Hints) -> Part | None:
    if not {"csi_real", "csi_imag", "rover_x", "rover_y"} <= contents.keys():
        return None
    key, array = generic.find_csi(contents, "csi_real,csi_imag")
    csi = array.read()
    columns = [name for name in ("rover_x", "rover_y", "rover_z") if name in contents]
    position = np.stack([contents[name].read() for name in columns], axis=-1).astype(np.float64)
    if csi.ndim != 3 or position.shape[:-1] != csi.shape[:2]:
        raise InputError(f"the CSI {csi.shape} and the rover {position.shape} are not (run, cycle)")
    real = np.isfinite(position[..., :2]).all(axis=-1) & np.isfinite(csi).any(axis=-1)
    if not real.any():
        raise InputError("no cycle has both CSI and a position")
    return Part(
        "Techtile",
        np.where(np.isfinite(csi), csi, 0)[real][..., None],
        f"{key}: {array} as run,cycle,antenna; cycles without CSI or a position are padding",
        Positions(position[real], ",".join(columns)),
        group=np.nonzero(real)[0],
        subcarrier_order="ascending",
    )


def _own_positions(contents: Contents, hints: Hints, samples: int) -> Positions | None:
    found = generic.find_positions(contents, hints.position_key) if hints.labelled else None
    return found and generic.oriented(found, samples)


# Each gives None if the file is not of its data set.
DATASETS: tuple[Callable[[Path, str, Contents, Hints], Part | None], ...] = (
    _ctw2020,
    _ctw2019,
    _techtile,
)

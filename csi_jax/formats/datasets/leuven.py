"""KU Leuven's ultra-dense data set: a folder with one `.npy` file per sample."""

import re
from pathlib import Path

import numpy as np

from csi_jax import _files
from csi_jax.errors import InputError
from csi_jax.formats import position_files, sniff
from csi_jax.formats.containers import npy
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.survey.lazy import LazyCsi

_SAMPLE = re.compile(r"channel_measurement_(\d+)\.npy")
_POSITION_FILES = ("user_positions.npy", "labels.npy")


def is_sample(path: Path) -> bool:
    """Whether the file is named as one of the data set's samples."""
    return _SAMPLE.fullmatch(path.name) is not None


def samples_in(folder: Path) -> list[Path]:
    """The sample files of a scenario folder, in either release; none if it is not one."""
    homes = [folder / "samples", *sorted(folder.glob("channel_measurements_*")), folder]
    found = [[file for file in home.glob("*.npy") if is_sample(file)] for home in homes]
    found = [files for files in found if files]
    if len(found) > 1:
        names = " and ".join(str(files[0].parent) for files in found)
        raise InputError(f"it holds several scenarios, {names}: give one of them")
    return found[0] if found else []


def read(files: list[Path], hints: Hints) -> Part:
    """The samples in order of their numbers, which are their rows in the positions file."""
    number = {file: int(file.stem.rpartition("_")[2]) for file in files}
    files = sorted(number, key=number.__getitem__)
    shape = _sample(files[0], None).shape
    csi = LazyCsi(
        (len(files), *shape), lambda rows: np.stack([_sample(files[row], shape) for row in rows])
    )
    home = files[0].absolute().parent
    beside = (folder / name for folder in (home, home.parent) for name in _POSITION_FILES)
    file, positions = next(filter(Path.is_file, beside), None), None
    if file is not None and hints.labelled:
        millimetres = position_files.read(file, None, None).values
        if number[files[-1]] >= len(millimetres):
            raise InputError(f"{file} has {len(millimetres)} rows, too few for {files[-1].name}")
        rows = [number[sample] for sample in files]
        positions = Positions(millimetres[rows] / 1000, f"{file.name}, from millimetres")
    return Part(
        format="KU Leuven",
        csi=csi,
        layout=f"one file per sample: {shape} as antenna,subcarrier",
        positions=positions,
        no_positions=f"it has no positions: put {' or '.join(_POSITION_FILES)} in the folder",
    )


def _sample(file: Path, shape: tuple[int, ...] | None) -> np.ndarray:
    with _files.reading(file):
        sniff.refuse_impostor(file)
        (array,) = npy.npy_contents(file).values()
        if array.dtype.kind != "c" or len(array.shape) != 2 or shape not in (None, array.shape):
            raise InputError(f"is {array}, not complex {shape or '[antennas, subcarriers]'}")
        return array.read()

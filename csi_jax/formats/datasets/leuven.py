"""KU Leuven's ultra-dense and nomadic data sets: a folder with one `.npy` file per sample."""

import logging
import re
from pathlib import Path

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import position_files, sniff
from csi_jax.formats.containers import npy
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.runtime.files import reading
from csi_jax.runtime.text import listed
from csi_jax.survey.lazy import LazyCsi

_log = logging.getLogger(__name__)
_SAMPLE = re.compile(r"channel_measurement_(\d+)\.npy")
_OLDER_FOLDER = "channel_measurements_"
_BAD_CHANNELS = "bad_channels*.npy"
_POSITION_FILES = ("user_positions.npy", "labels.npy")


def is_sample(path: Path) -> bool:
    """Whether the file is named as one of the data set's samples."""
    return _SAMPLE.fullmatch(path.name) is not None


def samples_in(folder: Path) -> list[Path]:
    """The sample files of a scenario folder, in either release; none if it is not one."""
    folders = [folder / "samples", *sorted(folder.glob(f"{_OLDER_FOLDER}*")), folder]
    found = [[file for file in inner.glob("*.npy") if is_sample(file)] for inner in folders]
    found = [files for files in found if files]
    if len(found) > 1:
        names = " and ".join(str(files[0].parent) for files in found)
        raise InputError(f"it holds several scenarios, {names}: give one of them")
    return found[0] if found else []


def read(files: list[Path], hints: Hints) -> Part:
    """The samples in order of their numbers, which are their rows in the positions file.

    The nomadic set has a row for each user, and numbers scenario × 10000 + user × 1000 + sample.
    """
    number = {file: int(file.stem.rpartition("_")[2]) for file in files}
    folder = files[0].absolute().parent
    inputs = [] if hints.verbatim else _lists_of_bad_channels(folder)
    bad = _numbers_in(inputs[0]) if inputs else set()
    files = sorted((file for file in number if number[file] not in bad), key=number.__getitem__)
    if len(files) < len(number):
        _log.info("%d samples are listed in bad_channels, and left out.", len(number) - len(files))
    if not files:
        raise InputError("every sample is listed in bad_channels")
    shape = _sample(files[0], None).shape
    csi = LazyCsi(
        (len(files), *shape), lambda rows: np.stack([_sample(files[row], shape) for row in rows])
    )
    beside = (at / name for at in (folder, folder.parent) for name in _POSITION_FILES)
    file, positions, labels = next(filter(Path.is_file, beside), None), None, {}
    if file is not None and hints.labelled:
        millimetres = position_files.read(file, Hints()).values
        rows = np.array([number[sample] for sample in files])
        if len(millimetres) <= 10 and rows[-1] >= 1000 and (rows % 1000 < 999).all():
            labels["group"], rows = np.divmod(rows // 1000, 10)
        if rows.max() >= len(millimetres):
            name = files[rows.argmax()].name
            raise InputError(f"{file} has {len(millimetres)} rows, too few for {name}")
        positions = Positions(millimetres[rows] / 1000, f"{file.name}, from millimetres")
    return Part(
        format="KU Leuven",
        csi=csi,
        layout=f"one file per sample: {shape} as antenna,subcarrier",
        positions=positions,
        labels=labels,
        inputs=(*inputs, file) if file else tuple(inputs),
        no_positions=f"it has no positions: put {' or '.join(_POSITION_FILES)} in the folder",
    )


def _lists_of_bad_channels(folder: Path) -> list[Path]:
    """The publisher's one for this scenario, or none."""
    files = [*sorted(folder.glob(_BAD_CHANNELS)), *sorted(folder.parent.glob(_BAD_CHANNELS))]
    if folder.name.startswith(_OLDER_FOLDER):  # that release keeps all scenarios side by side
        scenario = folder.name.removeprefix(_OLDER_FOLDER)
        own = [file for file in files if file.stem.endswith(scenario)]
        files = own or (files if len(list(folder.parent.glob(f"{_OLDER_FOLDER}*"))) == 1 else [])
    if len(files) > 1:
        names = listed(file.name for file in files)
        raise InputError(f"its bad channels could be in {names}: keep only this scenario's there")
    return files


def _numbers_in(file: Path) -> set[int]:
    with reading(file):
        (array,) = npy.npy_contents(file).values()
        values = array.read().ravel()
        return set(map(int, np.flatnonzero(values) if values.dtype == bool else values))


def _sample(file: Path, shape: tuple[int, ...] | None) -> np.ndarray:
    with reading(file):
        sniff.refuse_non_data(file)
        (array,) = npy.npy_contents(file).values()
        if array.dtype.kind != "c" or len(array.shape) != 2 or shape not in (None, array.shape):
            raise InputError(f"is {array}, not complex {shape or '[antennas, subcarriers]'}")
        return array.read()

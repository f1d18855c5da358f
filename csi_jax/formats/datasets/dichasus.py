"""DICHASUS: CSI in FFT order, with its calibration and antenna layout in files beside it."""

import fnmatch
import json
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import sniff
from csi_jax.formats.containers import stored
from csi_jax.runtime import files
from csi_jax.runtime.text import listed
from csi_jax.survey import limits

_log = logging.getLogger(__name__)
_SET = re.compile(r"dichasus-([0-9a-z]+)")


def decoder(
    path: Path, shape: tuple[int, ...], own_offsets_only: bool
) -> tuple[Callable[[np.ndarray], np.ndarray], dict[Path, str], np.ndarray]:
    """What turns a record's pairs into CSI, what each side file does, and each antenna's array."""
    limits.require_shape((1, *shape[:2]))
    uses, correction, spec = {}, None, path.with_name("spec.json")
    order, array = np.arange(shape[0]), np.zeros(shape[0], int)
    offsets = path.with_name(f"reftx-offsets-{path.name.partition('.')[0]}.json")
    if not (offsets.is_file() or own_offsets_only):
        offsets = _shared_offsets(path) or offsets
    if offsets.is_file():
        correction = _correction(offsets, *shape[:2])
        uses[offsets] = "calibrated"
    if spec.is_file():
        order, array = _antennas(spec, shape[0])
        uses[spec] = "antennas ordered"

    def decode(pairs: np.ndarray) -> np.ndarray:
        csi = np.fft.fftshift(stored.from_parts(pairs[..., 0], pairs[..., 1]), axes=-1)
        return (csi if correction is None else csi * correction)[order]

    return decode, uses, array


def _shared_offsets(path: Path) -> Path | None:
    """The file for all parts of a set: its name has an x for each character that differs."""
    beside = sorted(path.parent.glob("reftx-offsets-*.json"))
    fitting = [file for file in beside if _matches(file, path)]
    part = [file for file in fitting if file.stem.rpartition("-")[2] in path.stem.split("-")]
    fewest = min((file.stem.count("x") for file in fitting), default=0)
    fitting = part or [file for file in fitting if file.stem.count("x") == fewest]
    if len(fitting) == 1:
        return fitting[0]
    if unused := fitting or beside:
        _log.warning(
            "%s is not calibrated, as its name does not single out %s: if one is its own, copy that"
            " to reftx-offsets-%s.json.",
            path,
            listed(file.name for file in unused),
            path.name.partition(".")[0],
        )
    return None


def _matches(offsets: Path, records: Path) -> bool:
    wanted, own = (_SET.search(file.name.lower()) for file in (offsets, records))
    return bool(wanted and own and fnmatch.fnmatchcase(own[1], wanted[1].replace("x", "?")))


def _correction(file: Path, antennas: int, subcarriers: int) -> np.ndarray:
    with files.reading(file):
        offsets = _json(file)
        cpo, sto = (np.array(offsets[name], np.float64) for name in ("cpo", "sto"))
        if not cpo.shape == sto.shape == (antennas,):
            raise InputError(f"has offsets for {cpo.size} antennas, but the data has {antennas}")
    turns = sto[:, None] * np.arange(subcarriers) / subcarriers
    return np.exp(1j * (cpo[:, None] + 2 * np.pi * turns)).astype(np.complex64)


def _antennas(file: Path, antennas: int) -> tuple[np.ndarray, np.ndarray]:
    """The antennas in the order of their arrays, and the array of each."""
    with files.reading(file):
        panels = [  # -1 is a gap
            [int(index) for row in panel["assignments"] for index in row if index != -1]
            for panel in _json(file)["antennas"]
        ]
        order = [index for panel in panels for index in panel]
        if not order or len(set(order)) < len(order) or not set(order) <= set(range(antennas)):
            raise InputError(f"its assignments are not distinct antennas from 0 to {antennas - 1}")
    return np.array(order), np.arange(len(panels)).repeat([len(panel) for panel in panels])


def _json(file: Path) -> Any:
    sniff.refuse_non_data(file)
    limits.require(file.stat().st_size, limits.RECORD_BYTES, "bytes")
    return json.loads(file.read_bytes())

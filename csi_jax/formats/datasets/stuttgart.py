"""The University of Stuttgart's TFRecord data sets, DICHASUS and ESPARGOS."""

import array
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax import _progress
from csi_jax.errors import InputError
from csi_jax.formats import sniff
from csi_jax.formats.containers import stored, tfrecord
from csi_jax.formats.containers.tfrecord import Example
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.survey import limits
from csi_jax.survey.lazy import LazyCsi

_POSITION_KEYS = ("pos-tachy", "pos-lidar", "pos-gnss", "pos")
Decoder = Callable[[Example], np.ndarray]


def read(path: Path, hints: Hints) -> Part:
    """One pass checks every record and takes its position; the CSI is decoded when asked for."""
    offsets, values, size = array.array("q"), array.array("d"), path.stat().st_size
    with path.open("rb") as file, _progress.bar(path.name, size, "B", unit_scale=True) as progress:
        first = tfrecord.read_example(file, 0, 0)
        key = hints.position_key or next((k for k in _POSITION_KEYS if k in first.features), None)
        key = key if hints.labelled else None
        width = None if key is None else first.array(key).size
        for offset, example in tfrecord.examples(file):
            offsets.append(offset)
            progress.update(offset - progress.n)
            if key is not None:
                values.extend(_position(example, key, width))

    csi_key = hints.csi_key or "csi"
    raw = first.array(csi_key)
    is_espargos = raw.dtype.kind == "c"
    decode, notes = (_espargos if is_espargos else _dichasus)(path, first, csi_key)
    decode = np.errstate(all="ignore")(decode)  # what overflows is not finite, so counts as zero
    shape = decode(first).shape

    def sample(file: Any, row: int) -> np.ndarray:
        example = tfrecord.read_example(file, row, offsets[row])
        csi = decode(example)
        if csi.shape != shape:
            raise example.error(f"its CSI is {csi.shape}, but the first record's is {shape}")
        return csi

    def read_rows(rows: np.ndarray) -> np.ndarray:
        with sniff.reading(path), path.open("rb") as file:
            return np.stack([sample(file, row) for row in rows])

    positions = None
    if key is not None:
        table = np.array(values).reshape(len(offsets), -1)
        degrees = key == "pos-gnss"
        positions = Positions(table[:, [1, 0, 2][:width]] if degrees else table, key, degrees)
    return Part(
        "ESPARGOS" if is_espargos else "DICHASUS",
        LazyCsi((len(offsets), *shape), read_rows),
        f"{csi_key}: {raw.dtype.name} {raw.shape} per record; {'; '.join(notes)}",
        positions,
        subcarrier_order=None if is_espargos else "ascending",
    )


def _position(example: Example, key: str, width: int | None) -> list[float]:
    position = example.array(key)
    if position.size != width or width not in (2, 3) or position.dtype.kind == "c":
        raise example.error(f"{key} is {position.dtype.name} {position.shape}, not a position")
    return position.ravel().tolist()


def _espargos(path: Path, first: Example, key: str) -> tuple[Decoder, list[str]]:
    def decode(example: Example) -> np.ndarray:
        csi = example.array(key)
        if csi.ndim < 2 or csi.dtype.kind != "c":
            raise example.error(f"{key} is {csi.dtype.name} {csi.shape}, not complex CSI")
        if "rssi" in first.features:
            rssi = example.array("rssi")
            if rssi.shape != csi.shape[:-1]:
                raise example.error(f"rssi {rssi.shape} does not go with {key} {csi.shape}")
            csi = csi * 10 ** (rssi.real[..., None] / 20)
        return csi.reshape(-1, csi.shape[-1]).astype(np.complex64)

    return decode, ["antenna axes flattened", *["scaled by rssi"] * ("rssi" in first.features)]


def _dichasus(path: Path, first: Example, key: str) -> tuple[Decoder, list[str]]:
    shape = first.array(key).shape
    if len(shape) != 3 or shape[2] != 2:
        raise first.error(f"{key} has shape {shape}, not (antennas, subcarriers, 2)")
    limits.require_shape((1, *shape[:2]))
    notes, correction, order = ["subcarriers shifted from FFT order"], None, np.arange(shape[0])
    offsets = path.with_name(f"reftx-offsets-{path.name.partition('.')[0]}.json")
    if offsets.is_file():
        correction = _correction(offsets, *shape[:2])
        notes.append(f"calibrated by {offsets.name}")
    if path.with_name("spec.json").is_file():
        order = _antenna_order(path.with_name("spec.json"), shape[0])
        notes.append("antennas ordered by spec.json")

    def decode(example: Example) -> np.ndarray:
        pairs = example.array(key)
        if pairs.shape != shape or pairs.dtype.kind == "c":
            raise example.error(f"its CSI is {pairs.shape}, but the first record's is {shape}")
        csi = np.fft.fftshift(stored.from_parts(pairs[..., 0], pairs[..., 1]), axes=-1)
        return (csi if correction is None else csi * correction)[order]

    return decode, notes


def _correction(file: Path, antennas: int, subcarriers: int) -> np.ndarray:
    with sniff.reading(file):
        offsets = _json(file)
        cpo, sto = (np.array(offsets[name], np.float64) for name in ("cpo", "sto"))
        if not cpo.shape == sto.shape == (antennas,):
            raise InputError(f"has offsets for {cpo.size} antennas, but the data has {antennas}")
    turns = sto[:, None] * np.arange(subcarriers) / subcarriers
    return np.exp(1j * (cpo[:, None] + 2 * np.pi * turns)).astype(np.complex64)


def _antenna_order(file: Path, antennas: int) -> np.ndarray:
    with sniff.reading(file):
        rows = [row for panel in _json(file)["antennas"] for row in panel["assignments"]]
        order = [int(index) for row in rows for index in row if index != -1]  # -1 is a gap
        if not order or len(set(order)) < len(order) or not set(order) <= set(range(antennas)):
            raise InputError(f"its assignments are not distinct antennas from 0 to {antennas - 1}")
    return np.array(order)


def _json(file: Path) -> Any:
    sniff.refuse_impostor(file)
    limits.require(file.stat().st_size, limits.RECORD_BYTES, "bytes")
    return json.loads(file.read_bytes())

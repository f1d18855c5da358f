"""The TFRecord layout that the University of Stuttgart's DICHASUS and ESPARGOS share."""

import array
from pathlib import Path
from typing import BinaryIO

import numpy as np

from csi_jax.formats.containers import tfrecord
from csi_jax.formats.containers.tfrecord import Example
from csi_jax.formats.datasets import dichasus, espargos
from csi_jax.formats.part import Hints, Part, Positions
from csi_jax.runtime import files, progress
from csi_jax.survey.lazy import LazyCsi

_POSITION_KEYS = ("pos-tachy", "pos-lidar", "pos-gnss", "pos")


def read(path: Path, hints: Hints) -> Part:
    """One pass checks every record and takes its position and time. CSI is decoded on demand."""
    offsets, values, size = array.array("q"), array.array("d"), path.stat().st_size
    times, senders = array.array("d"), []
    with path.open("rb") as file, progress.showing(path.name, size, "byte") as advance_by:
        first = tfrecord.read_example(file, 0, 0)
        key = hints.position_key or next((k for k in _POSITION_KEYS if k in first.features), None)
        key = key if hints.labelled else None
        width = None if key is None else first.array(key).size
        for offset, example in tfrecord.examples(file):
            advance_by(offset - (offsets[-1] if offsets else 0))
            offsets.append(offset)
            times.append(_time(example))
            senders.append(example.text("mac").lower())
            if key is not None:
                values.extend(_position(example, key, width))

    csi_key = hints.csi_key or "csi"
    raw, uses = first.array(csi_key), dict[Path, str]()
    if is_espargos := raw.dtype.kind == "c" and raw.ndim >= 2:
        notes = ["antenna axes flattened"] + ["scaled by rssi"] * ("rssi" in first.features)
        arrays = len(raw) if raw.ndim == 4 else 1  # array, row, column, subcarrier
        station = np.arange(arrays).repeat(raw[..., 0].size // arrays)
    elif raw.ndim == 3 and raw.shape[2] == 2:
        from_pairs, uses, station = dichasus.decoder(path, raw.shape, hints.verbatim)
        notes = ["subcarriers shifted from FFT order"]
        notes += [f"{use} by {beside.name}" for beside, use in uses.items()]
    else:
        raise first.error(f"{csi_key} has shape {raw.shape}, not (antennas, subcarriers, 2)")

    @np.errstate(all="ignore")  # what overflows is not finite, so counts as zero
    def sample(file: BinaryIO, row: int) -> np.ndarray:
        example = tfrecord.read_example(file, row, offsets[row])
        own = example.array(csi_key)
        if own.shape != raw.shape or (own.dtype.kind == "c") != is_espargos:
            raise example.error(f"its CSI is {own.shape}, but the first record's is {raw.shape}")
        return espargos.decode(own, example).astype("c8") if is_espargos else from_pairs(own)

    def read_rows(rows: np.ndarray) -> np.ndarray:
        with files.reading(path), path.open("rb") as file:
            return np.stack([sample(file, row) for row in rows])

    positions = None
    if key is not None:
        table = np.array(values).reshape(len(offsets), -1)
        degrees = key == "pos-gnss"
        positions = Positions(table[:, [1, 0, 2][:width]] if degrees else table, key, degrees)
    return Part(
        format="ESPARGOS" if is_espargos else "DICHASUS",
        csi=LazyCsi((len(offsets), len(station), raw.shape[-1 if is_espargos else 1]), read_rows),
        layout=f"{csi_key}: {raw.dtype.name} {raw.shape} per record; {'; '.join(notes)}",
        positions=positions,
        inputs=tuple(uses),
        time=None if np.isnan(times).all() else np.array(times),
        station=station if station.any() else None,
        sender=np.array(senders) if any(senders) else None,
        subcarrier_order=None if is_espargos else "ascending",
    )


def _time(example: Example) -> float:
    time = example.array("time") if "time" in example.features else np.zeros(0)
    return float(time.item().real) if time.size == 1 else np.nan


def _position(example: Example, key: str, width: int | None) -> list[float]:
    position = example.array(key)
    if position.size != width or width not in (2, 3) or position.dtype.kind == "c":
        raise example.error(f"{key} is {position.dtype.name} {position.shape}, not a position")
    return position.ravel().tolist()

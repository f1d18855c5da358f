"""ESPARGOS: complex CSI by array, row and column, with each antenna's RSSI."""

import dataclasses
from collections import Counter
from pathlib import Path

import numpy as np

from csi_jax.formats import senders
from csi_jax.formats.containers.tfrecord import Decoder, Example
from csi_jax.formats.part import Hints, Part
from csi_jax.survey import lazy


def decoder(first: Example, key: str) -> Decoder:
    """For records like the first."""
    has_rssi = "rssi" in first.features

    def decode(example: Example) -> np.ndarray:
        csi = example.array(key)
        if csi.ndim < 2 or csi.dtype.kind != "c":
            raise example.error(f"{key} is {csi.dtype.name} {csi.shape}, not complex CSI")
        if has_rssi:
            rssi = example.array("rssi")
            if rssi.shape != csi.shape[:-1]:
                raise example.error(f"rssi {rssi.shape} does not go with {key} {csi.shape}")
            csi = csi * 10 ** (rssi.real[..., None] / 20)
        return csi.reshape(-1, csi.shape[-1]).astype(np.complex64)

    shape, station = first.array(key).shape, None
    if len(shape) == 4 and shape[0] > 1:  # array, row, column, subcarrier
        station = np.arange(shape[0]).repeat(shape[1] * shape[2])
    return Decoder(decode, ["antenna axes flattened"] + ["scaled by rssi"] * has_rssi, station)


def of_chosen_senders(parts: dict[Path, Part], hints: Hints) -> dict[Path, Part]:
    """Several transmitters are kept apart: one is taken, or each chosen one is a track."""
    named = Counter(s for p in parts.values() if p.sender is not None for s in p.sender.tolist())
    if not named or (hints.verbatim and hints.sender is None):
        return parts
    choice, kept = senders.choose(named, hints), {}
    senders.count_others(named, choice)
    for file, part in parts.items():
        if part.sender is None:
            kept[file] = part
        elif len(rows := np.flatnonzero((number := choice.number(part.sender)) >= 0)):
            own = part.positions
            kept[file] = dataclasses.replace(
                part,
                csi=lazy.take(part.csi, rows),
                positions=own and dataclasses.replace(own, values=own.values[rows]),
                time=None if part.time is None else part.time[rows],
                track=np.array(choice.names)[number[rows]] if len(choice.names) > 1 else None,
                senders=choice.remembered,
            )
    return kept

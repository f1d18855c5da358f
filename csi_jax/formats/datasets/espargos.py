"""ESPARGOS: complex CSI by array, row and column, with each antenna's RSSI."""

import dataclasses
from collections import Counter
from pathlib import Path

import numpy as np

from csi_jax.formats import senders
from csi_jax.formats.containers.tfrecord import Example
from csi_jax.formats.part import Hints, Part
from csi_jax.survey import lazy


def decode(csi: np.ndarray, example: Example) -> np.ndarray:
    """A record's CSI as [antennas, subcarriers], scaled by its RSSI."""
    if "rssi" in example.features:
        rssi = example.array("rssi")
        if rssi.shape != csi.shape[:-1]:
            raise example.error(f"rssi {rssi.shape} does not go with the CSI {csi.shape}")
        csi = csi * 10 ** (rssi.real[..., None] / 20)
    return csi.reshape(-1, csi.shape[-1])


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
            device = np.array(choice.names)[number[rows]]
            kept[file] = dataclasses.replace(
                part,
                csi=lazy.take(part.csi, rows),
                positions=part.positions and part.positions.at(rows),
                time=None if part.time is None else part.time[rows],
                labels={"device": device} if len(choice.names) > 1 else {},
                senders=choice.remembered,
            )
    return kept

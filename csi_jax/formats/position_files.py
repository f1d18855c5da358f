"""Positions in a file of their own: an array file, or CSV."""

import dataclasses
from pathlib import Path

from csi_jax import _files
from csi_jax.errors import InputError
from csi_jax.formats import generic, position_csv, sniff
from csi_jax.formats.containers import CONTAINERS
from csi_jax.formats.part import Positions


def read(path: Path, key: str | None, samples: int | None, transposed: bool = False) -> Positions:
    """Positions [n, 2 or 3]. `transposed` says that a square array has its samples last."""
    with _files.reading(path):
        kind = sniff.format_of(path)
        if kind not in CONTAINERS:
            sniff.refuse_impostor(path)
            return position_csv.read(path, key)
        contents = CONTAINERS[kind](path)
        found = generic.find_positions(contents, key)
        if found is None and len(contents) == 1:
            found = generic.find_positions(contents, next(iter(contents)))
        if found is None:
            listing = generic.listing(contents)
            raise InputError(f"no positions were found ({listing}): name them with --position_key")
        if transposed:
            found = dataclasses.replace(found, values=found.values.T)
        found = generic.oriented(found, samples)
        time, track = generic.timing(contents, found.key, len(found.values))
        return dataclasses.replace(found, time=time, track=track)

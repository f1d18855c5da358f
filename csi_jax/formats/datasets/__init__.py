"""Public data sets, one file for each."""

from collections.abc import Callable
from pathlib import Path

from csi_jax.formats.containers.stored import Contents
from csi_jax.formats.datasets import ctw2019, ctw2020, techtile
from csi_jax.formats.part import Hints, Part

# Those that are named arrays in an ordinary container. Each gives None for another's file.
DATASETS: tuple[Callable[[Path, str, Contents, Hints], Part | None], ...] = (
    ctw2020.read,
    ctw2019.read,
    techtile.read,
)

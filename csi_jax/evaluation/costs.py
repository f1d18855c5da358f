"""What a method takes: its seconds of training and of testing, and its size."""

import contextlib
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from csi_jax.errors import FileError
from csi_jax.model.model import Model
from csi_jax.recipes import Recipe
from csi_jax.runtime import hosts, outputs
from csi_jax.training.contents import SECONDS
from csi_jax.training.workdir import has_finished

_T = TypeVar("_T")


class Cost(NamedTuple):
    """NaN where it is unknown. The seconds include reading and compiling."""

    train_seconds: float = math.nan
    test_seconds: float = math.nan
    size: float = math.nan  # bytes


def size_of(model: Model) -> int:
    """The bytes of the weights, and of the surveyed points unless the model regresses."""
    used = model.weights, None if model.readout.form == "direct" else model.index
    return sum(np.asarray(array).nbytes for array in jax.tree.leaves(used))


def timed(work: Callable[[], _T]) -> tuple[_T, float]:
    """Its result and its seconds."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def timed_in(folder: Path, recipe: Recipe, train: Callable[[], _T]) -> tuple[_T, float]:
    """`timed` over all the calls that a resumed training takes. After a kill, that is unknown."""
    before = math.nan if any(folder.glob("checkpoints*/*")) else 0.0
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        before = float(json.loads((folder / SECONDS).read_bytes())["training"])
    if hosts.number_from_first(lambda: has_finished(folder, recipe)):
        return train(), before or math.nan
    hosts.on_first(lambda: outputs.remove(folder / SECONDS))
    start = time.perf_counter()
    try:
        return train(), before + time.perf_counter() - start
    finally:
        if hosts.is_first() and any(folder.glob("checkpoints*/*")):
            with contextlib.suppress(FileError):  # a full disk has its own message
                record(folder, before + time.perf_counter() - start)


def record(folder: Path, seconds: float) -> None:
    """A training's seconds, for `timed_in` to find."""
    if not math.isnan(seconds):
        outputs.write_json(folder / SECONDS, {"training": seconds})

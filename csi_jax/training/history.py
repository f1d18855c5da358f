"""The files that let a run be watched from afar: each epoch's loss, and the held-out error."""

import contextlib
import csv
import functools
import importlib.util
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.runtime import hosts, outputs, tables
from csi_jax.training import contents
from csi_jax.training.step import Plan, State, weights_of
from csi_jax.training.workdir import Saving

_PATIENCE = 50  # times what a held-out error costs go by before the next one


class _Row(NamedTuple):
    """Of `held_out.csv`."""

    step: int
    epoch: float
    mean_error: float
    readout: str


def require_tensorboard(saving: Saving) -> None:
    """Say now, not after reading the survey, that event files cannot be written."""
    if saving.workdir is None:
        raise InputError("TensorBoard's event files need a workdir")
    if importlib.util.find_spec("tensorboardX") is None:
        raise InputError("TensorBoard's event files need a package: pip install tensorboardX")
    for stage in contents.STAGES:
        folder = saving.workdir.path / f"tensorboard{stage}"
        hosts.on_first(functools.partial(outputs.require_folder, folder))


def write_losses(file: Path, losses: np.ndarray) -> None:
    """Each epoch's mean loss."""
    columns = {"epoch": np.arange(len(losses)) + 1, "loss": losses.astype(np.float32)}
    tables.write(file, [tables.frame(columns)])


class History:
    """Of one training in a work directory. Files are replaced whole, as a bucket needs.

    `knn_error` gives the held-out error of some weights, if any samples are held out.
    """

    def __init__(self, saving: Saving, knn_error: Callable[[dict[str, Any]], float] | None) -> None:
        assert saving.workdir is not None
        folder, stage = saving.workdir.path, saving.stage
        self._losses_file = folder / f"history{stage}.csv"
        self._errors_file = folder / f"held_out{stage}.csv"
        self._events_folder = folder / f"tensorboard{stage}" if saving.tensorboard else None
        # Whoever asks for checkpoints every few seconds gets errors about as often.
        self._knn_error, self._patience = knn_error, min(_PATIENCE, saving.seconds)
        self._rows: list[_Row] = []
        self._events: Any = None
        self._due, self._epochs, self._steps_per_epoch = 0.0, 0, 1

    def begin(self, plan: Plan, step: int) -> None:
        """Go on from a step. What an earlier run wrote after it is dropped."""
        self._steps_per_epoch = plan.steps_per_epoch
        self._epochs = step // plan.steps_per_epoch
        hosts.on_first(lambda: self._open(step))

    def add_losses(self, losses: np.ndarray) -> None:
        """Those of all whole epochs so far."""

        def write() -> None:
            write_losses(self._losses_file, losses)
            for epoch in range(self._epochs, len(losses)):
                self._event("loss", losses[epoch], (epoch + 1) * self._steps_per_epoch)

        hosts.on_first(write)
        self._epochs = len(losses)

    def follow(self, state: State) -> None:
        """Add the held-out error, unless that would take a noticeable share of the time."""
        began = time.monotonic()
        if self._knn_error is None or not hosts.number_from_first(lambda: began >= self._due):
            return
        self._add_error(int(state.step), self._knn_error(weights_of(state)), "nearest")
        self._due = time.monotonic() + self._patience * (time.monotonic() - began)

    def finish(self, errors: np.ndarray) -> None:
        """Add the finished model's mean error; `errors` is NaN for a sample not held out."""
        if np.isfinite(errors).any():
            hosts.on_first(lambda: self._open_events(filename_suffix=".calibrated"))
            with contextlib.closing(self):
                step = self._epochs * self._steps_per_epoch
                self._add_error(step, float(np.nanmean(errors)), "calibrated")

    def close(self) -> None:
        """Write out what is left of the events."""
        if self._events is not None:
            self._events.close()

    def _open(self, step: int) -> None:
        with contextlib.suppress(FileNotFoundError, ValueError):  # it only ever informs
            _, *lines = csv.reader(self._errors_file.read_text().splitlines())
            rows = [
                _Row(int(at), float(epoch), float(error), how) for at, epoch, error, how in lines
            ]
            self._rows = [row for row in rows if row.step <= step and row.readout == "nearest"]
        self._open_events(purge_step=step + 1)

    def _open_events(self, **options: Any) -> None:
        if self._events_folder is not None:
            from tensorboardX import SummaryWriter

            self._events = SummaryWriter(str(self._events_folder), flush_secs=10, **options)

    def _add_error(self, step: int, error: float, readout: str) -> None:
        def write() -> None:
            epoch = round(step / self._steps_per_epoch, 3)
            self._rows.append(_Row(step, epoch, float(f"{error:.6g}"), readout))
            tables.write(self._errors_file, [tables.frame(self._rows)])
            self._event(f"held_out_error/{readout}", error, step)

        if math.isfinite(error):
            hosts.on_first(write)

    def _event(self, tag: str, value: float, step: int) -> None:
        if self._events is not None:
            self._events.add_scalar(tag, value, step)

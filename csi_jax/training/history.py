"""Each epoch's loss and the held-out error: for the model, and in files to watch from afar."""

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
from csi_jax.model.model import Model
from csi_jax.runtime import hosts, outputs, tables
from csi_jax.training import contents
from csi_jax.training.step import Plan, State, weights_of
from csi_jax.training.workdir import Saving

_PATIENCE = 50  # times what a held-out error costs go by before the next one
_CHECKS = 20  # the most epochs after which a model records that error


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
    """Of one training. In a work directory, its files are replaced whole, as a bucket needs.

    `knn_error` gives the held-out error of some weights, if any samples are held out.
    """

    def __init__(self, saving: Saving, knn_error: Callable[[dict[str, Any]], float] | None) -> None:
        self._saving, self._knn_error = saving, knn_error
        self._rows: list[_Row] = []  # only the first host has those of an earlier run
        self._events: Any = None
        self._losses = np.zeros(0)
        self._due, self._steps_per_epoch, self._stride = 0.0, 1, 1

    def begin(self, plan: Plan, step: int, losses: np.ndarray) -> None:
        """Go on from a step, with the losses so far. What a run wrote after it is dropped."""
        self._steps_per_epoch, self._stride = plan.steps_per_epoch, math.ceil(plan.epochs / _CHECKS)
        self._losses = losses[: step // plan.steps_per_epoch]
        self._on_disk(lambda: self._open(step))

    def next_check(self, step: int) -> int | None:
        """The first step after this one whose held-out error the model records, if any is."""
        every = self._stride * self._steps_per_epoch
        return None if self._knn_error is None else (step // every + 1) * every

    def add_losses(self, losses: np.ndarray) -> None:
        """Those of all whole epochs so far."""

        def write() -> None:
            write_losses(self._path("history", ".csv"), losses)
            for epoch in range(len(self._losses), len(losses)):
                self._event("loss", losses[epoch], (epoch + 1) * self._steps_per_epoch)

        self._on_disk(write)
        self._losses = losses

    def follow(self, state: State, is_check: bool) -> None:
        """Add the held-out error: at a check, or if that takes no noticeable share of the time."""
        began = time.monotonic()
        if self._knn_error and (is_check or hosts.number_from_first(lambda: began >= self._due)):
            self._add_error(int(state.step), self._knn_error(weights_of(state)), "nearest")
            # Whoever asks for checkpoints every few seconds gets errors about as often.
            patience = min(_PATIENCE, self._saving.seconds)
            self._due = time.monotonic() + patience * (time.monotonic() - began)

    def finish(self, model: Model) -> Model:
        """The calibrated model with its history. Its own mean error ends the files."""
        count = len(self._losses)
        epochs = np.union1d(np.arange(self._stride, count, self._stride), count)
        known = {row.step: row.mean_error for row in self._rows}
        errors = np.array([known.get(epoch * self._steps_per_epoch, np.nan) for epoch in epochs])
        errors = hosts.from_first(lambda: errors, like=errors)
        if model.held_out:
            self._on_disk(lambda: self._open_events(filename_suffix=".calibrated"))
            with contextlib.closing(self):
                error = float(model.held_out.error.mean())
                self._add_error(count * self._steps_per_epoch, error, "calibrated")
        measured = np.c_[epochs, errors][np.isfinite(errors)].astype(np.float32)
        return model.replace(losses=self._losses.astype(np.float32), validation_errors=measured)

    def close(self) -> None:
        """Write out what is left of the events."""
        if self._events is not None:
            self._events.close()

    def _on_disk(self, work: Callable[[], None]) -> None:
        if self._saving.workdir:
            hosts.on_first(work)

    def _path(self, name: str, suffix: str = "") -> Path:
        assert self._saving.workdir is not None
        return self._saving.workdir.path / f"{name}{self._saving.stage}{suffix}"

    def _open(self, step: int) -> None:
        with contextlib.suppress(FileNotFoundError, ValueError):  # it only ever informs
            _, *lines = csv.reader(self._path("held_out", ".csv").read_text().splitlines())
            rows = [
                _Row(int(at), float(epoch), float(error), how) for at, epoch, error, how in lines
            ]
            self._rows = [row for row in rows if row.step <= step and row.readout == "nearest"]
        self._open_events(purge_step=step + 1)

    def _open_events(self, **options: Any) -> None:
        if self._saving.tensorboard:
            from tensorboardX import SummaryWriter

            self._events = SummaryWriter(str(self._path("tensorboard")), flush_secs=10, **options)

    def _add_error(self, step: int, error: float, readout: str) -> None:
        def write() -> None:
            tables.write(self._path("held_out", ".csv"), [tables.frame(self._rows)])
            self._event(f"held_out_error/{readout}", error, step)

        if math.isfinite(error):
            epoch = round(step / self._steps_per_epoch, 3)
            self._rows.append(_Row(step, epoch, float(f"{error:.6g}"), readout))
            self._on_disk(write)

    def _event(self, tag: str, value: float, step: int) -> None:
        if self._events is not None:
            self._events.add_scalar(tag, value, step)

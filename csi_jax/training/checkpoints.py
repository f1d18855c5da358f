"""Orbax checkpoints of the training state, independent of the number of devices."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from csi_jax.errors import FileError, TrainingStopped
from csi_jax.runtime import devices, hosts
from csi_jax.training import contents
from csi_jax.training.step import Cooldown, State
from csi_jax.training.workdir import FORMAT

_NO_SPACE = ("No space left on device", "Disk quota exceeded", "File too large")


class Checkpoints:
    """The two latest states of a run. Only the first host touches them.

    A checkpoint counts once its commit file is written: a mounted bucket cannot rename a folder.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        hosts.on_first(self._open)
        # Whether an earlier release began this training
        self.is_migrated = bool(hosts.number_from_first(lambda: self._notes()["migrated"]))

    def restore(self, start: State) -> State:
        """The latest state, placed like `start`; or `start` if there is none."""
        if not hosts.number_from_first(self._latest):
            return start
        stored = hosts.from_first(lambda: self._read(start), like=_stored(start))
        optimizer = jax.tree.unflatten(jax.tree.structure(start.optimizer), stored["optimizer"])
        cooldown = Cooldown(**stored["cooldown"]) if "cooldown" in stored else None
        state = start._replace(**stored)._replace(optimizer=optimizer, cooldown=cooldown)
        return devices.replicate(state, start.plan.mesh)

    def save(self, state: State) -> None:
        """Write a state; the earlier ones are left as they are if that fails."""
        hosts.on_first(lambda: self._write(int(state.step), _stored(state)))

    def shapes(self) -> dict[str, Any]:
        """The latest state's arrays, without their values. For the first host."""
        with self._reading():
            return self._manager.item_metadata(self._latest()).tree

    def _open(self) -> None:
        contents.require_checkpoints(self.folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2,
            create=False,
            enable_async_checkpointing=False,
            cleanup_tmp_directories=True,
            atomicity_options=ocp.options.AtomicityOptions(ocp.options.AtomicityMode.COMMIT_FILE),
            multiprocessing_options=ocp.options.MultiprocessingOptions(active_processes={0}),
        )
        self._manager = ocp.CheckpointManager(
            self.folder, options=options, item_handlers=ocp.StandardCheckpointHandler()
        )

    def _latest(self) -> int:
        return self._manager.latest_step() or 0

    def _notes(self) -> dict[str, Any]:
        """Those of the latest checkpoint. The releases before format 6 wrote none."""
        if not self._latest():
            return {"migrated": False}
        with self._reading():
            return self._manager.metadata(self._latest()).custom_metadata or {"migrated": True}

    def _read(self, start: State) -> dict[str, Any]:
        """A run that has been given more epochs gets room for their losses."""
        shapes, like = self.shapes(), _stored(start)
        with self._reading():
            for name in {"order", "losses", "cooldown"} & shapes.keys():
                like[name] = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes[name])
            stored = self._manager.restore(self._latest(), args=ocp.args.StandardRestore(like))
            if "format" not in self._notes():
                from csi_jax.legacy import runs

                stored = runs.state(stored, start.plan)
            if len(stored["order"]) != len(start.order):
                raise ValueError("it was trained on other samples")
            room = len(start.losses) - len(stored["losses"])
            return stored | {"losses": np.pad(stored["losses"], (0, room))}

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # orbax and its storage layer raise many kinds
            raise FileError(
                f"{self.folder / str(self._latest())} cannot be read ({_gist(error)}):"
                " remove it to go on from the checkpoint before"
            ) from error

    def _write(self, step: int, stored: dict[str, Any]) -> None:
        contents.require_checkpoints(self.folder)
        number = max(step, self._latest() + 1)  # a migration may have set the step back
        notes = {"format": FORMAT, "migrated": self.is_migrated}
        try:
            arrays = ocp.args.StandardSave(stored)
            self._manager.save(number, args=arrays, force=True, custom_metadata=notes)
        except Exception as error:
            remedy = "free some space" if _gist(error) in _NO_SPACE else "put that right"
            raise TrainingStopped(
                f"cannot write a checkpoint in {self.folder} ({_gist(error)}): {remedy},"
                " and the same command goes on from the last good one"
            ) from error


def _stored(state: State) -> dict[str, Any]:
    """Plain containers only, so that the format does not follow optax's class names."""
    plain = state._asdict() | {"optimizer": jax.tree.leaves(state.optimizer)}
    del plain["cooldown"], plain["plan"]
    cooldown = {} if state.cooldown is None else {"cooldown": state.cooldown._asdict()}
    return jax.tree.map(np.array, plain | cooldown)


def _gist(error: Exception) -> str:
    text = str(error)
    return next((cause for cause in _NO_SPACE if cause in text), text.partition("\n")[0][:120])

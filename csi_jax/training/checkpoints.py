"""Orbax checkpoints of the training state, independent of the number of devices."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from csi_jax.errors import FileError, TrainingStopped
from csi_jax.runtime import devices, hosts, orbax_logs
from csi_jax.training import contents
from csi_jax.training.step import Cooldown, State

_NO_SPACE = ("No space left on device", "Disk quota exceeded", "File too large")


class Checkpoints:
    """The two latest states of a run. Only the first host touches them.

    A checkpoint counts once its commit file is written: a mounted bucket cannot rename a folder.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        hosts.on_first(self._open)

    def restore(self, start: State) -> State:
        """The latest state, placed like `start`; or `start` if there is none."""
        step = hosts.number_from_first(lambda: self._manager.latest_step() or 0)
        if step == 0:
            return start
        stored = hosts.from_first(lambda: self._read(step, _stored(start)), like=_stored(start))
        optimizer = jax.tree.unflatten(jax.tree.structure(start.optimizer), stored["optimizer"])
        cooldown = Cooldown(**stored["cooldown"]) if "cooldown" in stored else None
        state = start._replace(**stored)._replace(optimizer=optimizer, cooldown=cooldown)
        return devices.replicate(state, start.plan.mesh)

    def save(self, state: State) -> None:
        """Write a state; the earlier ones are left as they are if that fails."""
        hosts.on_first(lambda: self._write(int(state.step), _stored(state)))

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
        self._manager = ocp.CheckpointManager(self.folder, options=options)

    def _read(self, step: int, like: dict[str, Any]) -> dict[str, Any]:
        try:
            with orbax_logs.quiet_orbax(self.folder):
                return self._manager.restore(step, args=ocp.args.StandardRestore(like))
        except Exception as error:  # orbax and its storage layer raise many kinds
            raise FileError(
                f"{self.folder / str(step)} cannot be read ({_gist(error)}):"
                " remove it to go on from the checkpoint before"
            ) from error

    def _write(self, step: int, stored: dict[str, Any]) -> None:
        contents.require_checkpoints(self.folder)
        try:
            with orbax_logs.quiet_orbax(self.folder):
                self._manager.save(step, args=ocp.args.StandardSave(stored), force=True)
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

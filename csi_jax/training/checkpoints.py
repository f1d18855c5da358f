"""Orbax checkpoints of the training state, independent of the number of devices."""

from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp

from csi_jax import _compat
from csi_jax.errors import FileError, TrainingStopped
from csi_jax.training.step import State


class Checkpoints:
    """The two latest states of a run. A checkpoint appears whole or not at all."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._manager = ocp.CheckpointManager(self.folder, options=options)

    def restore(self, start: State) -> State:
        """The latest state, placed like `start`; or `start` if there is none."""
        step = self._manager.latest_step()
        if step is None:
            return start
        try:
            with _compat.quiet_orbax(self.folder):
                stored = self._manager.restore(step, args=ocp.args.StandardRestore(_stored(start)))
        except Exception as error:  # orbax and its storage layer raise many kinds
            raise FileError(
                f"{self.folder / str(step)} cannot be read ({_gist(error)}):"
                " remove it to go on from the checkpoint before"
            ) from error
        optimizer = jax.tree.unflatten(jax.tree.structure(start.optimizer), stored["optimizer"])
        return State(**stored | {"optimizer": optimizer})

    def save(self, state: State) -> None:
        """Write a state; the earlier ones are left as they are if that fails."""
        try:
            args = ocp.args.StandardSave(_stored(state))
            with _compat.quiet_orbax(self.folder):
                self._manager.save(int(state.step), args=args, force=True)
        except Exception as error:
            raise TrainingStopped(
                f"cannot write a checkpoint in {self.folder} ({_gist(error)}): free some space,"
                " and the same command goes on from the last good one"
            ) from error


def _stored(state: State) -> dict[str, Any]:
    """Plain containers only, so that the format does not follow optax's class names."""
    return state._asdict() | {"optimizer": jax.tree.leaves(state.optimizer)}


def _gist(error: Exception) -> str:
    text = str(error)
    causes = ("No space left on device", "Disk quota exceeded", "File too large")
    return next((cause for cause in causes if cause in text), text.partition("\n")[0][:120])

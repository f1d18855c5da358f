"""The errors that a user can put right."""

__all__ = ["InputError", "TrainingStopped"]


class InputError(ValueError):
    """Data, a setting or a folder that cannot be used. The message names the cause and the fix."""


class TrainingStopped(RuntimeError):
    """Training ended early. The message says why; the last good checkpoint is intact."""

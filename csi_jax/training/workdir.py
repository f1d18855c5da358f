"""A work directory: one run's lock, its configuration, and the refusal to mix it with another."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from csi_jax import _files
from csi_jax.errors import FileError
from csi_jax.training import devices

FORMAT = 3
_RESULTS = ("model", "checkpoints", "metrics.json", "predictions.csv", "figures", "report.html")
_OTHER = {
    "data": "other data",
    "times": "other times or tracks",
    "test_data": "other test data",
    "model": "another model",
}

_UNRECORDED = {"tracking": "off"}  # by the releases that had no choice


class Workdir:
    """An open work directory. Only the first host writes to it, apart from checkpoints."""

    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        self.path, self._config = path, config
        self.format = FORMAT  # a run that has results keeps the format it began in

    @property
    def is_earlier(self) -> bool:
        """Whether the run began before format 3, and so keeps its method and its samples."""
        return self.format < 3

    def require(self, **config: Any) -> None:
        """Add to this run's configuration, and refuse if the folder holds results of another."""
        self._config |= json.loads(json.dumps(config))
        file, kept = self.path / "config.json", self._results()
        if not file.exists():
            if kept:
                raise FileError(f"{self.path} already has {kept[0]}: choose a new --workdir")
            return
        try:
            stored = json.loads(file.read_bytes())
            newer = stored["format"] > FORMAT
        except (ValueError, KeyError, TypeError) as error:
            raise FileError(f"{file} is not from csi-jax: choose a new --workdir") from error
        if newer:
            raise FileError(f"{file} is from a newer csi-jax: upgrade to go on with it")
        difference = next(_differences(stored, self._config), None)
        if difference and kept:
            raise FileError(
                f"{self.path} holds a run with {difference}: repeat its command to resume it,"
                " or choose a new --workdir"
            )
        if kept:
            self.format = stored["format"]

    def begin(self, **config: Any) -> None:
        """`require`, then record the configuration. Call it before the first result is written."""
        self.require(**config)
        devices.wait_for_all_hosts()
        if devices.is_first_host():
            self.record()

    def record(self) -> None:
        """Write the configuration, unless the folder's results already have theirs."""
        if not self._results():
            record = {"format": FORMAT, **self._config, "versions": _files.versions()}
            _files.write_json(self.path / "config.json", record)

    def _results(self) -> list[str]:
        """What could be lost here. A run that failed before its first checkpoint left nothing."""
        paths = [self.path / name for name in (*_RESULTS, "history.csv")]
        if (self.path / "config.json").exists():  # then its folders are those of `compare`
            paths += [*self.path.glob("*/checkpoints"), *self.path.glob("*/metrics.json")]
        return [path.name for path in paths if path.is_file() or any(path.glob("*"))]


@contextlib.contextmanager
def open_workdir(folder: _files.PathLike, **config: Any) -> Iterator[Workdir]:
    """Make and lock the folder. The lock goes with the process, however that ends."""
    path = _files.local(folder)
    with contextlib.ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            if devices.is_first_host():
                stack.enter_context(filelock.FileLock(path / ".lock", blocking=False))
        except filelock.Timeout as error:
            raise FileError(
                f"{path} is in use by another run: wait for it, or choose a new --workdir"
            ) from error
        except OSError as error:
            raise FileError(f"{path} cannot be a work directory: {error.strerror}") from error
        workdir = Workdir(path, {})
        workdir.require(**config)
        yield workdir


def is_earlier_run(folder: _files.PathLike) -> bool:
    """`Workdir.is_earlier`, without making or locking the folder."""
    workdir = Workdir(_files.local(folder), {})
    if (workdir.path / "config.json").is_file():
        workdir.require()
    return workdir.is_earlier


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> Iterator[str]:
    stored = _UNRECORDED | stored
    for key, value in wanted.items():
        if isinstance(value, dict) and isinstance(stored.get(key), dict):
            yield from (
                f"{key} {text}" if text.startswith("name") else text
                for text in _differences(stored[key], value)
            )
        elif key in stored and stored[key] != value:
            yield _OTHER.get(key, f"{key} {stored[key]}, not {value}")

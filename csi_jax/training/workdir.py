"""A work directory: one run's lock, its configuration, and the refusal to mix it with another."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from csi_jax.errors import FileError
from csi_jax.methods.custom import fingerprint
from csi_jax.recipes import PARTS
from csi_jax.runtime import files, hosts, outputs
from csi_jax.survey import splits
from csi_jax.survey.fingerprint import Fingerprint
from csi_jax.training import contents
from csi_jax.training.run_format import RunFormat

_RESULTS = (
    *("model", "checkpoints", "checkpoints-chart"),
    *("metrics.json", "predictions.csv", "report.html"),
)
_OTHER = {
    "data": "other data",
    "groups": "other groups",
    "times": "other times or tracks",
    "test_data": "other test data",
    "model": "another model",
    "repeated": "another choice between --seed and --seeds",
    "folds": "other --folds",
}


class Workdir:
    """An open work directory. Only the first host writes to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.format = RunFormat()
        self._config: dict[str, Any] = {}
        self._earlier = 0  # the number of the format, if an earlier release began the run
        self._cleared: tuple[object, ...] = ()  # the names and inputs that were last checked

    def require(self, **config: Any) -> None:
        """Add to this run's configuration, and refuse if the folder holds results of another.

        It also refuses an input or a user's file under a name that such a run writes.
        """
        self._config |= config
        self._use_format(hosts.number_from_first(self._check))
        hosts.on_first(self._check_contents)

    def begin(self, **config: Any) -> None:
        """`require`, then record the configuration. Call it before the first result is written."""
        self.require(**config)
        hosts.on_first(self.record)

    def record(self) -> None:
        """Write the configuration, unless the folder's results already have theirs."""
        if not self._results():
            record = {
                "format": self.format.number,
                "edition": self.format.edition,
                **self._as_json(),
            }
            for name in (*contents.HISTORIES, contents.SECONDS):  # known by the old config.json
                outputs.adopt(self.path / name)
            outputs.write_json(self.path / "config.json", record | {"versions": files.versions()})

    def _check_contents(self) -> None:
        wanted = contents.names(self._config), inputs_of(self._config)
        if wanted != self._cleared:
            with outputs.sparing(wanted[1]):
                contents.require(self.path, self._config)
                if not self._results():
                    outputs.require(self.path / "config.json")
            self._cleared = wanted

    def _check(self) -> int:
        """Gives `_earlier`."""
        file, kept = self.path / "config.json", self._results()
        if not file.exists():
            if kept:
                raise FileError(f"{self.path} already has {kept[0]}: choose a new --workdir")
            return 0
        try:
            stored = json.loads(file.read_bytes())
            newer = stored["format"] > RunFormat.number
        except (ValueError, KeyError, TypeError) as error:
            raise FileError(f"{file} is not from csi-jax: choose a new --workdir") from error
        if newer:
            raise FileError(f"{file} is from a newer csi-jax: upgrade to go on with it")
        if not kept:
            return 0
        self._use_format(0 if stored.get("edition") == RunFormat.edition else stored["format"])
        for difference in _differences(stored, self._as_json(), self.format):
            raise FileError(
                f"{self.path} holds a run with {difference}: repeat its command to resume it,"
                " or choose a new --workdir"
            )
        return self._earlier

    def _use_format(self, earlier: int) -> None:
        if earlier and not self._earlier:
            from csi_jax.legacy.runs import EarlierRun, UnrepairedRun

            self.format = EarlierRun(earlier) if earlier < RunFormat.number else UnrepairedRun()
            self._earlier = earlier

    def _as_json(self) -> dict[str, Any]:
        return json.loads(json.dumps(self._config, default=self.format.digest))

    def _results(self) -> list[str]:
        """What could be lost here. A run that failed before its first checkpoint left nothing."""
        paths = [self.path / name for name in _RESULTS]
        if (self.path / "config.json").exists():  # then its folders are those of `compare`
            paths += [*self.path.glob("*/checkpoints"), *self.path.glob("*/metrics.json")]
            for runs in ("seed*", "fold*", *splits.SPLITS):
                paths += self.path.glob(f"{runs}/**/checkpoints")
        else:
            paths += [self.path / "history.csv", self.path / "held_out.csv"]
        return [path.name for path in paths if path.is_file() or any(path.glob("*"))]


class Saving(NamedTuple):
    """Where a training keeps its checkpoints and its history, and how often it saves."""

    workdir: Workdir | None
    seconds: float
    tensorboard: bool = False
    keep_cmd: bool = True  # in the model that is written
    stage: str = ""  # the end of its files' names, where a run has several trainings


@contextlib.contextmanager
def open_workdir(folder: files.PathLike, **config: Any) -> Iterator[Workdir]:
    """Make and lock the folder."""
    path = files.local_path(folder)
    with contextlib.ExitStack() as stack:
        hosts.on_first(lambda: stack.enter_context(outputs.locked_workdir(path)))
        workdir = Workdir(path)
        workdir.require(**config)
        yield workdir


def open_if_given(
    folder: files.PathLike | None, **config: Any
) -> contextlib.AbstractContextManager[Workdir | None]:
    """`open_workdir`, or None for no folder."""
    return contextlib.nullcontext() if folder is None else open_workdir(folder, **config)


def run_format_of(folder: files.PathLike | None, **config: Any) -> RunFormat:
    """`Workdir.format` after `require`, without making or locking the folder."""
    if folder is None:
        return RunFormat()
    workdir = Workdir(files.local_path(folder))
    if config or hosts.number_from_first((workdir.path / "config.json").is_file):
        workdir.require(**config)
    return workdir.format


def inputs_of(config: dict[str, Any]) -> list[Path]:
    """The files of the surveys that a configuration names."""
    surveys = [own.survey for own in config.values() if isinstance(own, Fingerprint)]
    return [file for own in surveys if own is not None for file in own.provenance.inputs]


def _differences(stored: dict[str, Any], wanted: dict[str, Any], run: RunFormat) -> Iterator[str]:
    stored = run.completed(stored)
    for key, value in wanted.items():
        if key == "code":
            if part := fingerprint.first_difference(stored.get(key) or {}, value or {}, PARTS):
                yield f"other code for the recipe's {part}"
        elif isinstance(value, dict) and isinstance(stored.get(key), dict):
            yield from (
                f"{key} {text}" if text.startswith("name") else text
                for text in _differences(stored[key], value, run)
            )
        elif key in stored and stored[key] != value:
            yield _OTHER.get(key, f"{key} {stored[key]}, not {value}")

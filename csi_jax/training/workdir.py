"""A work directory: one run's lock, its configuration, and the refusal to mix it with another."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csi_jax.errors import FileError
from csi_jax.methods.custom import fingerprint
from csi_jax.model import storage
from csi_jax.recipes import PARTS, Recipe
from csi_jax.runtime import files, hosts, outputs
from csi_jax.survey import splits
from csi_jax.survey.fingerprint import Fingerprint
from csi_jax.survey.provenance import Edition
from csi_jax.training import contents

FORMAT = 6  # of config.json and the checkpoints
_RESULTS = (
    *("model", "checkpoints", "checkpoints-chart"),
    *("metrics.json", "predictions.csv", "report.html"),
)
_STEP_HALVING = ("paper", "direct")  # whose schedule does not depend on the number of epochs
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
        self._config: dict[str, Any] = {}
        self._cleared: tuple[object, ...] = ()  # the names and inputs that were last checked

    def require(self, **config: Any) -> None:
        """Add to this run's configuration, and refuse if the folder holds results of another.

        It also refuses an input or a user's file under a name that such a run writes.
        """
        self._config |= config
        hosts.on_first(self._check)
        hosts.on_first(self._check_contents)

    def begin(self, **config: Any) -> None:
        """`require`, then record the configuration. Call it before the first result is written."""
        self.require(**config)
        hosts.on_first(self.record)

    def record(self) -> None:
        """Write the configuration. A folder with results keeps its own, but may gain epochs."""
        stored, own = _stored(self.path), self._as_json()
        if not stored:
            write_config(self.path, {"edition": Edition.CURRENT, **own})
        elif _is_longer(stored, own):
            write_config(self.path, _with_epochs_of(own, stored))
        elif stored["format"] < FORMAT:
            write_config(self.path, stored)

    def _check_contents(self) -> None:
        wanted = contents.names(self._config), inputs_of(self._config)
        if wanted != self._cleared:
            with outputs.sparing(wanted[1]):
                contents.require(self.path, self._config)
                if not _results(self.path):
                    outputs.require(self.path / "config.json")
            self._cleared = wanted

    def _check(self) -> None:
        stored, own = _stored(self.path), self._as_json()
        if not stored and (kept := _results(self.path)):
            raise FileError(f"{self.path} already has {kept[0]}: choose a new --workdir")
        if not stored:
            return
        is_longer = _is_longer(stored, own)
        for difference in _differences(_with_epochs_of(own, stored) if is_longer else stored, own):
            raise another_run(self.path, difference)
        if is_longer and (
            stored["recipe"]["name"] not in _STEP_HALVING
            or "optimizer" in (stored.get("code") or {})
        ):
            before, now = (config["recipe"]["epochs"] for config in (stored, own))
            cause = "its learning rate's schedule may depend on their number"
            raise another_run(self.path, f"epochs {before}, not {now}, and {cause}")

    def _as_json(self) -> dict[str, Any]:
        return json.loads(json.dumps(self._config, default=lambda data: data.value))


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


def require_workdir(folder: files.PathLike | None, **config: Any) -> None:
    """`Workdir.require`, without making or locking the folder."""
    if folder is not None:
        Workdir(files.local_path(folder)).require(**config)


def stored_run(folder: files.PathLike | None) -> dict[str, Any]:
    """The configuration of the folder's results, on every host; empty if it has none."""
    if folder is None:
        return {}
    return hosts.json_from_first(lambda: _stored(files.local_path(folder)))


def recorded_test(folder: files.PathLike | None, samples: int) -> np.ndarray | None:
    """A mask of a migrated run's test samples; None for a run whose seed gives them."""
    rows = stored_run(folder).get("migrated", {}).get("test_rows")
    return None if rows is None else np.isin(np.arange(samples), rows)


def has_finished(folder: Path, recipe: Recipe) -> bool:
    """Whether the folder has a model, other than one of fewer epochs that is being continued."""
    if not storage.is_in(folder / "model"):
        return False
    with contextlib.suppress(*files.READ_ERRORS):  # loading it gives the cause
        model = json.loads((folder / "model" / "model.json").read_bytes())
        return not _is_longer(model, {"recipe": {"epochs": recipe.epochs}})
    return True


def write_config(folder: Path, config: dict[str, Any]) -> None:
    """In today's format. Files that were known as ours by the old one get their own records."""
    outputs.adopt_run(folder)
    config = {key: value for key, value in config.items() if key not in ("format", "versions")}
    record = {"format": FORMAT, **config, "versions": files.versions()}
    outputs.write_json(folder / "config.json", record)


def another_run(folder: Path, difference: str) -> FileError:
    """The refusal of a folder whose run differs so."""
    return FileError(
        f"{folder} holds a run with {difference}: repeat its command to resume it,"
        " or choose a new --workdir"
    )


def inputs_of(config: dict[str, Any]) -> list[Path]:
    """The files of the surveys that a configuration names."""
    surveys = [own.survey for own in config.values() if isinstance(own, Fingerprint)]
    return [file for own in surveys if own is not None for file in own.provenance.inputs]


def _stored(folder: Path) -> dict[str, Any]:
    if not (file := folder / "config.json").exists():
        return {}
    try:
        stored = json.loads(file.read_bytes())
        is_newer = stored["format"] > FORMAT
    except (ValueError, KeyError, TypeError) as error:
        raise FileError(f"{file} is not from csi-jax: choose a new --workdir") from error
    if is_newer:
        raise FileError(f"{file} is from a newer csi-jax: upgrade to go on with it")
    if not _results(folder):
        return {}
    if stored["format"] < FORMAT:
        from csi_jax.legacy import runs

        return runs.config(stored, file)
    return stored


def _results(folder: Path) -> list[str]:
    """What could be lost here. A run that failed before its first checkpoint left nothing."""
    paths = [folder / name for name in _RESULTS]
    if (folder / "config.json").exists():  # then its folders are those of `compare`
        paths += [*folder.glob("*/checkpoints"), *folder.glob("*/metrics.json")]
        for runs in ("seed*", "fold*", *splits.SPLITS):
            paths += folder.glob(f"{runs}/**/checkpoints")
    else:
        paths += [folder / "history.csv", folder / "held_out.csv"]
    return [path.name for path in paths if path.is_file() or any(path.glob("*"))]


def _is_longer(stored: dict[str, Any], wanted: dict[str, Any]) -> bool:
    before, now = (config.get("recipe", {}).get("epochs") for config in (stored, wanted))
    return bool(before and now and now > before)


def _with_epochs_of(wanted: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    return stored | {"recipe": stored["recipe"] | {"epochs": wanted["recipe"]["epochs"]}}


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> Iterator[str]:
    for key, value in wanted.items():
        if key == "code":
            if part := fingerprint.first_difference(stored.get(key) or {}, value or {}, PARTS):
                yield f"other code for the recipe's {part}"
        elif isinstance(value, dict) and isinstance(stored.get(key), dict):
            yield from (
                f"{key} {text}" if text.startswith("name") else text
                for text in _differences(stored[key], value)
            )
        elif key in stored and stored[key] != value:
            yield _OTHER.get(key, f"{key} {stored[key]}, not {value}")

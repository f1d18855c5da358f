"""The names that each command writes in a work directory, to be checked before its work."""

import re
from pathlib import Path
from typing import Any

from csi_jax.errors import FileError
from csi_jax.model import storage
from csi_jax.runtime import outputs


def figures(*names: str) -> tuple[str, ...]:
    """The files of these figures."""
    return tuple(f"figures/{name}.{kind}" for name in names for kind in ("png", "pdf"))


SECONDS = "seconds.json"  # of a method in a comparison
_PAGE = ("metrics.json", "report.html")
_TEST = (
    *(*_PAGE, "predictions.csv", "spots.csv"),
    *figures("survey", "positions", "error_cdf", "radius", "training", "embedding"),
    *figures("error_map", "radius_map", "gaps", "suspects", "tracks", "error_time"),
)
_OF_COMMAND = {
    "train": _TEST,
    "evaluate": _TEST,
    "compare": (*_TEST, "table.csv", "table.md", "table.tex"),
    "stress": (*_PAGE, "stress.csv", *figures("stress")),
    "chart": (*_PAGE, *figures("positions", "error_cdf", "chart")),
}
STAGES = ("", "-chart", "-time", "-charted", "-guessed")  # a run's trainings
HISTORIES = tuple(f"{name}{stage}.csv" for name in ("history", "held_out") for stage in STAGES)
_CHECKPOINT = re.compile(r"\d+(\.orbax-checkpoint-tmp.*)?")
_IN_A_CHECKPOINT = re.compile(r"default|commit_success\.txt|[._].*")


def names(config: dict[str, Any]) -> tuple[str, ...]:
    """The files that a run with this configuration may write, beside its model and checkpoints."""
    command = config.get("command", "")
    is_untested = command == "train" and config.get("test_fraction") == 0
    own = () if is_untested else _OF_COMMAND.get(command, ())
    swept = ("sweep.csv", *figures("sweep")) if config.get("grid") else ()
    return (*own, *swept, *(HISTORIES if _trains(config) else ()))


def require(folder: Path, config: dict[str, Any]) -> None:
    """Refuse if such a run would replace or remove what is not its own."""
    outputs.require_all(folder, names(config))
    if _trains(config):
        storage.require_folder(folder / "model")
        for stage in STAGES:
            require_checkpoints(folder / f"checkpoints{stage}")


def require_method(folder: Path) -> None:
    """The same, for what a comparison adds to each method's folder."""
    outputs.require_all(folder, ["metrics.json", "predictions.csv", SECONDS])


def require_checkpoints(folder: Path) -> None:
    """Orbax removes old checkpoints with all that is in them, and any folder that is not one."""
    outputs.require_folder(folder)
    for step in (own for own in folder.glob("*") if own.is_dir()):
        others = [own for own in step.iterdir() if not _IN_A_CHECKPOINT.fullmatch(own.name)]
        for stranger in others if _CHECKPOINT.fullmatch(step.name) else [step]:
            raise FileError(
                f"{stranger} is not csi-jax's, and would be removed with old checkpoints:"
                " move it away"
            )


def _trains(config: dict[str, Any]) -> bool:
    return "recipe" in config or config.get("command") in ("train", "chart")

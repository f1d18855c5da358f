"""The model folder: `model.json` for settings and `arrays.npz` for numbers. Neither holds code."""

import json
from pathlib import Path

import numpy as np

from csi_jax.errors import FileError, InputError
from csi_jax.model import schema
from csi_jax.model.model import Model
from csi_jax.runtime import files, outputs
from csi_jax.survey import limits

_FILES = ("model.json", "arrays.npz")


def save(model: Model, folder: Path, overwrite: bool, made_from: str | None = None) -> None:
    """Write a model whole, unless it is there already. The arguments are as in `require`."""
    if not overwrite and is_in(folder) and _same(model, folder):
        return
    settings = schema.settings_of(model) | {"versions": files.versions()}
    settings |= {"made_from": made_from} if made_from else {}
    text = json.dumps(settings, indent=2, allow_nan=False) + "\n"
    with outputs.claimed(folder.resolve()):
        require(folder, overwrite, made_from)
        with outputs.filling(folder.resolve()) as draft:
            (draft / "model.json").write_text(text)
            np.savez(draft / "arrays.npz", **schema.arrays_of(model))


def require(folder: Path, overwrite: bool, made_from: str | None = None) -> None:
    """Refuse unless a model may be saved here.

    It replaces another only on request, or if both are `made_from` the same, as this text names it.
    """
    require_folder(folder)
    for name in _FILES:
        outputs.require(folder / name, overwrite=True)
    if is_in(folder) and not overwrite and not (made_from and made_from == _made_from(folder)):
        raise FileError(f"{folder} holds another model: choose a new folder, or overwrite")


def require_folder(folder: Path) -> None:
    """Refuse unless it is new, empty or a model's."""
    if folder.is_file() or (
        any(folder.glob("*"))
        and not outputs.is_unfinished(folder)
        and not all((folder / name).is_file() for name in _FILES)
    ):
        raise FileError(f"{folder} exists and is not a model: move it away, or write elsewhere")


def is_in(folder: Path) -> bool:
    """Whether a model has been saved here, to the end."""
    return (folder / "model.json").exists() and not outputs.is_unfinished(folder)


def files_of(folder: Path) -> list[Path]:
    """What `load` reads."""
    return [_found(folder) / name for name in _FILES]


def load(folder: Path, recipe: schema.Code = None, to_locate: bool = False) -> Model:
    """Read a model folder, or the one inside a work directory. A user's code is given again.

    A model that is only `to_locate` comes without CMD's covariances, if it has others.
    """
    folder = _found(folder)
    if outputs.is_unfinished(folder):
        raise FileError(f"{folder} was not written to the end: repeat the command that saved it")
    if not (folder / "model.json").is_file():
        cause = "has no model.json" if folder.exists() else "does not exist"
        raise FileError(f"{folder} {cause}: give the model/ folder that `train` wrote")
    try:
        settings = json.loads((folder / "model.json").read_bytes())
        if (number := settings["format"]) > schema.FORMAT:
            raise InputError(f"format {number} is newer than {schema.FORMAT}: upgrade csi-jax")
        with np.load(folder / "arrays.npz", allow_pickle=False) as file:
            size = sum(member.file_size for member in file.zip.infolist())
            on_disk = (folder / "arrays.npz").stat().st_size  # ours are not compressed
            limits.require(size, max(4 * limits.WHOLE_BYTES, on_disk), "bytes of arrays")
            has_factors = "index/channels" in file.files
            names = [n for n in file if not (to_locate and has_factors and n.startswith("cmd/"))]
            arrays = {name: file[name] for name in names}
        is_earlier = number < schema.FORMAT or "edition" not in settings["reading"]
        if is_earlier or not has_factors or settings["trained_in_format_1"]:
            from csi_jax.legacy import models

            return models.model_from(settings, arrays, recipe)
        return schema.checked(schema.model_from(settings, arrays, recipe))
    except InputError as error:
        raise FileError(f"{folder}: {error}") from error
    except (*files.READ_ERRORS, AssertionError, AttributeError, ArithmeticError) as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0][:100]
        raise FileError(f"{folder}: the model is damaged ({cause}): copy it again") from error


def _found(folder: Path) -> Path:
    """The model's own folder, if this is its work directory."""
    is_inside = not (folder / "model.json").is_file() and (folder / "model/model.json").is_file()
    return folder / "model" if is_inside else folder


def _made_from(folder: Path) -> str | None:
    try:
        return json.loads((folder / "model.json").read_bytes())["made_from"]
    except files.READ_ERRORS:
        return None


def _same(model: Model, folder: Path) -> bool:
    try:
        stored = load(folder, model.method.recipe)
    except FileError:  # of another recipe, or damaged
        return False
    ours, theirs = schema.arrays_of(model), schema.arrays_of(stored)
    if schema.settings_of(model) != schema.settings_of(stored) or ours.keys() != theirs.keys():
        return False
    return all(np.array_equal(ours[name], theirs[name]) for name in ours)

"""The model folder: `model.json` for settings and `arrays.npz` for numbers. Neither holds code."""

import json
from pathlib import Path

import numpy as np

from csi_jax import recipes
from csi_jax.errors import FileError, InputError
from csi_jax.model import schema
from csi_jax.model.fitted import Fitted
from csi_jax.runtime import files
from csi_jax.survey import limits

_FILES = {"model.json", "arrays.npz"}


def save(fitted: Fitted, folder: Path, overwrite: bool) -> None:
    """Write a model whole. What is already there is replaced only if it is a model, on request."""
    if is_in(folder):
        names = {path.name for path in folder.iterdir()} if folder.is_dir() else {folder.name}
        if names and names != _FILES:
            raise FileError(f"{folder} exists and is not a model: choose a new folder")
        if names and not overwrite:
            if _same(fitted, folder):
                return
            raise FileError(f"{folder} holds another model: choose a new folder, or overwrite")
    with files.atomic_write(folder.resolve()) as draft:
        draft.mkdir()
        settings = schema.settings_of(fitted) | {"versions": files.versions()}
        files.write_json(draft / "model.json", settings)
        np.savez(draft / "arrays.npz", **schema.arrays_of(fitted))


def is_in(folder: Path) -> bool:
    """Whether something has been saved here, to the end."""
    return folder.exists() and not files.is_unfinished(folder)


def load(folder: Path, recipe: recipes.Recipe | None = None, to_locate: bool = False) -> Fitted:
    """Read a model folder, or the one inside a work directory. Only `Custom` needs its recipe.

    A model that is only `to_locate` comes without CMD's covariances, if it has others.
    """
    if not (folder / "model.json").is_file() and (folder / "model" / "model.json").is_file():
        folder /= "model"
    if files.is_unfinished(folder):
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

            return models.fitted_from(settings, arrays, recipe)
        return schema.checked(schema.fitted_from(settings, arrays, recipe))
    except InputError as error:
        raise FileError(f"{folder}: {error}") from error
    except (*files.READ_ERRORS, AssertionError, AttributeError, ArithmeticError) as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0][:100]
        raise FileError(f"{folder}: the model is damaged ({cause}): copy it again") from error


def _same(fitted: Fitted, folder: Path) -> bool:
    try:
        stored = load(folder, fitted.model.method.recipe)
    except FileError:  # of another recipe, or damaged
        return False
    ours, theirs = schema.arrays_of(fitted), schema.arrays_of(stored)
    if schema.settings_of(fitted) != schema.settings_of(stored) or ours.keys() != theirs.keys():
        return False
    return all(np.array_equal(ours[name], theirs[name]) for name in ours)

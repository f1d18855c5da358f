"""From a survey to a `Positioner`."""

import contextlib

from csi_jax import _files
from csi_jax.errors import InputError
from csi_jax.positioner.positioner import Positioner
from csi_jax.recipes import FAST, Recipe
from csi_jax.survey.survey import Survey
from csi_jax.training.pipeline import fit_in
from csi_jax.training.workdir import open_workdir


def fit(
    survey: Survey,
    recipe: Recipe = FAST,
    *,
    seed: int = 0,
    workdir: _files.PathLike | None = None,
    checkpoint_seconds: float = 60.0,
) -> Positioner:
    """Train a model on every usable sample of the survey, on all devices.

    With a `workdir`, the state is saved there every `checkpoint_seconds` and on SIGTERM, the same
    call resumes exactly, and the finished model is left in its `model/`.
    """
    if not isinstance(recipe, Recipe):
        raise InputError(f"the recipe must come from csi_jax.recipes, such as FAST, not {recipe!r}")
    with contextlib.nullcontext() if workdir is None else open_workdir(workdir) as folder:
        return Positioner(fit_in(folder, survey, recipe, seed, checkpoint_seconds))

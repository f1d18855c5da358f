"""Training as pure functions, which work under `jax.jit`, `lax.scan` and `jax.vmap` over seeds.

`fit` runs these very functions. `prepare` reads a survey, and so is not for use under a trace.
"""

import dataclasses

from csi_jax.methods import kind_of
from csi_jax.methods.base import Data
from csi_jax.methods.paper.method import step_halving
from csi_jax.recipes import Recipe
from csi_jax.runtime.batching import in_32_bits
from csi_jax.survey import spots
from csi_jax.survey.survey import Survey, labelled_rows, positions_of
from csi_jax.training.checking import checked
from csi_jax.training.extraction import extract
from csi_jax.training.step import State, embed, init, train_step
from csi_jax.training.training_set import TrainingSet

__all__ = ["Data", "State", "embed", "init", "prepare", "step_halving", "train_step"]


@in_32_bits()
def prepare(recipe: Recipe, survey: Survey, *, seed: int = 0) -> Data:
    """The features, positions and positives of the samples that have both CSI and a position.

    The labels are audited as in `fit`, and no sample is held out. The seed picks the samples from
    which `fast` takes its first statistics.
    """
    audited = checked(survey, recipe.dimensions, recipe.keep_labels, None)
    survey, recipe = audited.survey, dataclasses.replace(recipe, dimensions=audited.dimensions)
    method = kind_of(recipe).for_survey(recipe, survey)
    extracted, position = extract(method, survey), positions_of(survey, audited.dimensions)
    rows = labelled_rows(position, extracted.usable, "training", 4)
    position = spots.without_jitter(position, survey.csi)[rows]
    return TrainingSet.of(extracted, rows, position, seed).prepared(method, slice(None))

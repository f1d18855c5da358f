"""Adding surveyed points to a model without training."""

import dataclasses

import jax
import numpy as np

from csi_jax.errors import InputError
from csi_jax.model import cmd, inference
from csi_jax.model.fitted import Fitted
from csi_jax.model.locator import Locator
from csi_jax.survey.survey import Survey, labelled_rows


def extend(locator: Locator, survey: Survey) -> Fitted:
    """The model with the survey's points in its index. The encoder and the radius stay."""
    fitted = locator.fitted
    if fitted.readout.form == "direct":
        raise InputError("a direct model uses no surveyed points: train it again instead")
    offsets = fitted.truth(survey) - fitted.origin
    parts = [locator.sense(csi) for csi in locator.chunks(survey)]
    samples, usable = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
    rows = labelled_rows(offsets, usable, "the extension")
    added = inference.make_index(fitted.readout, samples.take(rows), offsets[rows], fitted.index)
    references = cmd.extended(fitted, survey[rows], offsets[rows])
    return dataclasses.replace(fitted, index=fitted.index.join(added), cmd=references)

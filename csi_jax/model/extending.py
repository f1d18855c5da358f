"""Adding surveyed points to a model without training."""

import dataclasses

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
    z = locator.vectors(survey, fitted.index.embeddings.shape[1])
    rows = labelled_rows(offsets, np.isfinite(z).all(axis=1), "the extension")
    added = inference.make_index(fitted.readout, z[rows], offsets[rows])
    references = cmd.extended(fitted, survey[rows], offsets[rows])
    return dataclasses.replace(fitted, index=fitted.index.join(added), cmd=references)

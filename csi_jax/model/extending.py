"""Adding surveyed points to a model without training."""

from csi_jax.errors import InputError
from csi_jax.model import cmd, conformal
from csi_jax.model.index import build_index
from csi_jax.model.locator import Locator
from csi_jax.model.model import Model
from csi_jax.runtime.batching import concatenate, take
from csi_jax.survey.survey import Survey, labelled_rows


def extend(locator: Locator, survey: Survey) -> Model:
    """The model with the survey's points in its index. The encoder and the radius stay."""
    model = locator.model
    if model.readout.form == "direct":
        raise InputError("a direct model uses no surveyed points: train it again instead")
    survey = model.possible(survey)
    offsets = model.truth(survey) - model.origin
    samples, usable = concatenate(map(locator.encode, locator.chunks(survey)))
    rows = labelled_rows(offsets, usable, "the extension")
    added = build_index(model.readout, take(samples, rows), offsets[rows], model.index)
    references = cmd.extended(model, survey[rows], offsets[rows])
    index = model.index.join(added)
    radius = model.radius and model.radius._replace(largest=conformal.diagonal(index.positions))
    return model.replace(index=index, radius=radius, cmd=references)

"""From a calibrated model to all that its folder stores."""

import dataclasses
import logging
from pathlib import Path

import numpy as np

from csi_jax import metrics
from csi_jax.model import alignment, storage
from csi_jax.model.index import Index
from csi_jax.model.model import HeldOut, Model
from csi_jax.recipes import Fast
from csi_jax.survey import stream
from csi_jax.survey.survey import value_kind
from csi_jax.training import history
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.workdir import has_finished

_log = logging.getLogger(__name__)
_PROBE_SAMPLES = 128


def assemble(model: Model, data: TrainingSet) -> Model:
    """With the survey's coordinates, how its files were read, and CMD's references."""
    survey, covariances = data.extracted.survey, data.extracted.covariances
    some = stream.probe(survey[data.rows], _PROBE_SAMPLES)
    kind, reading = value_kind(some), survey.provenance.reading
    if kind == "signed" and reading.values != "raw":
        _log.warning(
            "The CSI is real with negative numbers, which amplitudes never are: if they are"
            " decibels or interleaved parts, give --values, or values=… to `load_survey`."
        )
    if held := model.held_out:
        _log_error(held.error, data.offsets, data.offsets[np.searchsorted(data.rows, held.rows)])
    return model.replace(
        amplitudes_only=kind == "amplitude",
        crs=survey.crs,
        split=survey.provenance.split,
        cmd=None if covariances is None else Index(covariances[data.rows], data.offsets),
        skew=alignment.skew(some, model.method.layout),
        reading=dataclasses.replace(reading, kind=kind),
        projection=_projection(model),
        held_out=held and HeldOut(*np.array(held, np.float32)),
    )


def write_model(model: Model, folder: Path) -> None:
    """What a finished run leaves: `history.csv` and `model/`."""
    history.write_losses(folder / "history.csv", model.losses)
    is_longer = not has_finished(folder, model.method.recipe)
    storage.save(model, folder / "model", overwrite=is_longer)


def _log_error(errors: np.ndarray, offsets: np.ndarray, truth: np.ndarray) -> None:
    error, centre = errors.mean(), metrics.difficulty(offsets, truth)["centre_error"]
    _log.info("Mean error on %d samples kept from the encoder: %.3g m.", len(errors), error)
    if error >= centre:
        _log.warning(
            "On held-out training samples the model (%.3g m) does no better than guessing the"
            " centre (%.3g m): check that the positions belong to these samples, in this order.",
            error,
            centre,
        )


def _projection(model: Model) -> np.ndarray | None:
    """From what the search compares to one embedding of the recipe's size, if those differ.

    For several stations it gives the principal axes of their embeddings.
    """
    recipe, layout = model.method.recipe, model.method.layout
    stations, width = len(layout.members), model.readout.size
    if stations == 1 and not layout.pca_share:
        return None
    assert isinstance(recipe, Fast)
    size = recipe.embedding_size
    picking = np.eye(width, dtype=np.float32)[:, np.arange(width) % (width // stations) < size]
    if stations == 1:
        return picking
    z = (model.index.embeddings @ picking).astype(np.float64)
    return (picking @ np.linalg.eigh(z.T @ z)[1][:, ::-1][:, :size]).astype(np.float32)

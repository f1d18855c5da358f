"""From a survey to a model: features, training, then the read-out and its radius."""

import functools
import logging
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from csi_jax import _files, metrics
from csi_jax._batching import in_32_bits, padded_call
from csi_jax.errors import InputError
from csi_jax.methods.base import Labels, Method
from csi_jax.model import calibration, inference, storage
from csi_jax.model.fitted import Fitted
from csi_jax.model.index import Index
from csi_jax.model.readout import Readout
from csi_jax.recipes import Recipe
from csi_jax.survey import stream
from csi_jax.survey.survey import Survey, labelled_rows, positions_of
from csi_jax.training import devices, extraction, loop, step
from csi_jax.training.workdir import Workdir

_log = logging.getLogger(__name__)
_FEWEST_SAMPLES = 4
_LABEL_STEPS = 2.0**20
_ENCODE_ROWS = 256


@in_32_bits()
def fit_in(
    workdir: Workdir | None, survey: Survey, recipe: Recipe, seed: int, checkpoint_seconds: float
) -> Fitted:
    """Train a model, in a work directory that the caller keeps open if there is one."""
    if not 0 <= seed < 2**31:
        raise InputError(f"the seed must be from 0 to {2**31 - 1}, not {seed}")
    position, split = positions_of(survey, recipe.dimensions), survey.provenance.split
    if workdir:
        workdir.require(recipe=storage.describe(recipe), seed=int(seed), split=split)
    method = extraction.scaled_method(recipe, survey)
    if workdir:
        method = method.as_in_format(workdir.format)
        workdir.require(subcarrier_order=method.layout.subcarrier_order)
        if (workdir.path / "model").exists():
            workdir.require(data=stream.fingerprint(survey))
            _log.info("%s has finished training; using its model.", workdir.path)
            return storage.load(workdir.path / "model")
    found = extraction.extract(method, survey)
    if workdir:
        workdir.require(data=found.fingerprint)

    readout = Readout(**method.readout()._asdict())
    fewest = max(_FEWEST_SAMPLES, readout.neighbours if readout.form == "inverse" else 0)
    rows = labelled_rows(position, found.usable, "training", fewest)
    origin, labels = _labels(position[rows])
    group = None if survey.group is None else survey.group[rows]
    held = calibration.hold_out(labels.position, group, recipe.calibration_fraction, seed, split)
    features = jax.tree.map(lambda part: part[rows[~held]], found.features)
    data = method.prepare(features, labels._replace(position=labels.position[~held]))
    method, weights, losses = _train(method, data, (~held).sum(), seed, workdir, checkpoint_seconds)

    offsets = (position[rows] - origin).astype(np.float32)
    points = Index(_encode(method, weights, found.features, rows), offsets)
    if held.any():
        readout = _calibrate(readout, known=points.take(~held), held=points.take(held))
    fitted = Fitted(
        method=method,
        weights=weights,
        readout=readout,
        index=inference.make_index(readout, *points),
        origin=origin,
        crs=survey.crs,
        split=split,
        losses=losses,
        cmd=None if found.covariances is None else Index(found.covariances[rows], offsets),
    )
    if workdir and devices.is_first_host():
        write_model(fitted, workdir.path)
    return fitted


def write_model(fitted: Fitted, folder: Path) -> None:
    """What a finished run leaves: `history.csv` and `model/`."""
    lines = [f"{epoch},{loss!s}\n" for epoch, loss in enumerate(fitted.losses, start=1)]
    _files.write_text(folder / "history.csv", "".join(["epoch,loss\n", *lines]))
    storage.save(fitted, folder / "model", overwrite=False)


def _labels(position: np.ndarray) -> tuple[np.ndarray, Labels]:
    """The origin and the labels, which are rounded so that a shift or a unit changes no digit."""
    if (position == position[0]).all():
        raise InputError("all samples have the same position, so there is nothing to learn")
    origin = position.mean(axis=0)
    scale = float(np.sqrt(((position - origin) ** 2).sum(axis=1).mean()))
    unit = np.round((position - origin) / scale * _LABEL_STEPS) / _LABEL_STEPS + 0.0
    return origin, Labels(unit.astype(np.float32), scale)


def _train(
    method: Method, data: Any, samples: int, seed: int, workdir: Workdir | None, seconds: float
) -> tuple[Method, dict[str, Any], np.ndarray]:
    """The method as trained, its weights on the host, and each epoch's loss."""
    method, encoder = method.start(data, seed)
    plan, checkpoints = step.make_plan(method, int(samples)), None
    if workdir:
        from csi_jax.training.checkpoints import Checkpoints  # orbax is slow to import

        workdir.begin()
        checkpoints = Checkpoints(workdir.path / "checkpoints")
    state = loop.train(plan, step.initial_state(plan, encoder, seed), data, checkpoints, seconds)
    flat = traverse_util.flatten_dict(state.params) | traverse_util.flatten_dict(state.rest)
    weights = traverse_util.unflatten_dict({name: np.asarray(flat[name]) for name in flat})
    return method, weights, loop.mean_losses(plan, state).astype(np.float32)


def _encode(method: Method, weights: dict[str, Any], features: Any, rows: np.ndarray) -> np.ndarray:
    encode = functools.partial(inference.encode, method, jax.device_put(weights))

    def part(at: np.ndarray) -> np.ndarray:
        return padded_call(encode, jax.tree.map(lambda array: array[at], features), _ENCODE_ROWS)

    starts = range(0, len(rows), _ENCODE_ROWS)
    return np.concatenate([part(rows[start : start + _ENCODE_ROWS]) for start in starts])


def _calibrate(readout: Readout, known: Index, held: Index) -> Readout:
    readout, error = calibration.calibrate(readout, known, held)
    centre = metrics.difficulty(known.positions, held.positions)["centre_error"]
    _log.info("Mean error on %d samples kept from the encoder: %.3g m.", len(held.positions), error)
    if error >= centre:
        _log.warning(
            "On held-out training samples the model (%.3g m) does no better than guessing the"
            " centre (%.3g m): check that the positions belong to these samples, in this order.",
            error,
            centre,
        )
    return readout

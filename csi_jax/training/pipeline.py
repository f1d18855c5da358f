"""From a survey to a model: features, training, then the read-out and its radius."""

import contextlib
import functools
import logging
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from csi_jax import _files, metrics
from csi_jax._batching import in_32_bits, padded_call
from csi_jax.errors import InputError
from csi_jax.methods.base import Labels, Method
from csi_jax.model import calibration, inference
from csi_jax.model import storage as model_files
from csi_jax.model.readout import Index, Readout
from csi_jax.positioner.positioner import Positioner
from csi_jax.recipes import FAST, Recipe
from csi_jax.survey import stream
from csi_jax.survey.survey import Survey, labelled_rows, positions_of
from csi_jax.training import devices, extraction, loop, step
from csi_jax.training.workdir import Workdir, open_workdir

_log = logging.getLogger(__name__)
_FEWEST_SAMPLES = 4
_LABEL_STEPS = 2.0**20
_ENCODE_ROWS = 256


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
        return fit_in(folder, survey, recipe, seed, checkpoint_seconds)


@in_32_bits()
def fit_in(
    workdir: Workdir | None, survey: Survey, recipe: Recipe, seed: int, checkpoint_seconds: float
) -> Positioner:
    """`fit`, in a work directory that the caller keeps open."""
    if not 0 <= seed < 2**31:
        raise InputError(f"the seed must be from 0 to {2**31 - 1}, not {seed}")
    position = positions_of(survey, recipe.dimensions)
    if workdir:
        workdir.require(recipe=model_files.describe(recipe), seed=int(seed), split=survey._split)
    method = extraction.adapted_method(recipe, survey)
    if workdir:
        method = method.as_in_format(workdir.format)
        workdir.require(subcarrier_order=method.layout.subcarrier_order)
        if (workdir.path / "model").exists():
            workdir.require(data=stream.fingerprint(survey))
            _log.info("%s has finished training; using its model.", workdir.path)
            return Positioner.load(workdir.path / "model")
    found = extraction.extract(method, survey)
    if workdir:
        workdir.require(data=found.fingerprint)

    readout = method.readout()
    fewest = max(_FEWEST_SAMPLES, readout.neighbours if readout.form == "inverse" else 0)
    rows = labelled_rows(position, found.usable, "training", fewest)
    origin, labels = _labels(position[rows])
    group = None if survey.group is None else survey.group[rows]
    held = calibration.hold_out(
        labels.position, group, recipe.calibration_fraction, seed, survey._split
    )
    features = jax.tree.map(lambda part: part[rows[~held]], found.features)
    data = method.prepare(features, labels._replace(position=labels.position[~held]))
    method, weights, losses = _train(method, data, (~held).sum(), seed, workdir, checkpoint_seconds)

    z, offsets = _encode(method, weights, found.features, rows), position[rows] - origin
    if held.any():
        known, unseen = (Index(z[part], offsets[part].astype(np.float32)) for part in (~held, held))
        readout = _calibrate(readout, known, unseen)
    cmd = None
    if found.covariances is not None:
        cmd = Index(found.covariances[rows], offsets.astype(np.float32))
    index = inference.make_index(readout, z, offsets)
    model = Positioner(
        inference.Fitted(
            method, weights, readout, index, origin, survey.crs, survey._split, losses, cmd
        )
    )
    if workdir and devices.is_first_host():
        lines = [f"{epoch},{loss!s}\n" for epoch, loss in enumerate(losses, start=1)]
        _files.write_text(workdir.path / "history.csv", "".join(["epoch,loss\n", *lines]))
        model.save(workdir.path / "model")
    return model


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

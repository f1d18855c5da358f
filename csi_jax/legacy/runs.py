"""Migrating a run that an earlier release began. It keeps its weights and its test samples.

The releases recorded only a hash of the test samples, so these are found once by the rule of the
time, and written down. Which of the others an encoder has seen is not known. So it goes on with
all of them, and new encoders calibrate it.
"""

import dataclasses
import itertools
import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.auditing.audit import audited
from csi_jax.errors import FileError
from csi_jax.legacy.fast_format1 import Format1Method
from csi_jax.methods import kind_of
from csi_jax.methods.base import Method
from csi_jax.recipes import Direct, Fast, Paper, Recipe
from csi_jax.runtime import outputs, unrecorded
from csi_jax.survey import fingerprint, splits, spots, stream
from csi_jax.survey.provenance import Edition
from csi_jax.survey.survey import Survey, positions_of, stretches_of
from csi_jax.training import workdir
from csi_jax.training.step import Plan

_log = logging.getLogger(__name__)
_EDITIONS = {2: Edition.VERBATIM, 4: Edition.FIRST_CHIPS, 5: Edition.FIRST_LAYOUTS}


def config(stored: dict[str, Any], file: Path) -> dict[str, Any]:
    """The configuration with what it left unsaid. Times were not yet checked before format 5."""
    if (number := stored["format"]) not in _EDITIONS:
        raise FileError(f"{file} is of format {number}, of no release: choose a new --workdir")
    stored = {key: value for key, value in stored.items() if key != "times" or number == 5}
    if stored.get("recipe", {}).get("name") == "paper":
        stored["recipe"] = {"loss": "supcon"} | stored["recipe"]
    unsaid = {"tracking": "off", "repeated": False, "folds": None, "grid": None}
    return unsaid | stored | {"edition": _EDITIONS[number], "migrated": {"format": number}}


def migrate(folder: Path, survey: Survey) -> None:
    """Record the test rows and today's hashes, here and in a comparison's folders.

    Nothing is written unless the survey is the run's. This folder comes last, so that the next
    call completes what a killed one began.
    """
    stored = workdir.stored_run(folder)
    is_fitted = stored.get("command") in (None, "train", "compare")  # a chart's hash is today's
    if stored["format"] == workdir.FORMAT or not is_fitted:
        return
    with outputs.locked_workdir(folder):
        today = audited(survey, dimensions(folder), keep_labels=True).survey
        for own, migrated in list(_migrated(folder, survey, today)):
            workdir.write_config(own, migrated)
    _log.info("%s is from an earlier release, and has been migrated.", folder)


def dimensions(folder: Path) -> int:
    """Those of a run; or of a comparison, whose seeds, folds and splits have their own folders."""
    for file in sorted(_configs(folder, "**"), key=lambda path: len(path.parts)):
        stored = json.loads(file.read_bytes())
        if settings := stored.get("recipe") or stored.get("baselines"):
            return int(settings["dimensions"])
    return 2


def method(stored: dict[str, Any], recipe: Recipe, survey: Survey) -> Method:
    """With the features that the run's weights take."""
    number, kind = stored["migrated"]["format"], kind_of(recipe)
    if isinstance(recipe, Fast) and number < 5:
        recipe = dataclasses.replace(recipe, noisy_share=0.0)  # which also estimates no noise
        if number == 2:
            kind, recipe = Format1Method, dataclasses.replace(recipe, use_unlabelled=False)
    if survey.subcarrier_order is None:
        survey = survey[:]
        survey.subcarrier_order = stored.get("subcarrier_order")
    return kind.for_survey(recipe, survey)


def with_inputs(fast: Any, inputs: int) -> Method:
    """`fast` with the views, nearest to its own, that come to so many inputs.

    The training samples choose them, and those are no longer quite the same.
    """
    names, own = fast.candidate_views(), set(fast.layout.views)
    subsets = [s for n in range(len(names)) for s in itertools.combinations(names, n + 1)]
    for views in [fast.layout.views, *sorted(subsets, key=lambda s: len(own ^ set(s)))]:
        found = fast.with_layout(views=views)
        if found.abstract_encoder().centre.shape[-1] == inputs:
            return found
    return fast  # and its checkpoint is refused


def state(stored: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """A checkpoint's arrays, as far along today's plan as they were along their own."""
    step, order, sums = int(stored["step"]), stored["order"], stored["losses"]
    begun = max(int(np.count_nonzero(sums)), 1)
    per_epoch = max(math.ceil(len(order) / plan.batch_size), math.ceil(step / begun))
    end = int(stored["cooldown"]["end"]) if "cooldown" in stored else per_epoch * len(sums)
    if isinstance(plan.method.recipe, Paper | Direct):  # which may have been given more epochs
        end = per_epoch * plan.epochs
    now = min(math.ceil(step * plan.steps / end), plan.steps)

    def steps_in_epochs(steps: int, size: int) -> np.ndarray:
        return np.minimum(steps - np.arange(0, steps, size), size)

    before, after = steps_in_epochs(step, per_epoch), steps_in_epochs(now, plan.steps_per_epoch)
    means = np.interp(after.cumsum() / now, before.cumsum() / step, sums[: len(before)] / before)
    if len(order) != plan.samples:
        order = np.random.default_rng(step).permutation(plan.samples).astype(np.int32)
    counts = [x.ndim == 0 and x.dtype.kind == "i" and x == step for x in stored["optimizer"]]
    return {name: stored[name] for name in ("seed", "params", "rest")} | {
        "step": np.int32(now),
        "optimizer": [
            np.full_like(x, now) if is_count else x
            for x, is_count in zip(stored["optimizer"], counts, strict=True)
        ],
        "order": order,
        "losses": (means * after).astype(np.float32),
    }


def _migrated(
    folder: Path, survey: Survey, today: Survey, outer: dict[str, Any] | None = None
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Each folder's new configuration. A method's has the split of the `outer` one."""
    stored = workdir.stored_run(folder)
    if stored.get("format", workdir.FORMAT) == workdir.FORMAT:
        return
    new, number = outer or {}, stored["format"]
    if "test_data" not in new:
        then = today if number == 5 else survey  # whose impossible labels were taken away
        sides: dict[str, Any] = {"data": slice(None)}
        new = {"migrated": stored["migrated"]}
        if "test_data" in stored:
            is_test = _test_samples(then, stored, folder)
            sides = {"data": ~is_test, "test_data": is_test}
            new["migrated"]["test_rows"] = np.flatnonzero(is_test).tolist()
        for key, rows in sides.items():
            if key in stored and stored[key] != _digest(then[rows], number):
                raise workdir.another_run(folder, "other data")
            new[key] = fingerprint.of(today[rows]).value
    if stored.get("command") == "compare":
        for file in _configs(folder, "*"):
            yield from _migrated(file.parent, survey, today, new)
    yield folder, stored | new


def _configs(folder: Path, pattern: str) -> list[Path]:
    return list(filter(unrecorded.is_of_run, folder.glob(f"{pattern}/config.json")))


def _test_samples(survey: Survey, stored: dict[str, Any], folder: Path) -> np.ndarray:
    """x and y were the floor, and the first release merged no jitter."""
    position, split = positions_of(survey), stored["split"]
    if stored["format"] > 2:
        position = spots.merged(position, spots.floor_spots(position, survey.csi))
    fold = stored["folds"] and (int(folder.name.rpartition("fold")[2]), stored["folds"])
    groups = stretches_of(survey) if split == "time" else survey.group
    return splits.held_out(position, groups, stored["test_fraction"], stored["seed"], split, fold)


def _digest(survey: Survey, number: int) -> str:
    """The first release hashed one stream of all the CSI."""
    if number > 2:
        return fingerprint.of(survey).value
    digest = fingerprint.header_digest(survey)
    for chunk in stream.chunks(survey, "checking"):
        digest.update(chunk.csi.data)
    return digest.hexdigest()

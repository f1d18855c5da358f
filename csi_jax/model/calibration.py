"""Fitting the read-out and its radius on samples that the encoder never saw."""

import dataclasses
import functools
import itertools
import logging
import math

import jax
import numpy as np

from csi_jax.metrics import errors
from csi_jax.model import inference
from csi_jax.model import readout as reading
from csi_jax.model.index import Index
from csi_jax.model.readout import Found, Radius, Readout
from csi_jax.survey import splits

_log = logging.getLogger(__name__)
_COVERAGE = 0.9
_FEWEST, _WANTED, _MOST = 9, 50, 1000  # held-out positions; nine are the least for 90%
_MOST_SAMPLES = 4096
_WIDTHS = (0.03, 0.06, 0.12, 0.25, 0.5, 2.0)
_RIDGES = (0.003, 0.02, 0.1, 0.5, 3.0)
_SLOPES = np.array(list(itertools.product(np.linspace(0, 1.4, 8), np.linspace(0, 2, 9))))
_USUAL_SLOPES = np.array([0.8, 0.25])
_FOLDS = 5
_RETURN_WEIGHT = 0.5
_find = jax.jit(reading.find, static_argnums=0)


def hold_out(
    position: np.ndarray, group: np.ndarray | None, fraction: float, seed: int, split: str
) -> np.ndarray:
    """A mask [n] of the samples kept from the encoder, split as a test would be."""
    spots = splits.number(position[:, :2]).max() + 1
    if fraction == 0 or spots < 2 * _FEWEST:
        if fraction:
            _log.warning("%d positions are too few to calibrate radius90; it is empty.", spots)
        return np.zeros(len(position), bool)
    if split == "group" and group is not None and len(np.unique(group)) < 2:
        _log.warning("Training has one group, so radius90 is calibrated on blocks of it.")
        split = "block"
    wanted = max(fraction * spots, min(_WANTED, 2 * fraction * spots), _FEWEST + 1)
    if split == "random":
        wanted = min(wanted, _MOST)
    held = splits.held_out(position, group, min(wanted / spots, 0.5), seed + 1, split)
    return held if held.mean() <= 0.5 else ~held  # one large group can be most of the survey


def calibrate(readout: Readout, known: Index, held: Index) -> tuple[Readout, float]:
    """The read-out fitted to locating the `held` samples among the `known`, and its mean error."""
    readout = dataclasses.replace(readout, detail=readout.form in reading.KERNEL_FORMS)
    index = inference.make_index(readout, *known)
    held = held.take(slice(None, None, math.ceil(len(held.positions) / _MOST_SAMPLES)))
    truth, spot = held.positions, splits.number(held.positions)
    trials = [(1.0, _find(readout, index, held.embeddings))]
    if readout.form in reading.KERNEL_FORMS and spot.max() + 1 < len(spot):
        # Where spots are measured repeatedly, a return to one should not be blurred either.
        everything = index.join(inference.make_index(readout, *held))
        trials.append((_RETURN_WEIGHT, _find(readout, everything, held.embeddings)))

    def located(choice: Readout, found: Found) -> np.ndarray:
        shape = dataclasses.replace(choice, width=0.0, ridge=0.0)
        return np.asarray(_estimate(shape, found, choice.width, choice.ridge))

    def cost(choice: Readout) -> float:
        return sum(weight * errors(located(choice, at), truth).mean() for weight, at in trials)

    readout, found = min(_kernels(readout), key=cost), trials[0][1]
    position = located(readout, found)
    signs = np.asarray(jax.jit(reading.doubt)(found, position), np.float64)
    error = errors(position, truth)
    return dataclasses.replace(readout, radius=fit_radius(signs, error, spot)), float(error.mean())


def fit_radius(signs: np.ndarray, error: np.ndarray, spot: np.ndarray) -> Radius:
    """A 90% radius from signs of doubt [n, 2] and errors [n] at numbered positions [n].

    The slopes come from quantile regression. The offset is conformal: each error is scored by a
    fit that left its position out, and repeats at one position count as one draw.
    """
    floors = 0.25 * np.median(signs, axis=0) + 1e-12
    x = np.log(signs + floors)
    y = np.log(error + 1e-3 * error.mean() + 1e-30)
    spots = spot.max() + 1
    middle = x.mean(axis=0)
    scores = y.copy()
    for fold in range(min(_FOLDS, spots) if spots > 1 else 0):
        out = spot % _FOLDS == fold
        scores[out] -= (x[out] - middle) @ _slopes(x[~out], y[~out], spots)
    rank = (spots + 1) * _COVERAGE  # a position with repeats can be taken in part
    level = min(((math.ceil(rank) if spots == len(spot) else rank) - 0.5) / spots, 1)
    slopes = _slopes(x, y, spots)
    offset = np.quantile(scores, level, method="inverted_cdf") - middle @ slopes
    return Radius(float(offset), tuple(slopes.tolist()), tuple(floors.tolist()))


def _slopes(x: np.ndarray, y: np.ndarray, spots: int) -> np.ndarray:
    """The slopes with the least pinball loss, drawn towards usual ones where data are few."""
    residual = y - _SLOPES @ x.T
    residual -= np.quantile(residual, _COVERAGE, axis=1, keepdims=True)
    loss = np.maximum(_COVERAGE * residual, (_COVERAGE - 1) * residual).mean(axis=1)
    return _SLOPES[(loss + ((_SLOPES - _USUAL_SLOPES) ** 2).sum(axis=1) / spots).argmin()]


def _kernels(readout: Readout) -> list[Readout]:
    """The read-outs to choose among."""
    if readout.form not in reading.KERNEL_FORMS:
        return [readout]
    grid = itertools.product(reading.KERNEL_FORMS, _WIDTHS, _RIDGES, (False, True))
    return [
        dataclasses.replace(readout, form=form, width=width, ridge=ridge, detail=detail)
        for form, width, ridge, detail in grid
    ]


@functools.partial(jax.jit, static_argnums=0)
def _estimate(shape: Readout, found: Found, width: float, ridge: float) -> jax.Array:
    """One compilation serves every width and ridge."""
    return reading.estimate(dataclasses.replace(shape, width=width, ridge=ridge), found)

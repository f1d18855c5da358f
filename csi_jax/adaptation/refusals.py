"""Why `adapt` gives no model: the labels are in another frame, or the samples tell too little."""

import numpy as np

from csi_jax import metrics
from csi_jax.adaptation.candidates import Candidate
from csi_jax.auditing import frames
from csi_jax.errors import InputError
from csi_jax.model import alignment
from csi_jax.model.index import Index
from csi_jax.model.model import Located, Model
from csi_jax.neighbours import nearest
from csi_jax.runtime.compiler import jit
from csi_jax.survey import splits

TUNING_POSITIONS = 40
REMEDY = "give about 20 labelled samples from all over the site, or train again"
_USEFUL = 0.5  # of the error of guessing the centre
_FRAME_GAIN, _FRAME_FIT = 2.0, 0.5
_LEFT_OUT = 256


def usual_radius(model: Model, radius: np.ndarray) -> np.ndarray:
    """The radii [n]. For a model without, the 90th percentile of its points' own errors stands in.

    That is the distance from a point to the one with the nearest embedding, among other positions.
    """
    if np.isfinite(radius).all():
        return radius
    index = model.index
    first = np.unique(index.positions, axis=0, return_index=True)[1]
    z, position = index.embeddings[first, : model.readout.size], index.positions[first]
    some = splits.thinned(np.arange(len(first)), _LEFT_OUT)
    rows = np.asarray(jit(nearest, static_argnums=2)(z[some], z, min(2, len(z)))[1])[:, -1]
    return np.full(len(radius), np.quantile(metrics.errors(position[rows], position[some]), 0.9))


def require_same_frame(model: Model, plain: list[Candidate], truth: np.ndarray) -> None:
    """Refuse if moving all labels alike halves the errors, which are mostly outside the radius.

    `plain` are the candidates that add no point. A correction can imitate part of such a move.
    """
    least = min(np.median(candidate.outcome.error) for candidate in plain)
    spots, origin = len(np.unique(truth, axis=0)), model.origin[:2]
    chance = (2 * spots / (2 * spots - 4)) ** 0.5  # the fit spends four degrees of freedom
    for candidate in plain:
        estimate = candidate.outcome.position[:, :2]
        frame = frames.fit_frame(origin + estimate, origin + truth[:, :2])
        usual = usual_radius(model, candidate.radius)
        is_off = (candidate.outcome.error > usual).mean() > 0.5
        most = min(least / _FRAME_GAIN, _FRAME_FIT * frames.radius(estimate))
        if is_off and chance * frame.residual < most:
            raise InputError(
                f"these positions are not in the survey's frame: by the channels, they seem to"
                f" {frame}. Correct them; if the receiver was moved, train again"
            )


def require_familiar(familiar: np.ndarray) -> None:
    """Refuse if most stay unfamiliar."""
    if familiar.mean() < 0.5:
        raise InputError(
            f"no correction makes these samples like the survey ({(~familiar).sum()} of"
            f" {len(familiar)} stay unfamiliar): if the site has changed, give samples from"
            f" {TUNING_POSITIONS} or more known positions to fine-tune on, or train again"
        )


def require_accurate(model: Model, candidate: Candidate) -> None:
    """Refuse if most are familiar, yet twice their radius off."""
    error, radius = candidate.outcome.error, usual_radius(model, candidate.radius)
    if (candidate.familiar & (error > 2 * radius)).mean() > 0.5:
        raise InputError(
            "these samples cannot determine the change: corrected, those that were not fitted are"
            f" still {np.median(error):.3g} m off. Check their positions; {REMEDY}"
        )


def require_useful(model: Model, candidate: Candidate, truth: np.ndarray) -> None:
    """Refuse an error of over half that of guessing the centre, unless it is the model's usual."""
    centre = metrics.difficulty(model.index.positions, truth)["centre_error"]
    is_inside = candidate.outcome.error <= usual_radius(model, candidate.radius)
    if candidate.error > _USEFUL * centre and (is_inside & candidate.familiar).mean() <= 0.5:
        raise InputError(
            f"adapted, the model is still {candidate.error:.3g} m off, where guessing the centre"
            f" gives {centre:.3g} m: check the samples' positions, or train again"
        )


def require_determined(model: Model, references: Index, halves: Located, whole: Located) -> None:
    """For unlabelled samples. From one part of the site, a ramp of phases is another direction."""
    covered = alignment.coverage(references, whole.position)
    gaps = np.linalg.norm(halves.position - whole.position, axis=1)
    if covered < alignment.COVERED:
        cause = f"they cover only {covered:.0%} of the surveyed area"
    elif (gaps > usual_radius(model, whole.radius)).mean() > 0.5:
        cause = "their two halves give different corrections"
    else:
        return
    raise InputError(f"these unlabelled samples cannot determine the change, as {cause}: {REMEDY}")

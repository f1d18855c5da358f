"""Adapting a model: correct the receiver, add points or fine-tune; validate, and recalibrate."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csi_jax.adaptation import candidates, corrections, fine_tuning, refusals
from csi_jax.adaptation.candidates import Candidate
from csi_jax.adaptation.corrections import SelectedCorrection
from csi_jax.adaptation.refusals import REMEDY, TUNING_POSITIONS
from csi_jax.errors import InputError
from csi_jax.methods.layout import Layout
from csi_jax.model import extending
from csi_jax.model.locator import Locator
from csi_jax.model.model import Correction, Model, without_phase
from csi_jax.runtime.batching import in_32_bits, take
from csi_jax.runtime.text import counted
from csi_jax.survey import lazy, splits, spots, stream
from csi_jax.survey.survey import Survey
from csi_jax.training.validation import outcome_of

_log = logging.getLogger(__name__)
_FEWEST_POSITIONS, _FEWEST_UNLABELLED = 3, 50
_FOLDS, _VALIDATED, _SOLVED = 5, 64, 256
_MOST_BYTES = 1 << 28  # of CSI in memory
_BETTER = 0.9  # fine-tuning is kept if it brings the error below this share
_DECIBELS = 20 / np.log(10)
_KEPT = {  # by whether a candidate corrects, and whether it adds the points
    (False, False): "no change",
    (True, False): "the correction",
    (False, True): "the new points",
    (True, True): "the correction and the new points",
}


class _NewSamples(NamedTuple):
    csi: np.ndarray  # usable, in the model's order
    offsets: np.ndarray  # from the origin; NaN where unknown
    spot: np.ndarray  # -1 where unknown

    def take(self, rows: np.ndarray) -> "_NewSamples":
        return _NewSamples(self.csi[rows], self.offsets[rows], self.spot[rows])


@in_32_bits()
def adapt(locator: Locator, survey: Survey) -> Model:
    """The model for the receiver that gave these samples."""
    model, references = locator.model, locator.model.references()
    if references is None:
        raise InputError("this model is of format 1 and holds no covariances: train it again")
    samples = _read(locator, survey)
    positions = samples.spot.max() + 1
    if positions < _FEWEST_POSITIONS:
        if len(samples.csi) < _FEWEST_UNLABELLED:
            raise InputError(
                f"adapt needs samples from {_FEWEST_POSITIONS} known positions, or"
                f" {_FEWEST_UNLABELLED} without any, and got {len(samples.csi)} usable samples from"
                f" {positions} known positions: {REMEDY}"
            )
        samples = samples._replace(offsets=samples.offsets * np.nan, spot=samples.spot * 0 - 1)

    rows, fold = _folds(samples)
    solved = samples.take(rows)
    chosen = corrections.select(locator, references, solved.csi, solved.offsets, fold)
    findings = "; ".join(_findings(chosen, locator.layout)) or "no change that matters"
    if positions >= _FEWEST_POSITIONS:
        labelled = samples.take(samples.spot >= 0)  # which come first
        return _with_labels(locator, labelled, rows[fold >= 0], chosen, findings)

    halves = locator.run(chosen.validated, Correction.none(locator.layout.antennas))
    refusals.require_familiar(halves.familiar)
    whole = locator.run(solved.csi, chosen.correction)
    refusals.require_determined(model, references, halves, whole)
    _log.info("Found: %s.", findings)
    _log.info(
        "Checked on %d samples that were not fitted: %.0f%% are familiar. Without positions, the"
        " radius stays as it was.",
        len(rows),
        100 * halves.familiar.mean(),
    )
    detector = model.detector
    detector = detector and detector.recalibrated(halves.ood_features, halves.impairments)
    return model.replace(correction=chosen.correction, detector=detector)


def _with_labels(
    locator: Locator, new: _NewSamples, rows: np.ndarray, chosen: SelectedCorrection, findings: str
) -> Model:
    """The best of the `candidates` on these rows, or with many positions a fine-tuned model."""
    model, truth = locator.model, new.offsets[rows]
    points = [locator.encode(new.csi, own)[0] for own in (None, chosen.correction)]
    corrected, _ = locator.encode(chosen.validated, Correction.none(locator.layout.antennas))
    fold, has_returns = candidates.folds(model, new.offsets, new.spot)
    queries = [take(points[0], rows), corrected]
    tried = candidates.validated(model, queries, points, new.offsets, fold, rows)
    refusals.require_same_frame(model, tried[:2], truth)

    before, after = tried[0], candidates.best(tried)
    kept, adapted = _KEPT[after.corrects, after.adds], model
    if after.corrects:
        adapted = model.replace(correction=chosen.correction)
    if new.spot.max() + 1 < TUNING_POSITIONS:
        refusals.require_accurate(model, candidates.best(tried[:2]))
        if after.adds and has_returns:  # the new points are what the site is like now
            refusals.require_useful(model, after, truth)
        else:
            refusals.require_familiar(after.familiar)
    else:
        is_held = new.spot % 4 == 0
        tuned = _tuned(model.replace(correction=chosen.correction), new.take(~is_held))
        rival = _extended(adapted, new.take(~is_held)) if after.adds else adapted
        old, without, with_tuning = (_on(own, new.take(is_held)) for own in (model, rival, tuned))
        if with_tuning.error < _BETTER * without.error:
            findings += "; fine-tuning helped"
            before, after, adapted, kept = old, with_tuning, tuned, "the fine-tuned model"
            new = new.take(is_held)
            truth = new.offsets
        else:
            text = "Fine-tuning gave %.3g m against %.3g m, and is left out."
            _log.info(text, with_tuning.error, without.error)
        refusals.require_useful(model, after, truth)

    _log.info("Found: %s. Kept: %s.", findings, kept)
    _log.info(
        "On %d samples that were not fitted, the mean error was %.3g m before and is %.3g m after;"
        " %.0f%% are familiar.%s",
        len(truth),
        before.error,
        after.error,
        100 * after.familiar.mean(),
        " The new points were judged on other packets of the same visits, so expect more."
        if has_returns and after.adds
        else "",
    )
    adapted = _extended(adapted, new) if after.adds else adapted
    radius, detector, found = adapted.radius, adapted.detector, after.outcome
    return adapted.replace(
        radius=radius and radius.recalibrated(found.error / after.radius, not has_returns),
        detector=detector and detector.recalibrated(found.ood_features, found.impairments),
    )


def _read(locator: Locator, survey: Survey) -> _NewSamples:
    """As many of the samples as fit in memory: the labelled first."""
    model = locator.model
    locator.chunks(survey)  # refuses another shape
    offsets = np.full((len(survey), len(model.origin)), np.nan)
    if survey.position is not None:
        offsets = spots.without_jitter(model.truth(model.possible(survey)), survey.csi)
        offsets = offsets - model.origin
    known, most = np.isfinite(offsets).all(axis=1), lazy.samples_in(_MOST_BYTES, survey.csi.shape)
    labelled = splits.thinned(np.flatnonzero(known), most)
    unlabelled = splits.thinned(np.flatnonzero(~known), min(most - len(labelled), _SOLVED))
    rows = np.concatenate([labelled, unlabelled])
    if len(rows) == 0:
        raise InputError("the survey has no samples")
    csi, usable = stream.clean(np.concatenate(list(locator.chunks(survey[rows]))))
    csi, rows = without_phase(csi) if model.amplitudes_only else csi, rows[usable]
    spot = np.full(len(rows), -1)
    if known[rows].any():
        spot[known[rows]] = splits.number(offsets[rows[known[rows]]])
    return _NewSamples(csi[usable], offsets[rows], spot)


def _folds(samples: _NewSamples) -> tuple[np.ndarray, np.ndarray]:
    """The rows to solve with, and the fold that checks each: -1 for none."""
    labelled = np.flatnonzero(samples.spot >= 0)
    if len(labelled) == 0:  # two halves in time, so that one is not validated on its own walk
        rows = splits.thinned(np.arange(len(samples.csi)), _SOLVED)
        return rows, 2 * np.arange(len(rows)) // len(rows)
    first_at_spot = labelled[np.unique(samples.spot[labelled], return_index=True)[1]]
    rows = np.union1d(
        splits.thinned(first_at_spot, _VALIDATED), splits.thinned(labelled, _VALIDATED)
    )
    if len(first_at_spot) < TUNING_POSITIONS // 4:  # with more, the unlabelled add only time
        rows = np.union1d(rows, np.flatnonzero(samples.spot < 0))
    spot = samples.spot[rows]
    return rows, np.where(spot >= 0, splits.number(spot) % _FOLDS, -1)


def _tuned(model: Model, samples: _NewSamples) -> Model:
    """Fine-tuned on the samples, which are added to its points."""
    assert model.correction is not None
    corrected = model.correction.apply(samples.csi, model.method.layout)
    return _extended(fine_tuning.fine_tune(model, corrected, samples.offsets), samples)


def _on(model: Model, samples: _NewSamples) -> Candidate:
    """What a model makes of samples that it has not seen."""
    outcome = outcome_of(model, Locator(model).encode(samples.csi)[0], samples.offsets)
    return candidates.judged(model, outcome, corrects=True, adds=True)


def _extended(model: Model, samples: _NewSamples) -> Model:
    if model.readout.form == "direct":
        return model
    return extending.extend(Locator(model), Survey(samples.csi, model.origin + samples.offsets))


def _findings(chosen: SelectedCorrection, layout: Layout) -> Iterator[str]:
    for at, (kind, members) in enumerate(zip(chosen.changes, layout.members, strict=True)):
        source, _, gain, phase, delay = (part[members[members >= 0]] for part in chosen.correction)
        found = ["I and Q are swapped"] if kind.mirrored else []
        if layout.stations and len(source) and (other := layout.stations[int(source[0])]) != at:
            found.append(f"the signal now comes as station {layout.station_names[other]}'s")
        if kind.reordered:
            moved = members[members >= 0][source != np.sort(source)]
            found.append(f"{counted('antenna', moved)} have changed order")
        if kind.phases:
            found.append(f"the antennas' phases moved by up to {np.degrees(abs(phase).max()):.0f}°")
        if kind.gains:
            found.append(f"the antennas' gains moved by {_DECIBELS * gain.std():.1f} dB rms")
        if kind.skew:
            found.append(f"the antennas' timing moved by {delay.std():.2f} taps rms")
        if chosen.common_gain[at]:
            found.append(f"the gain moved by {-_DECIBELS * chosen.common_gain[at]:+.1f} dB")
        if chosen.common_delay[at]:
            found.append(f"the timing moved by {-chosen.common_delay[at]:+.2f} taps")
        if found:
            where = f"at station {layout.station_names[at]}, " if layout.station_names else ""
            yield where + ", ".join(found)

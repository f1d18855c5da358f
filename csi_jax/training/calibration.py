"""Calibration on held-out samples: the out-of-distribution detector and the conformal radius."""

import functools

import numpy as np

from csi_jax.metrics import errors
from csi_jax.model import conformal, ood
from csi_jax.model.conformal import ConformalRadius
from csi_jax.model.model import HeldOut, Model
from csi_jax.model.search import DROPPED, IMPAIRMENTS
from csi_jax.model.statistics import ChannelStatistics
from csi_jax.runtime.batching import concatenate, in_batches, take
from csi_jax.runtime.compiler import jit
from csi_jax.survey import splits
from csi_jax.training.holdout import Holdout
from csi_jax.training.impairments import impaired_copies, pure_noise
from csi_jax.training.noise import for_noise
from csi_jax.training.quantiles import quantile_slopes
from csi_jax.training.rss_toa import with_other_gain_and_timing
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.validation import Outcome, Validation

_IMPAIRED_FAMILIAR = 0.95  # of the impaired copies stay familiar
_FAULT_FAMILIAR = 0.8  # and at least so many of those with each fault, which may not be observable
_NOISE_FAMILIAR = 0.04  # of pure noise, at most
_IMPAIRED_COVERAGE = 0.93  # more than 90%, as the copies are few, and all from the same samples
_RIDGE = 1e-4
_PROFILED = 2048


def calibrate(
    model: Model, validation: Validation | None, data: TrainingSet, holdout: Holdout
) -> Model:
    """The model with its detector, its radius, and the errors of the held-out samples.

    If the encoder has seen those, there is no radius, and the detector ignores the embedding.
    """
    readout, statistics = model.readout, data.statistics
    model = model.replace(profiles=ood.fit_profiles(statistics))
    if validation is None:
        return model

    # The held-out samples as they are, and with faults
    profiles = [ood.fit_profiles(take(statistics, fold.train)) for fold in holdout.folds]
    impaired, faults = [], np.zeros(0, str)
    if found := impaired_copies(validation, data, holdout):
        copies, faults = found
        readout = for_noise(readout, validation, copies, faults == "noise")
        impaired.append(copies.evaluate(readout, profiles))
    if readout.rss_toa is not None:
        impaired.append(with_other_gain_and_timing(validation).evaluate(readout, profiles))
        faults = np.r_[faults, ["gain"] * len(validation.truth)]
    clean = _with_whole_survey(validation.evaluate(readout, profiles), model.profiles, statistics)

    # The detector
    counted = model.method.search_space().ood_features
    counted = tuple(name for name in counted if holdout.is_unseen or name != "embedding")
    limit = ood.noise_limit(model.method.layout, clean.ood_features)
    detector = _detector(clean, impaired, faults, counted)._replace(noise_limit=limit)
    if (is_noisy := faults == "noise").any():
        noise = pure_noise(validation, data, holdout).evaluate(readout, profiles)
        if _passes(detector, noise) > _NOISE_FAMILIAR:
            # Weak channels cannot be told from none here, so both are unfamiliar.
            others = [take(concatenate(impaired), ~is_noisy)] * (not is_noisy.all())
            detector = _detector(clean, others, faults[~is_noisy], counted)
    model = model.replace(readout=readout, detector=detector._replace(noise_limit=limit))
    if not holdout.is_unseen:
        return model

    # The radius
    if readout.rss_toa is not None:
        closed = readout.replace(rss_toa=readout.rss_toa._replace(gate=-np.inf))
        impaired.append(validation.evaluate(closed, profiles))
    radius = _radius(clean, impaired, holdout.clusters, holdout.folds[0].surveyed(data.offsets))
    offset = radius.offset + float(np.log(validation.optimism))
    radius = radius._replace(offset=offset, largest=conformal.diagonal(data.offsets))
    rows, (error, radii) = np.concatenate(holdout.queries), np.full((2, len(data.rows)), np.nan)
    error[rows] = clean.error * validation.optimism
    radii[rows] = radius.radii(clean.uncertainty, clean.impairments)
    held_out = take(HeldOut(data.rows, error, radii), np.isfinite(error))
    return model.replace(radius=radius, held_out=held_out)


def _with_whole_survey(
    clean: Outcome, profiles: ood.ProfileGaussian | None, statistics: ChannelStatistics
) -> Outcome:
    """With each quantile of the delay profile's feature at least that over all the samples.

    It needs no encoder, and the few held-out samples may miss the survey's unusual corners.
    """
    if profiles is None:
        return clean
    some = take(statistics, splits.thinned(np.arange(len(statistics.live)), _PROFILED))
    usual = in_batches(functools.partial(jit(ood.ProfileGaussian.feature), profiles), some, 256)
    features, count = clean.ood_features.copy(), len(clean.error)
    rank = features[:, ood.PROFILE].argsort().argsort()
    least = np.quantile(usual, (rank + 0.5) / count)
    features[:, ood.PROFILE] = np.maximum(features[:, ood.PROFILE], least)
    return clean._replace(ood_features=features)


def _detector(
    clean: Outcome, impaired: list[Outcome], faults: np.ndarray, counted: tuple[str, ...]
) -> ood.OodDetector:
    """Conditional on the impairments, so that those alone make no sample unfamiliar.

    The features' shifts are their least-squares slopes over the clean samples and the copies. The
    allowance is the slopes of the score's high quantile. That even the relative RSS fits
    no place is evidence itself, and gets neither.
    """
    if not impaired:
        return ood.fit_detector(clean.ood_features, counted)
    both, own = concatenate([clean, *impaired]), slice(len(clean.error))
    m = both.impairments * (np.arange(len(IMPAIRMENTS)) != DROPPED)
    centred = m - m.mean(axis=0)
    gram = centred.T @ centred + _RIDGE * len(m) * np.eye(m.shape[1])
    shifts = np.linalg.solve(gram, centred.T @ both.ood_features)
    detector = ood.fit_detector((both.ood_features - m @ shifts)[own], counted)
    detector = detector._replace(shifts=shifts)
    score = detector.score(both.ood_features, m)
    beyond = score - np.quantile(score[own], _IMPAIRED_FAMILIAR)
    allowance = quantile_slopes(m - m[own].mean(axis=0), beyond, _IMPAIRED_FAMILIAR)
    score, copies = np.split(score - m @ allowance, [own.stop])
    usual = float(m[own].mean(axis=0) @ allowance)  # which the scores of clean samples get back
    least = max(np.quantile(copies[faults == fault], _FAULT_FAMILIAR) for fault in set(faults))
    found = ood.with_threshold(detector._replace(allowance=allowance), score + usual, least + usual)
    return found._replace(threshold=found.threshold - usual, onset=found.onset - usual)


def _passes(detector: ood.OodDetector, found: Outcome) -> float:
    return np.mean(detector.score(found.ood_features, found.impairments) <= detector.threshold)


def _radius(
    clean: Outcome, impaired: list[Outcome], clusters: np.ndarray, surveyed: np.ndarray
) -> ConformalRadius:
    """The radius of the clean samples, widened as far as the impairments need."""
    cluster, both = np.unique(clusters, return_inverse=True)[1], concatenate([clean, *impaired])
    plain = conformal.fit_radius(clean.uncertainty, clean.error, cluster)
    beyond = np.log(np.maximum(both.error / plain.radii(both.uncertainty, both.impairments), 1e-3))
    more = both.impairments - clean.impairments.mean(axis=0)
    widening = quantile_slopes(more, beyond, _IMPAIRED_COVERAGE) * bool(impaired)
    # The clean samples have impairments of their own, which the offset need not cover twice.
    error = clean.error / np.exp(clean.impairments @ widening)
    guessing = errors(surveyed, np.random.default_rng(0).permutation(surveyed))
    ceiling = float(np.quantile(guessing, conformal.COVERAGE))
    radius = conformal.fit_radius(clean.uncertainty, error, cluster)
    return radius._replace(widening=widening, ceiling=ceiling)

"""From a survey to the features that training holds. Raw CSI is only ever held in chunks."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from csi_jax._batching import padded_call
from csi_jax.errors import InputError
from csi_jax.features import unit_covariance
from csi_jax.methods import method_for
from csi_jax.methods.base import Method
from csi_jax.methods.layout import Layout
from csi_jax.model import cmd, evidence, inference
from csi_jax.model.evidence import Evidence
from csi_jax.recipes import Recipe
from csi_jax.survey import band, lazy, splits, stream
from csi_jax.survey.survey import Survey

_log = logging.getLogger(__name__)
_SCREEN_SAMPLES = 1024


class Extracted(NamedTuple):
    """One row per sample of the survey."""

    features: Any
    evidence: Evidence
    covariances: np.ndarray | None  # for the CMD baseline, unless they are too large
    usable: np.ndarray
    fingerprint: str
    function: Callable[[np.ndarray], Any]  # that was compiled for the survey's chunks


def scaled_method(recipe: Recipe, survey: Survey, format1: bool = False) -> Method:
    """The recipe's method, with its scales and limits taken from a few of the survey's samples.

    Only today's `fast` knows of stations and of unused bins.
    """
    screens = recipe.name == "fast" and not format1
    csi = stream.probe(survey, _SCREEN_SAMPLES) if screens else stream.probe(survey)
    _, antennas, subcarriers = csi.shape
    unused, order = np.zeros(subcarriers, bool), band.likely_order(csi, by_guards=False)
    if not format1:
        unused, order = band_of(csi)
    order = survey.subcarrier_order or order
    if survey.subcarrier_order is None and recipe.name == "fast" and subcarriers > 1:
        _log.info("Subcarriers look to be in %s order; --subcarrier_order overrides that.", order)
    layout = Layout(antennas=antennas, subcarriers=subcarriers, subcarrier_order=order)
    if screens:
        csi = csi * ~unused
        layout = dataclasses.replace(layout, unused_bins=tuple(np.flatnonzero(unused).tolist()))
    if screens and survey.station is not None and len(np.unique(survey.station)) > 1:
        names = tuple(map(str, dict.fromkeys(survey.station.tolist())))
        stations = tuple(splits.number(survey.station).tolist())
        layout = dataclasses.replace(layout, stations=stations, station_names=names)
    layout = dataclasses.replace(layout, unit=stream.unit(csi))
    return method_for(recipe, layout, format1=format1).scaled_to(csi)


def band_of(csi: np.ndarray) -> tuple[np.ndarray, str]:
    """A mask of the unused bins, and the likely order of the rest."""
    unused = band.unused_bins(csi)
    return unused, band.likely_order(csi * ~unused)


def extract(method: Method, survey: Survey) -> Extracted:
    """One pass over the CSI."""
    with_cmd = cmd.fits(len(survey), method.layout.antennas)
    function = functools.partial(_features, method, with_cmd)
    size = lazy.chunk_size(survey.csi.shape)
    digest, usable, store = stream.start_digest(survey), np.zeros(len(survey), bool), None
    for chunk in stream.chunks(survey, "reading", digest.update):
        found = padded_call(function, chunk.csi, size)
        if store is None:
            store = jax.tree.map(lambda a: np.empty((len(survey), *a.shape[1:]), a.dtype), found)
        for target, part in zip(jax.tree.leaves(store), jax.tree.leaves(found), strict=True):
            target[chunk.rows] = part
            if not np.isfinite(part).all():
                raise InputError(
                    f"samples {chunk.rows.start} to {chunk.rows.stop - 1} hold CSI so much larger"
                    " than the rest that it overflows: remove or rescale it"
                )
        usable[chunk.rows] = chunk.usable
    assert store is not None
    features, found_evidence, covariances = store
    return Extracted(
        features=features,
        evidence=found_evidence,
        covariances=covariances,
        usable=usable,
        fingerprint=digest.hexdigest(),
        function=function,
    )


def feature_bytes(method: Method) -> int:
    """What training holds for each sample."""
    shape = (1, method.layout.antennas, method.layout.subcarriers)
    features = _features.eval_shape(method, False, jax.ShapeDtypeStruct(shape, np.complex64))
    return sum(part.size * part.dtype.itemsize for part in jax.tree.leaves(features))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _features(method: Method, with_cmd: bool, csi: Array) -> tuple[Any, Evidence, Array | None]:
    features, screened = inference.observe(method, csi)
    found = evidence.gather(screened, method.layout)
    return method.compact(features), found, unit_covariance(csi) if with_cmd else None

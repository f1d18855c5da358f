"""From a survey to the features that training holds. Raw CSI is only ever held in chunks."""

import functools
import logging
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from csi_jax._batching import padded_call
from csi_jax.errors import InputError
from csi_jax.features import unit_covariance
from csi_jax.methods import method_for
from csi_jax.methods.base import Layout, Method
from csi_jax.model import cmd, inference
from csi_jax.recipes import Recipe
from csi_jax.survey import lazy, stream
from csi_jax.survey.survey import Survey

_log = logging.getLogger(__name__)


class Extracted(NamedTuple):
    """One row per sample of the survey."""

    features: Any
    covariances: np.ndarray | None  # for the CMD baseline, unless they are too large
    usable: np.ndarray
    fingerprint: str


def scaled_method(recipe: Recipe, survey: Survey) -> Method:
    """The recipe's method, with its scales taken from a few of the survey's samples."""
    csi = stream.probe(survey)
    order = survey.subcarrier_order or stream.likely_order(csi)
    if survey.subcarrier_order is None and recipe.name == "fast" and csi.shape[-1] > 1:
        _log.info("Subcarriers look to be in %s order; --subcarrier_order overrides that.", order)
    _, antennas, subcarriers = csi.shape
    layout = Layout(
        antennas=antennas, subcarriers=subcarriers, subcarrier_order=order, unit=stream.unit(csi)
    )
    return method_for(recipe, layout).scaled_to(csi)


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
    features, covariances = store
    return Extracted(
        features=features, covariances=covariances, usable=usable, fingerprint=digest.hexdigest()
    )


def feature_bytes(method: Method) -> int:
    """What training holds for each sample."""
    shape = (1, method.layout.antennas, method.layout.subcarriers)
    features = _features.eval_shape(method, False, jax.ShapeDtypeStruct(shape, np.complex64))
    return sum(part.size * part.dtype.itemsize for part in jax.tree.leaves(features))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _features(method: Method, with_cmd: bool, csi: Array) -> tuple[Any, Array | None]:
    features = method.compact(inference.features_of(method, csi))
    return features, unit_covariance(csi) if with_cmd else None

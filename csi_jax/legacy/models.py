"""Opening models of earlier formats, and those saved from models of format 1."""

import copy
import math
from typing import Any

import numpy as np
import scipy

from csi_jax.errors import InputError
from csi_jax.legacy.fast_format1 import Format1Method, sketch
from csi_jax.methods import METHODS
from csi_jax.model import conformal, ood, schema, statistics
from csi_jax.model.index import Index
from csi_jax.model.model import Model
from csi_jax.model.search import IMPAIRMENTS
from csi_jax.survey import splits
from csi_jax.survey.provenance import Edition

_QUERIES, _AT_A_TIME = 256, 32
_UNSEEN = 1.5  # about how much farther from the survey an unseen sample lies than a trained one
_WIDER = 1.2  # on the threshold, since it is not set on unseen samples


class Format1Model(Model):
    """Its only covariances may be CMD's."""

    def references(self) -> Index | None:
        if self.index.factors is not None or self.cmd is None:
            return self.index if self.index.factors is not None else None
        layout = self.method.layout
        step = math.ceil(len(self.cmd.positions) * layout.antennas / 2**18)
        image = self.cmd.embeddings[::step].reshape(-1, layout.antennas, layout.antennas)
        image = image * np.where(np.eye(layout.antennas, dtype=bool), 1, 0.5**0.5).astype("f4")
        lower, rank = (
            np.triu(image).swapaxes(1, 2) + 1j * np.tril(image, -1),
            statistics.rank(layout),
        )
        values, vectors = np.linalg.eigh(lower, UPLO="L")
        factors = vectors[..., -rank:] * np.sqrt(np.maximum(values[:, None, -rank:], 0))
        factors /= np.maximum(np.linalg.norm(factors, axis=(1, 2), keepdims=True), 1e-30)
        return Index(None, self.cmd.positions[::step], np.c_[factors.real, factors.imag][:, None])


def model_from(settings: dict[str, Any], arrays: dict[str, Any], given: schema.Code) -> Model:
    """As `schema.model_from`, and checked."""
    if settings["format"] == 2:
        raise InputError("format 2 is of no release: train again")
    settings = settings | {
        "reading": _with_edition(settings.get("reading", {}), settings["format"]),
        "recipe": {key: value for key, value in settings["recipe"].items() if key != "fading"},
    }
    if settings["format"] < 4:
        settings, arrays = _in_format_4(settings, arrays)
    if "index/channels" in arrays and not settings["trained_in_format_1"]:
        return schema.checked(schema.model_from(settings, arrays, given))
    readout, is_first = settings["readout"], settings["format"] == 1
    detail = sketch if readout["detail"] in (True, "sketch") else "embedding"
    settings = settings | {"readout": readout | {"detail": detail}}
    if is_first:
        kind = _kind(arrays.get("cmd/embeddings"), settings["layout"]["antennas"])
        settings["reading"] = {"kind": kind, "edition": Edition.VERBATIM}
    found = schema.model_from(settings, arrays, given, METHODS | {"fast": Format1Method})
    fitted = schema.checked(Format1Model(**vars(found)))
    return _with_detector(fitted) if is_first else fitted


def _with_edition(reading: dict[str, Any], number: int) -> dict[str, Any]:
    """In place of the two marks that stood for it."""
    reading = dict(reading)
    is_verbatim, has_first_chips = (reading.pop(key, False) for key in ("earlier", "earlier_chips"))
    edition = Edition.FIRST_CHIPS if has_first_chips or number < 4 else Edition.FIRST_LAYOUTS
    return {"edition": Edition.VERBATIM if is_verbatim else edition} | reading


def _in_format_4(
    settings: dict[str, Any], arrays: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """With no noise estimate, no weight on later features and impairments, and no reordering."""
    settings, arrays = copy.deepcopy(settings), dict(arrays)
    readout, layout = settings["readout"], settings["layout"]
    if settings["recipe"]["name"] == "fast":
        settings["recipe"]["noisy_share"] = 0.0
    if layout.get("limits"):
        layout["limits"]["weak"] = 2.0
    if radius := readout["radius"]:
        widening, ceiling = radius[3:] or ([], 0.0)
        largest = conformal.diagonal(arrays["index/positions"])
        widening = _padded(widening + widening[2:], IMPAIRMENTS)  # both kinds of gating alike
        radius[3:] = widening, ceiling, largest
    if detector := readout.get("familiarity"):
        detector[:2] = (_padded(values, ood.FEATURES) for values in detector[:2])
        detector[3] = _padded(detector[3], IMPAIRMENTS)
    if "correction/gain" in arrays:
        arrays["correction/source"] = np.arange(len(arrays["correction/gain"]), dtype=np.float32)
    return settings, arrays


def _padded(values: list[float], names: tuple[str, ...]) -> list[float]:
    return values + [0.0] * (len(names) - len(values))


def _kind(covariances: np.ndarray | None, antennas: int) -> str | None:
    """Complex CSI shows in CMD's covariances, whose imaginary parts lie below the diagonal."""
    some = None if covariances is None else covariances[:64].reshape(-1, antennas, antennas)
    return "complex" if some is not None and np.tril(some, -1).any() else None


def _with_detector(fitted: Model) -> Model:
    """With a threshold on the distance to the nearest embedding, the one feature that it has.

    The spread comes from the surveyed points among themselves. Their distances are too small, so
    the median comes from the held-out samples, which the radius has kept.
    """
    index, radius = fitted.index, fitted.radius
    z, spot = index.embeddings[:, : fitted.readout.size], splits.number(index.positions)
    if spot.max() == 0:
        return fitted
    rows = splits.thinned(np.arange(len(z)), _QUERIES)

    def nearest(part: np.ndarray) -> np.ndarray:
        gaps = scipy.spatial.distance.cdist(z[part], z)
        return np.where(spot[part, None] == spot, np.inf, gaps).min(axis=1)

    parts = np.split(rows, range(_AT_A_TIME, len(rows), _AT_A_TIME))
    distance = np.concatenate(list(map(nearest, parts)))
    usual = max(float(np.median(distance)), 1e-12)
    unseen = _UNSEEN * usual if radius is None else radius.floors[1] / conformal.FLOOR
    features = np.zeros((len(rows), len(ood.FEATURES)))
    features[:, 0] = np.log(distance * unseen / usual + 1e-6)
    found = ood.fit_detector(features, counted=("embedding",))
    # Without an onset, its radii stay as they were.
    return fitted.replace(detector=found._replace(threshold=_WIDER * found.threshold, onset=None))

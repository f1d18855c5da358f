"""What the paper fixes for its own data, set and checked for any survey."""

import logging
import math

import numpy as np

from csi_jax.errors import InputError
from csi_jax.features import covariance_image
from csi_jax.methods.base import Labels
from csi_jax.methods.layout import Layout, probe
from csi_jax.recipes import NETWORK_PARTS, PAPER_ANTENNAS, Paper, parts_of
from csi_jax.runtime.compiler import jit
from csi_jax.survey import stream
from csi_jax.survey.survey import Survey

_log = logging.getLogger(__name__)
_CHECKED_ANCHORS = 64  # enough to tell whether a survey has room for negatives


def layout_and_unit(recipe: Paper, survey: Survey) -> tuple[Layout, float]:
    """The unit of CSI in which the median image has a root mean square of `image_size`."""
    csi, layout = probe(survey)
    require_antennas(recipe, survey)
    if recipe.input_scale is not None:
        return layout, recipe.input_scale**-0.5
    unit = stream.unit(csi)
    images = np.asarray(jit(covariance_image)(csi / unit), np.float64)
    size = np.median(np.sqrt((images**2).mean(axis=(1, 2))))
    return layout, unit * float(size / recipe.image_size) ** 0.5


def require_antennas(recipe: Paper, survey: Survey) -> None:
    """Refuse images that are too small for the network's convolutions."""
    is_ours = not parts_of(recipe).keys() & NETWORK_PARTS
    if is_ours and (antennas := survey.csi.shape[1]) < PAPER_ANTENNAS:
        raise InputError(
            f"the {recipe.name} recipe needs at least {PAPER_ANTENNAS} antennas,"
            f" and the survey has {antennas}: use --recipe=fast"
        )


def require_samples(recipe: Paper, count: int) -> None:
    """Refuse a training set that has no room for the positives."""
    if count < recipe.positives + 2:
        raise InputError(
            f"{count} samples are too few for {recipe.positives} positives and a"
            " negative: lower --positives"
        )


def negative_distance(
    recipe: Paper, labels: Labels, positives: np.ndarray, quiet: bool = False
) -> np.float32:
    """The recipe's on the labels' scale, or that of the farthest positive if it is more."""
    position, scale = labels
    farthest = np.linalg.norm(position[positives] - position[:, None], axis=-1).max()
    reach = farthest * 1.00001  # so that rounding never makes a positive a negative too
    distance = max(recipe.negative_distance / scale, reach)
    anchors = position[:: math.ceil(len(position) / _CHECKED_ANCHORS)]
    gaps = np.stack([np.linalg.norm(position - anchor, axis=1) for anchor in anchors])
    widest = np.quantile(gaps.max(axis=1), 0.1)
    if reach >= widest:
        raise InputError(
            f"some sample's {recipe.positives} positives reach across the survey, which"
            " leaves no negatives: lower --positives, or remove outlying positions"
        )
    if distance >= widest:
        raise InputError(
            f"the survey is {gaps.max() * scale:.3g} m across, so too few samples lie more"
            f" than {distance * scale:.3g} m apart to be negatives: try"
            f" --negative_distance={gaps.max() * scale / 12:.2g}"
        )
    if distance == reach and not quiet:
        _log.info("Negatives lie beyond %.3g m, the farthest positive's distance.", reach * scale)
    return np.float32(distance)

"""Positions in metres, from metres or degrees."""

import logging

import numpy as np

from csi_jax.formats.part import Positions
from csi_jax.survey import geo

_log = logging.getLogger(__name__)
_WIDEST_DEGREES = 0.05  # about 5 km; as metres it would be a survey of 5 cm


def in_metres(found: Positions, coordinates: str | None) -> tuple[np.ndarray, str | None]:
    """The positions, and their map projection if they were degrees."""
    values = found.values
    if found.degrees and coordinates != "metres":
        return geo.project(values)
    if coordinates in ("latlon", "lonlat"):
        swap = [1, 0, 2][: values.shape[1]]
        return geo.project(values[:, swap] if coordinates == "latlon" else values)
    if coordinates is None and _look_like_degrees(values):
        _log.warning("The positions look like degrees; if so, give --coordinates=latlon or lonlat.")
    return values, None


def _look_like_degrees(position: np.ndarray) -> bool:
    """Whether ten or more positions lie in a tiny patch that is far from zero, but on the globe."""
    flat = position[np.isfinite(position[:, :2]).all(axis=1), :2]
    tiny = len(flat) >= 10 and 0 < np.ptp(flat, axis=0).max() < _WIDEST_DEGREES
    return bool(tiny and 5 < abs(flat).max() <= 180)

"""Labels in another frame: turned, mirrored, shifted or in another unit."""

from typing import NamedTuple

import numpy as np

_UNITS = {"cm": 100.0, "mm": 1000.0, "feet": 1 / 0.3048, "km": 1e-3}  # in a metre
_ROUNDS, _SAME_UNIT = 8, 1.25
_ALIGNED_DEGREES = 12
FEWEST_POSITIONS = 8
GAIN, _FIT = 3.0, 0.3
LEAST_SHIFT = 0.03  # of the site's radius


class Frame(NamedTuple):
    """label ≈ scale × position @ rotation + a shift, with an orthogonal rotation [2, 2]."""

    scale: float
    rotation: np.ndarray
    residual: float  # the median, in the positions' unit
    offset: np.ndarray  # the median of label − position

    def __str__(self) -> str:
        """What the labels "seem to" do."""
        (a, b), (_, d) = self.rotation
        angle, is_mirrored = np.degrees(np.arctan2(b, a)), a * d < b * self.rotation[1, 0]
        quarter = round(angle / 90) % 4 if abs((angle + 45) % 90 - 45) < _ALIGNED_DEGREES else None
        if self.scale != 1:
            return f"be in {next(name for name in _UNITS if _UNITS[name] == self.scale)}"
        if is_mirrored:
            kinds = {0: "have y mirrored", 1: "have x and y swapped", 2: "have x mirrored"}
            return kinds.get(-1 if quarter is None else quarter, "be mirrored")
        if quarter == 0:
            return "be shifted by ({:.3g}, {:.3g}) m".format(*self.offset)
        return f"be turned by {angle:.0f}°"


def other_frame(position: np.ndarray, label: np.ndarray, site: float) -> Frame | None:
    """The frame of labels [n, 2], if it is plainly not that of their estimated positions [n, 2].

    It must cut the median error to a third, and to 0.3 of the labels' radius; and that error must
    be over 0.03 of the `site`'s radius.
    """
    if len(np.unique(label, axis=0)) < FEWEST_POSITIONS:
        return None
    if (off := np.median(np.linalg.norm(position - label, axis=1))) <= LEAST_SHIFT * site:
        return None
    frame = fit_frame(position, label)
    return frame if frame.residual < min(off / GAIN, _FIT * radius(label) / frame.scale) else None


def fit_frame(position: np.ndarray, label: np.ndarray) -> Frame:
    """The orthogonal Procrustes fit of positions [n, 2] to labels [n, 2], by least absolute errors.

    The scale is 1, unless the ratio of their spreads is that of a usual unit.
    """
    ratio = max(radius(label), 1e-30) / max(radius(position), 1e-30)
    scales = [s for s in _UNITS.values() if abs(np.log(ratio / s)) < np.log(_SAME_UNIT)]
    fits = [_fit(position, label, scale) for scale in (1.0, *scales)]
    return min(fits, key=lambda frame: frame.residual)


def radius(position: np.ndarray) -> float:
    """The median distance from the median."""
    return float(np.median(np.linalg.norm(position - np.median(position, axis=0), axis=1)))


def _fit(position: np.ndarray, label: np.ndarray, scale: float) -> Frame:
    weight, target = np.ones(len(label)), label / scale
    for _ in range(_ROUNDS):
        ours, theirs = (np.average(x, axis=0, weights=weight) for x in (position, target))
        left, _, right = np.linalg.svd((position - ours).T * weight @ (target - theirs))
        rotation = left @ right
        residual = np.linalg.norm((position - ours) @ rotation + theirs - target, axis=1)
        weight = 1 / (residual + 0.5 * np.median(residual) + 1e-30)
    return Frame(
        scale=scale,
        rotation=rotation,
        residual=float(np.median(residual)),
        offset=np.median(label - position, axis=0),
    )

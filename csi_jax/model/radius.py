"""The radius that nine errors in ten stay inside: its formula, and how that is fitted."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from csi_jax.neighbours import inverse_weights, weighted_mean

COVERAGE = 0.9
NEIGHBOURS = 16  # whose scatter is a sign of doubt
_SLOPES = np.array(list(itertools.product(np.linspace(0, 1.4, 8), np.linspace(0, 2, 9))))
_USUAL_SLOPES = np.array([0.8, 0.25])
FLOOR = 0.25  # of a sign's median
_FOLDS = 5
_TRUST = 20  # as how many new errors the old calibration counts


class Radius(NamedTuple):
    """radius90 = exp(offset + slopes . log(signs + floors) + widening . trouble).

    The signs are those of `doubt`. The troubles are how much of the antennas is missing, how much
    of the band, and whether gain and delay were doubted. As a sample comes close to being
    unfamiliar, its radius grows towards the `ceiling`, which is that of a guess.
    """

    offset: float
    slopes: tuple[float, ...]
    floors: tuple[float, ...]
    widening: tuple[float, ...] = (0.0, 0.0, 0.0)
    ceiling: float = 0.0

    def of(self, signs: ArrayLike, trouble: ArrayLike, suspicion: ArrayLike = 0.0) -> Array:
        """Radii [q] from signs [q, 2], troubles [q, 3] and `Familiarity.suspicion` [q]."""
        offset, slopes, floors, widening, ceiling = (
            jnp.asarray(part, jnp.float32) for part in self
        )
        log = (
            offset
            + (slopes * jnp.log(signs + floors)).sum(axis=1)
            + (widening * trouble).sum(axis=1)
        )
        return jnp.exp(log + suspicion * jnp.maximum(jnp.log(ceiling) - log, 0))

    def recalibrated(self, ratios: np.ndarray) -> "Radius":
        """Scaled to new errors, given as ratios to their radii.

        A few say little about their ninth decile, so they are pooled with errors that fit.
        """
        shares = (np.arange(_TRUST) + 0.5) / _TRUST
        fitting = np.sqrt(np.log1p(-shares) / np.log1p(-COVERAGE))  # of a round normal error
        scale = np.quantile(np.concatenate([ratios, fitting]), COVERAGE, method="hazen")
        if len(ratios) < _TRUST * 2:  # too few to vouch for a smaller radius
            scale = max(scale, 1)
        return self._replace(offset=self.offset + float(np.log(scale)))


def doubt(distance: Array, neighbours: Array, position: Array) -> Array:
    """Two signs [q, 2] of a large error: scattered neighbours, and no close match."""
    distance = distance[:, :NEIGHBOURS]
    gaps = jnp.linalg.norm(neighbours[:, :NEIGHBOURS] - position[:, None], axis=-1)
    spread = weighted_mean(gaps[..., None], inverse_weights(distance) ** 2)[:, 0]
    return jnp.stack([spread, distance.min(axis=1)], axis=-1)


def fit(signs: np.ndarray, error: np.ndarray, spot: np.ndarray) -> Radius:
    """A 90% radius from signs of doubt [n, 2] and errors [n] at numbered positions [n].

    The slopes come from quantile regression. The offset is conformal: each error is scored by a
    fit that left its position out, and repeats at one position count as one draw.
    """
    floors = FLOOR * np.median(signs, axis=0) + 1e-12
    x = np.log(signs + floors)
    y = np.log(error + 1e-3 * error.mean() + 1e-30)
    spots = spot.max() + 1
    middle = x.mean(axis=0)
    scores = y.copy()
    for fold in range(min(_FOLDS, spots) if spots > 1 else 0):
        out = spot % _FOLDS == fold
        scores[out] -= (x[out] - middle) @ _slopes(x[~out], y[~out], spots)
    rank = (spots + 1) * COVERAGE  # a position with repeats can be taken in part
    level = min(((math.ceil(rank) if spots == len(spot) else rank) - 0.5) / spots, 1)
    slopes = _slopes(x, y, spots)
    offset = np.quantile(scores, level, method="inverted_cdf") - middle @ slopes
    return Radius(float(offset), tuple(slopes.tolist()), tuple(floors.tolist()))


def _slopes(x: np.ndarray, y: np.ndarray, spots: int) -> np.ndarray:
    """The slopes with the least pinball loss, drawn towards usual ones where data are few."""
    residual = y - _SLOPES @ x.T
    residual -= np.quantile(residual, COVERAGE, axis=1, keepdims=True)
    loss = np.maximum(COVERAGE * residual, (COVERAGE - 1) * residual).mean(axis=1)
    return _SLOPES[(loss + ((_SLOPES - _USUAL_SLOPES) ** 2).sum(axis=1) / spots).argmin()]

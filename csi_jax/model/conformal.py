"""The 90% radius: quantile regression on two uncertainty features, with a conformal offset."""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from csi_jax.neighbours import inverse_weights, weighted_mean
from csi_jax.survey import splits

COVERAGE = 0.9
NEIGHBOURS = 16  # whose scatter is a feature
FLOOR = 0.25  # of a feature's median
_SLOPES = np.array(list(itertools.product(np.linspace(0, 1.4, 8), np.linspace(0, 2, 9))))
_PRIOR_SLOPES = np.array([0.8, 0.25])
_FOLDS = 5
_PRIOR_SAMPLES = 20  # as how many new errors an earlier calibration counts


class ConformalRadius(NamedTuple):
    """log r = offset + slopes · log(u + floors) + widening · impairments.

    u are the `uncertainty_features`. As a sample comes close to being out of distribution, log r
    moves to the log of the `ceiling`, which is the radius of a random guess.
    """

    offset: Any
    slopes: Any  # [2]
    floors: Any  # [2]
    widening: Any = np.zeros(7)
    ceiling: Any = 0.0
    largest: Any = np.inf  # the site's diagonal, which no radius exceeds
    common: Any = 0.0  # the radius of an error that nearby samples share; squares are added

    def radii(self, uncertainty: Any, impairments: Any, ood_share: Any = 0.0) -> Any:
        """From features [q, 2], `Neighbours.impairments` [q, 7] and `OodDetector.share` [q]."""
        xp = np if isinstance(uncertainty, np.ndarray) else jnp
        log = self.offset + (self.slopes * xp.log(uncertainty + self.floors)).sum(axis=1)
        log += (self.widening * impairments).sum(axis=1)
        log += ood_share * xp.maximum(xp.log(self.ceiling + 1e-37) - log, 0)
        return xp.minimum(xp.hypot(xp.exp(log), self.common), self.largest)

    def recalibrated(self, ratios: np.ndarray, may_shrink: bool = True) -> "ConformalRadius":
        """Scaled to new errors, given as ratios to their radii.

        A few say little about their ninth decile, so they are pooled with Rayleigh errors that fit.
        """
        shares = (np.arange(_PRIOR_SAMPLES) + 0.5) / _PRIOR_SAMPLES
        prior = np.sqrt(np.log1p(-shares) / np.log1p(-COVERAGE))
        scale = np.quantile(np.concatenate([ratios, prior]), COVERAGE, method="hazen")
        if not may_shrink or len(ratios) < _PRIOR_SAMPLES * 2:  # too few to justify it
            scale = max(scale, 1)
        return self._replace(offset=self.offset + float(np.log(scale)))


def diagonal(positions: np.ndarray) -> float:
    """Of the box round the positions [n, 2 or 3]."""
    return float(np.linalg.norm(np.ptp(positions, axis=0)))


def uncertainty_features(distance: Array, neighbours: Array, position: Array) -> Array:
    """u [q, 2]: the neighbours' scatter Σ ‖pᵢ − p‖ dᵢ⁻² / Σ dᵢ⁻², and the least distance.

    For their distances d [q, k], their positions [q, k, 2 or 3] and the estimates p [q, 2 or 3].
    """
    distance = distance[:, :NEIGHBOURS]
    gaps = jnp.linalg.norm(neighbours[:, :NEIGHBOURS] - position[:, None], axis=-1)
    scatter = weighted_mean(gaps[..., None], inverse_weights(distance) ** 2)[:, 0]
    return jnp.stack([scatter, distance.min(axis=1)], axis=-1)


def fit_radius(uncertainty: np.ndarray, error: np.ndarray, cluster: np.ndarray) -> ConformalRadius:
    """From the features [n, 2] and errors [n] of held-out samples, in m numbered clusters [n].

    A sample's score is log e − slopes · log(u + floors), under slopes fitted without its cluster.
    The offset is the scores' ⌈0.9 (m + 1)⌉ / m quantile: a cluster counts as one observation.
    """
    floors = FLOOR * np.median(uncertainty, axis=0) + 1e-12
    x, y = np.log(uncertainty + floors), np.log(error + 1e-3 * error.mean() + 1e-30)
    count, middle, scores = cluster.max() + 1, x.mean(axis=0), y.copy()
    for train, test in splits.folds(cluster, _FOLDS if count > 1 else 0):
        scores[test] -= (x[test] - middle) @ _quantile_regression(x[train], y[train], count)
    rank = (count + 1) * COVERAGE  # a cluster of several samples can be taken in part
    level = min(((math.ceil(rank) if count == len(cluster) else rank) - 0.5) / count, 1)
    slopes = _quantile_regression(x, y, count)
    offset = np.quantile(scores, level, method="inverted_cdf") - middle @ slopes
    return ConformalRadius(float(offset), slopes, floors)


def _quantile_regression(x: np.ndarray, y: np.ndarray, clusters: int) -> np.ndarray:
    """The slopes on a grid with the least mean pinball loss + ‖slopes − prior‖² / clusters."""
    residual = y - _SLOPES @ x.T
    residual -= np.quantile(residual, COVERAGE, axis=1, keepdims=True)
    loss = np.maximum(COVERAGE * residual, (COVERAGE - 1) * residual).mean(axis=1)
    return _SLOPES[(loss + ((_SLOPES - _PRIOR_SLOPES) ** 2).sum(axis=1) / clusters).argmin()]

"""Whether a sample is like the survey: the formula, and how that is fitted."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

FALSE_ALARMS = 0.02
SIGNS = ("embedding", "channel", "span", "balance", "roughness", "gain")
_FLOOR = 0.01  # a closer match than this says nothing more
_LEAST_SPREAD = 0.1  # so that a sign that never varied in the survey is no hair trigger
_LEAST_LIMIT = 2.0
_TRUST = 5  # as how many new samples the old calibration counts
_CAUTION = 0.5  # standard errors by which the rate of false alarms is aimed lower
_SUSPECT = 0.06  # of the held-out samples
# With fewer held-out samples than this, the centres and scales fit them better than any others.
_ENOUGH, _FEW_WIDEN = 100, 0.25
_TAIL = 0.2  # of the held-out samples show how the strangest thin out
_NINTH_DECILE = 1.2816  # of a normal distribution, in standard deviations


class Familiarity(NamedTuple):
    """A sample is familiar if its `strangeness` is at most limit + leeway . damage."""

    centres: tuple[float, ...]
    scales: tuple[float, ...]  # 0 for a sign that does not count
    limit: float
    leeway: tuple[float, ...] = (0.0, 0.0)
    onset: float | None = None  # the strangeness at which suspicion begins; None for never

    def strangeness(self, signs: Array | np.ndarray) -> Array:
        """How far the signs lie above their usual values, in standard deviations."""
        above = (jnp.asarray(signs, jnp.float32) - jnp.float32(self.centres)) * jnp.float32(
            self.scales
        )
        return jnp.linalg.norm(jnp.maximum(above, 0), axis=1)

    def holds(self, signs: Array | np.ndarray, damage: Array | np.ndarray) -> Array:
        """Which samples [q] are familiar."""
        return self.strangeness(signs) <= self.limit + (jnp.float32(self.leeway) * damage).sum(
            axis=1
        )

    def suspicion(self, signs: Array | np.ndarray, damage: Array | np.ndarray) -> Array:
        """From 0 for an ordinary sample to 1 for an unfamiliar one, [q]."""
        if self.onset is None:
            return jnp.zeros(signs.shape[0])
        beyond = self.strangeness(signs) - (jnp.float32(self.leeway) * damage).sum(axis=1)
        return jnp.clip((beyond - self.onset) / (self.limit - self.onset), 0, 1)

    def recalibrated(self, signs: np.ndarray) -> "Familiarity":
        """With an adapted model's signs as the usual ones, where those are higher."""
        rise = np.maximum(np.median(signs, axis=0) - self.centres, 0)
        centres = self.centres + rise * len(signs) / (len(signs) + _TRUST)
        return self._replace(centres=tuple(centres.tolist()))


def signs(
    *,
    distance: Array,
    mismatch: Array,
    unexplained: Array,
    imbalance: Array,
    roughness: Array,
    gain_gap: Array,
) -> Array:
    """The `SIGNS` in columns, each on a scale where it is roughly normal.

    They are the distance to the nearest embedding; how unlike the best of its neighbours the
    sample's covariance is, how much of it they leave unexplained together, and how unlike theirs
    its antennas' powers are; how much it is like noise along the band; and how far its gain is off.
    """

    def log_odds(share: Array) -> Array:
        share = jnp.clip(share, 0, 1)
        return jnp.log((share + _FLOOR) / (1 - share + _FLOOR))

    columns = (
        jnp.log(distance + 1e-6),
        log_odds(mismatch),
        log_odds(unexplained),
        jnp.log(imbalance + _FLOOR),
    )
    return jnp.stack([*columns, roughness, gain_gap], axis=1)


def fit(held: np.ndarray, counted: tuple[str, ...]) -> Familiarity:
    """From the signs of samples that the model has not seen.

    A few hundred samples say little about their strangest 2%, so an exponential is fitted to their
    strangest fifth, and may raise the limit.
    """
    centres, upper = np.quantile(held, [0.5, 0.9], axis=0)
    scales = np.isin(SIGNS, counted) / np.maximum((upper - centres) / _NINTH_DECILE, _LEAST_SPREAD)
    strangeness = np.linalg.norm(np.maximum((held - centres) * scales, 0), axis=1)
    rate = max(FALSE_ALARMS - _CAUTION * (FALSE_ALARMS / len(held)) ** 0.5, FALSE_ALARMS / 2)
    start, observed = np.quantile(strangeness, [1 - _TAIL, 1 - FALSE_ALARMS])
    fall_off = np.maximum(strangeness - start, 0).mean() / _TAIL
    limit = max(start + fall_off * np.log(_TAIL / rate), observed, _LEAST_LIMIT)
    limit *= 1 + _FEW_WIDEN * max(_ENOUGH / len(held) - 1, 0)
    onset = np.clip(np.quantile(strangeness, 1 - _SUSPECT), 0.5 * limit, 0.8 * limit)
    return Familiarity(
        centres=tuple(centres.tolist()),
        scales=tuple(scales.tolist()),
        limit=float(limit),
        onset=float(onset),
    )

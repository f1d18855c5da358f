"""Running the filter: over a survey's tracks, or live on one sample at a time."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array, lax
from numpy.typing import ArrayLike

from csi_jax.errors import InputError
from csi_jax.model.estimate import Estimate
from csi_jax.model.locator import Locator
from csi_jax.model.model import Located, Model
from csi_jax.runtime.batching import concatenate, in_32_bits, in_batches, take
from csi_jax.runtime.compiler import jit
from csi_jax.survey import splits
from csi_jax.survey.survey import Survey, as_time, order_of
from csi_jax.survey.tracks import require_fine
from csi_jax.tracking import filtering, posterior
from csi_jax.tracking.filtering import FilterState
from csi_jax.tracking.measurement import Measurement, SiteScales, measurement
from csi_jax.tracking.posterior import Posterior

SPEEDS = np.geomspace(1e-4, 10, 14, dtype=np.float32)  # survey radii in a second
_STEPS = 128  # in one call to the device
NEEDED = ("position", "radius", "familiar", "embedding", "neighbours", "distance")
_SPACING_POINTS = 2048
_LEAST_SPACING = 0.6  # of the error of pseudo-labels, which lie closer together than they are right
_BACKWARDS = np.s_[::-1]


class Tracked(NamedTuple):
    """Two estimates of every sample, in the survey's order."""

    tracked: Estimate
    single: Estimate


@in_32_bits()
def track(locator: Locator, survey: Survey, smooth: bool, speed: float | None) -> Tracked:
    """Follow each device. A sample without a time is located alone."""
    (site, speeds), order = scales(locator.model, speed), order_of(survey)
    if len(survey) and len(order.rows) == 0:
        raise InputError("tracking needs each sample's time: add an array or column `time`")
    if survey.time is not None:
        require_fine(survey.time, "tracking")
    located = concatenate(locator.run_chunks(survey, kept=NEEDED))
    position, radius = located.position.copy(), located.radius.copy()
    if len(order.rows):
        measure, dt = functools.partial(jit(measurements), site), order.seconds.astype(np.float32)
        measured = in_batches(measure, take(located, order.rows), _STEPS)
        past, future = _filter(speeds, measured, dt)[1], None
        if smooth:
            backwards = _filter(speeds, take(measured, _BACKWARDS), np.roll(dt, -1)[::-1])
            future = take(backwards[0], _BACKWARDS)
        found = in_batches(jit(_estimates), (past, future, measured), _STEPS)
        position[order.rows], radius[order.rows] = (part * site.radius for part in found)
    single = locator.as_estimate(located.position, located.radius, located.familiar)
    return Tracked(as_estimate(locator, position, radius, located.familiar), single)


class Tracker:
    """Follows one device as its samples come, in constant memory. Get one from `tracker`."""

    def __init__(self, locator: Locator, speed: float | None) -> None:
        self._locator = locator
        self._site, self._speeds = scales(locator.model, speed)
        self._state: FilterState | None = None
        self._time = -math.inf

    @in_32_bits()
    def update(self, csi: ArrayLike, time: float) -> Estimate:
        """The estimate, of one row, for a sample [antennas, subcarriers] at a time in seconds.

        It is what `Positioner.track` gives for that sample. Times must not go back. A sample whose
        time is NaN is located alone.
        """
        locator, site, times = self._locator, self._site, as_time(time)
        survey = locator.as_survey(csi)
        if len(survey) != 1 or len(times) != 1:
            raise InputError("a tracker takes one sample and one time; `track` takes many")
        now = float(times[0])
        if now < self._time:
            raise InputError(
                f"the time went back from {self._time!r} to {now!r}: give each device its own"
                " tracker, and its samples in order"
            )
        sample = next(locator.chunks(survey, quiet=self._state is not None))
        located = locator.run(sample).only(NEEDED)
        position, radius = located.position, located.radius
        if not math.isnan(now):
            if self._state is None:
                first = take(jit(measurements)(site, located), 0)
                self._state = jit(filtering.initial_state)(first, self._speeds)
            dt, self._time = np.float32(now - self._time), now
            self._state, found = jit(live_step)(site, self._speeds, self._state, located, dt)
            position, radius = (np.asarray(part)[None] * site.radius for part in found)
        return as_estimate(locator, position, radius, located.familiar)


def filter_steps(
    speeds: Array, state: FilterState, steps: tuple[Measurement, Array]
) -> tuple[FilterState, tuple[Posterior, Posterior]]:
    """`filtering.step` over some measurements and their time steps."""
    return lax.scan(lambda now, given: filtering.step(speeds, now, *given), state, steps)


def scales(model: Model, speed: float | None) -> tuple[SiteScales, np.ndarray]:
    """The site's lengths, and the speeds in units of its radius."""
    if speed is not None and not (isinstance(speed, numbers.Real) and 0 < speed < math.inf):
        raise InputError(f"the speed must be above 0, in the positions' unit a second, not {speed}")
    points = np.unique(model.index.positions, axis=0).astype(np.float64)
    radius = np.float32(np.sqrt(points.var(axis=0).sum()) or 1)
    some = points[splits.thinned(np.arange(len(points)), _SPACING_POINTS)]
    spacing = np.median(scipy.spatial.KDTree(points).query(some, k=[min(3, len(points))])[0])
    error = np.float32(model.pseudo_labelled.error if model.pseudo_labelled else 0)
    spacing = np.float32(max(spacing, _LEAST_SPACING * error))
    site = SiteScales(
        radius, spacing, error, has_neighbours=np.bool_(model.readout.form != "direct")
    )
    return site, SPEEDS if speed is None else np.float32([speed / radius])


def as_estimate(
    locator: Locator, position: np.ndarray, radius: np.ndarray, familiar: np.ndarray
) -> Estimate:
    """An error that nearby samples share does not average out."""
    own = locator.model.radius
    radius = np.maximum(radius, np.nan if own is None else own.common)
    return locator.as_estimate(position, np.where(np.isfinite(radius), radius, np.nan), familiar)


def _filter(
    speeds: np.ndarray, measured: Measurement, dt: np.ndarray
) -> tuple[Posterior, Posterior]:
    """The distribution before and after each measurement."""
    state = jit(filtering.initial_state)(take(measured, 0), speeds)

    def advance(steps: tuple[Measurement, np.ndarray]) -> tuple[Posterior, Posterior]:
        nonlocal state
        state, distributions = jit(filter_steps)(speeds, state, steps)
        return distributions

    return in_batches(advance, (measured, dt), _STEPS)


def measurements(site: SiteScales, located: Located) -> Measurement:
    """Of each row."""
    return jax.vmap(measurement, (None, 0))(site, located)


@jax.vmap
def _estimates(given: tuple[Posterior, Posterior | None, Measurement]) -> tuple[Array, Array]:
    past, future, measured = given
    return posterior.estimate(past if future is None else posterior.smooth(past, future), measured)


def live_step(
    site: SiteScales, speeds: Array, state: FilterState, located: Located, dt: Array
) -> tuple[FilterState, Any]:
    """The next state, and the position and radius, for one row."""
    measured = measurement(site, take(located, 0))
    state, (_, updated) = filtering.step(speeds, state, measured, dt)
    return state, posterior.estimate(updated, measured)

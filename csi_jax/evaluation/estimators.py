"""A rival with scikit-learn's `fit` and `predict`. scikit-learn itself is not needed."""

import contextlib
import copy
import math
import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.survey import stream
from csi_jax.survey.survey import Survey, labelled_rows, positions_of

_MOST_AMPLITUDES = 4096  # of a sample; beyond that, neighbouring subcarriers are averaged
_FLOOR = 1e-3  # of a typical sample's root mean square


class Estimator(NamedTuple):
    """A user's object, and any function from complex CSI [n, antennas, subcarriers] to its X."""

    estimator: Any
    features: Callable[[np.ndarray], Any] | None = None
    dimensions: int = 2

    def check(self, train: Survey) -> None:
        """Refuse features that fail, and parameters that scikit-learn would."""
        csi = stream.probe(train, 8)
        self.inputs(csi, stream.unit(csi))
        for part in (self.estimator, *_parameters(self.estimator).values()):
            if hasattr(part, "_parameter_constraints") and not isinstance(part, type):
                with _naming("its parameters are wrong"):
                    part._validate_params()  # noqa: SLF001  (there is no public way)

    def fit(self, train: Survey, seed: int) -> "FittedEstimator":
        """A copy, on positions from their mean; or a copy for each coordinate, if it takes one."""
        unit, position = stream.unit(stream.probe(train)), positions_of(train, self.dimensions)
        x, usable = self.inputs_of(train, unit)
        rows = labelled_rows(position, usable, type(self.estimator).__name__)
        x, origin = x[np.isin(np.flatnonzero(usable), rows)], position[rows].mean(axis=0)

        def fitted(y: np.ndarray) -> Any:
            own = _unfitted(self.estimator, seed)
            own.fit(x, y)
            return own

        with _naming("its fit fails"):
            try:
                parts = [fitted(position[rows] - origin)]
            except ValueError:
                parts = [fitted(column) for column in (position[rows] - origin).T]
        return FittedEstimator(self, parts, unit=unit, origin=origin)

    def inputs_of(self, survey: Survey, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """X of the usable samples, and a mask of those."""
        parts, usable = [], np.zeros(len(survey), bool)
        for chunk in stream.chunks(survey, "reading"):
            usable[chunk.rows] = chunk.usable
            if chunk.usable.any():
                parts.append(self.inputs(chunk.csi[chunk.usable], unit))
        return np.concatenate(parts or [np.zeros(0)]), usable

    def inputs(self, csi: np.ndarray, unit: float) -> np.ndarray:
        """X of some samples."""
        if self.features is None:
            return decibels(csi / np.float32(unit))
        with _naming("its features fail"):
            x = np.array(self.features(csi))
        if x.shape[:1] != csi.shape[:1]:
            raise InputError(f"its features must have a row for each of {len(csi)}, not {x.shape}")
        return x


class FittedEstimator(NamedTuple):
    """One fitted object, or one for each coordinate."""

    given: Estimator
    parts: list[Any]
    unit: float
    origin: np.ndarray

    def locate(self, test: Survey) -> np.ndarray:
        """Positions [n, dimensions], NaN where a sample is unusable."""
        x, usable = self.given.inputs_of(test, self.unit)
        position = np.full((len(test), len(self.origin)), np.nan)
        if usable.any():
            with _naming("its predict fails"):
                found = np.column_stack([part.predict(x) for part in self.parts]).astype(float)
            if found.shape != position[usable].shape or not np.isfinite(found).all():
                raise InputError(f"its predict must give finite {position[usable].shape} positions")
            position[usable] = self.origin + found
        return position

    def size(self) -> float:
        """The bytes that it would be stored in; NaN if it cannot be. They are never read back."""
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            return len(pickle.dumps(self.parts))
        return math.nan


def as_estimator(method: Any) -> Estimator | None:
    """From an object, or a pair of features and an object; None for anything else."""
    is_pair = isinstance(method, tuple) and len(method) == 2 and callable(method[0])
    features, estimator = method if is_pair else (None, method)
    if not all(callable(getattr(estimator, name, None)) for name in ("fit", "predict")):
        return None
    if isinstance(estimator, type):
        raise InputError(f"give an estimator, not its class: {estimator.__name__}()")
    return Estimator(estimator, features)


def decibels(csi: np.ndarray) -> np.ndarray:
    """20 log₁₀(|H| + 0.001) of every value, then of each antenna's root mean square, [n, d]."""
    count, antennas, tones = csi.shape
    strength = abs(csi) ** 2
    starts = np.arange(0, tones, math.ceil(antennas * tones / _MOST_AMPLITUDES))
    band = np.add.reduceat(strength, starts, axis=2) / np.diff(starts, append=tones)
    both = np.hstack([band.reshape(count, -1), strength.mean(axis=2)], dtype=np.float32)
    return 20 * np.log10(np.sqrt(both) + _FLOOR)


def _parameters(estimator: Any) -> dict[str, Any]:
    return estimator.get_params() if hasattr(estimator, "get_params") else {}


def _unfitted(estimator: Any, seed: int) -> Any:
    """A copy, with the seed as any `random_state` that was left open."""
    own = getattr(estimator, "__sklearn_clone__", lambda: copy.deepcopy(estimator))()
    open_seeds = {
        name: seed
        for name, value in _parameters(own).items()
        if name.rpartition("__")[2] == "random_state" and value is None
    }
    if open_seeds:
        own.set_params(**open_seeds)
    return own


@contextlib.contextmanager
def _naming(what: str) -> Iterator[None]:
    """The user's own traceback stays attached, as the cause."""
    try:
        yield
    except Exception as error:
        gist = f"{type(error).__name__}: {error}".strip().partition("\n")[0]
        raise InputError(f"{what} ({gist})") from error

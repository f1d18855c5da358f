"""An array in a file, read a few samples at a time."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator

import numpy as np

from csi_jax.errors import InputError
from csi_jax.survey import limits

WINDOW_BYTES = 1 << 25
ROUNDING = 1e-3
_EXCERPT_BYTES = 1 << 22
_SPREAD_ROWS = 32  # each may cost a seek, or a compressed chunk


@dataclasses.dataclass(frozen=True)
class Stored:
    """`take(rows, axis)` reads rising row numbers along an axis. `refusal` says why it may not."""

    shape: tuple[int, ...]
    dtype: np.dtype
    take: Callable[[np.ndarray, int], np.ndarray]
    refusal: str = ""

    def read(self) -> np.ndarray:
        """All of it."""
        limits.require(self.size * self.dtype.itemsize, limits.WHOLE_BYTES, "bytes in one piece")
        if self.size == 0:
            return np.empty(self.shape, self.dtype)
        return self.take(np.arange(math.prod(self.shape[:1])), 0)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return self.refusal or f"{self.dtype.name} {self.shape}"


Contents = dict[str, Stored]


def plain(name: str) -> str:
    """A key's last part in lower case, without separators."""
    return re.sub(r"[\W_]", "", name.rpartition("/")[2].lower())


def loaded_whole(load: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    """An array that can only be loaded whole."""
    return Stored(shape, dtype, lambda rows, axis: load().take(rows, axis))


def held(array: np.ndarray) -> Stored:
    """An array that is in memory."""
    return Stored(array.shape, array.dtype, array.take)


def refused(why: str) -> Stored:
    """An entry that is listed, but is an error to use."""

    def take(rows: np.ndarray, axis: int) -> np.ndarray:
        raise InputError(why)

    return Stored((), np.dtype(object), take, why)


def excerpt(array: Stored, is_spread: bool = False) -> np.ndarray:
    """All of a small array; else rows of its longest axis, from the middle or from all over."""
    axis = int(np.argmax(array.shape))
    length = array.shape[axis]
    count = min(max(_EXCERPT_BYTES * length // (8 * array.size), 1), length)
    if 8 * count * array.size > WINDOW_BYTES * length:
        return np.zeros((0,) * len(array.shape), array.dtype)  # a shape that the limits will refuse
    if is_spread and count < length:
        count = min(count, _SPREAD_ROWS)
        return array.take(np.arange(count) * length // count, axis)
    return array.take(np.arange(count) + (length - count) // 2, axis)


def has_negatives(array: Stored, tolerance: float = 0) -> bool:
    """Whether excerpts of a real array have any beyond this fraction of their maximum."""
    values = np.append(excerpt(array, is_spread=True), excerpt(array))
    return bool((values < -tolerance * float(values[np.isfinite(values)].max(initial=0))).any())


def windows(rows: np.ndarray, span: int, gap: int) -> Iterator[np.ndarray]:
    """Rising rows in runs that cover at most `span` rows and jump by at most `gap`."""
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > gap) + 1):
        yield from np.split(run, np.flatnonzero(np.diff((run - run[0]) // span)) + 1)


def as_complex(values: np.ndarray) -> np.ndarray:
    """Records with a real and an imaginary field as complex numbers; anything else as it is."""
    names = {name.lower(): name for name in values.dtype.names or ()}
    for real, imag in (("real", "imag"), ("re", "im"), ("r", "i")):
        if names.keys() == {real, imag}:
            return from_parts(values[names[real]], values[names[imag]])
    return values


def from_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """complex64 from its two parts."""
    result = np.empty(real.shape, np.complex64)
    result.real, result.imag = real, imag
    return result


def of_parts(real: Stored, imag: Stored) -> Stored:
    """`from_parts`, of arrays in a file."""

    def take(rows: np.ndarray, axis: int) -> np.ndarray:
        return from_parts(real.take(rows, axis), imag.take(rows, axis))

    return Stored(real.shape, np.dtype(np.complex64), take)


def plain_dtype(dtype: np.dtype) -> np.dtype:
    """The type that `as_complex` gives."""
    return as_complex(np.empty(0, dtype)).dtype

"""Which axis of a stored array is which, and the array as [samples, antennas, subcarriers]."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats.containers import stored
from csi_jax.survey.lazy import LazyCsi

SAMPLE, ANTENNA, SUBCARRIER, COMPLEX, REPEAT = (
    "sample",
    "antenna",
    "subcarrier",
    "complex",
    "repeat",
)
Axes = tuple[str, ...]
_SPELLINGS = {
    **dict.fromkeys(("sample", "samples", "n"), SAMPLE),
    **dict.fromkeys(("antenna", "antennas", "a"), ANTENNA),
    **dict.fromkeys(("subcarrier", "subcarriers", "k"), SUBCARRIER),
    **dict.fromkeys(("complex", "c"), COMPLEX),
    **dict.fromkeys(("repeat", "repeats", "r"), REPEAT),
}


def parse(text: str, array: stored.Stored) -> Axes:
    """The axes named by `--axes`, checked against the array."""
    words = text.lower().replace(",", " ").split()
    axes = tuple(_SPELLINGS.get(word, word) for word in words)
    if not set(axes) <= set(_SPELLINGS.values()):
        names = ", ".join(dict.fromkeys(_SPELLINGS.values()))
        raise InputError(f"--axes={text} is not a comma-separated list of {names}")
    if len(axes) != len(array.shape):
        raise InputError(f"--axes={text} names {len(axes)} axes, but the CSI is {array}")
    if any(axes.count(axis) > 1 for axis in (SAMPLE, SUBCARRIER, COMPLEX)):
        raise InputError(f"--axes={text}: only antenna and repeat may come twice")
    if COMPLEX in axes and (array.dtype.kind == "c" or array.shape[axes.index(COMPLEX)] != 2):
        raise InputError(f"--axes={text}: complex must be a real axis of length 2 in {array}")
    return axes


def shape_of(shape: tuple[int, ...], axes: Axes) -> tuple[int, ...]:
    """[samples, antennas, subcarriers] under a reading."""
    return tuple(
        math.prod(size for size, axis in zip(shape, axes, strict=True) if axis == wanted)
        for wanted in (SAMPLE, ANTENNA, SUBCARRIER)
    )


def readings(
    array: stored.Stored,
    samples: Collection[int],
    model: tuple[int, int] | None,
    matlab: bool = False,
) -> list[Axes]:
    """The readings that remain possible, the most usual first. One means that it is settled.

    `samples` holds the counts that the positions allow, if there are any.
    """
    shape = array.shape
    options = list(_options(array, matlab))
    counted = [o for o in options if shape_of(shape, o[0])[0] in samples]
    fitting = [o for o in counted or options if shape_of(shape, o[0])[1:] == model]
    if fitting:
        options = [o for o in fitting if o[1]] or fitting
    else:
        options = counted or [o for o in options if o[0][0] == SAMPLE]
        usual = [o for o in options if o[1]]
        # An end that is as long as the positions could be the samples, however unusual the rest.
        ends = {axes[0] == SAMPLE for axes, _ in usual}
        rivals = [o for o in counted if (o[0][0] == SAMPLE) not in ends and _like(o[0], usual)]
        options = usual + rivals[:1] if usual else options
    # Axes of length 1 can be named in several ways that all give the same array.
    distinct = {
        tuple(axis for axis, size in zip(axes, shape, strict=True) if size > 1): axes
        for axes, _ in reversed(options)
    }
    return [axes for axes, _ in options if axes in distinct.values()]


def _like(axes: Axes, usual: list[tuple[Axes, bool]]) -> bool:
    """Whether a reading has samples, and agrees with a usual one about what the numbers are."""
    return SAMPLE in axes and any((COMPLEX in axes) == (COMPLEX in other) for other, _ in usual)


def can_be(array: stored.Stored, model: tuple[int, int]) -> bool:
    """Whether some reading has a model's antennas and subcarriers."""
    options = _options(array, False) if len(array.shape) > 1 else ()
    return any(shape_of(array.shape, axes)[1:] == model for axes, _ in options)


def _options(array: stored.Stored, matlab: bool) -> Iterator[tuple[Axes, bool]]:
    """Every reading, and whether it is usual enough to take without being told."""
    shape, real = array.shape, array.dtype.kind != "c"
    pairs = [at for at, size in enumerate(shape) if real and size == 2 and len(shape) > 2]
    signed = bool(pairs) and _has_negatives(array)
    for at in reversed(pairs):
        trailing = at == len(shape) - 1
        for axes, usual in _orders(shape[:at] + shape[at + 1 :], matlab):
            if trailing or signed:
                yield (*axes[:at], COMPLEX, *axes[at:]), usual and trailing
    surely_pairs = len(shape) - 1 in pairs and len(shape) > 3
    for axes, usual in _orders(shape, matlab):
        yield axes, usual and not signed and not surely_pairs


def _orders(shape: tuple[int, ...], matlab: bool) -> Iterator[tuple[Axes, bool]]:
    for first in (True, False):
        rest = shape[1:] if first else shape[:-1]
        antennas = (ANTENNA,) * (len(rest) - 1)
        inner: list[tuple[Axes, bool]]
        if len(rest) == 1:  # MATLAB drops a trailing axis of length 1
            inner = [((ANTENNA,), matlab and first), ((SUBCARRIER,), False)]
        else:
            plain = len(rest) == 2 and (first or rest[1] == 1)
            longest_last = rest[-1] >= max(rest)
            inner = [((*antennas, SUBCARRIER), plain or longest_last)]
            inner += [((SUBCARRIER, *antennas), False)]
            inner += [((*antennas[1:], SUBCARRIER, REPEAT), False)] * (len(rest) > 2)
        for axes, usual in inner:
            yield (SAMPLE, *axes) if first else (*axes, SAMPLE), usual
    if len(shape) == 2:
        yield (ANTENNA, SUBCARRIER), False


def _has_negatives(array: stored.Stored) -> bool:
    """Whether a real array cannot be amplitudes, judged from a slice along its longest axis."""
    axis = int(np.argmax(array.shape))
    count = min(array.shape[axis], 16, stored.WINDOW_BYTES * array.shape[axis] // (8 * array.size))
    rows = np.linspace(0, array.shape[axis] - 1, count).astype(int)
    return count > 0 and bool((array.take(rows, axis) < 0).any())


def arrange(array: stored.Stored, axes: Axes) -> LazyCsi:
    """The array as CSI. Antenna axes are flattened in their order; the first repeat is taken."""
    shape = shape_of(array.shape, axes)
    kinds = (COMPLEX, REPEAT, SAMPLE, ANTENNA, SUBCARRIER)
    order = sorted(range(len(axes)), key=lambda at: kinds.index(axes[at]))

    def read(rows: np.ndarray) -> np.ndarray:
        values = array.take(rows, axes.index(SAMPLE)) if SAMPLE in axes else array.read()
        values = values.transpose(order)
        if COMPLEX in axes:
            values = stored.from_parts(*values)
        return values[(0,) * axes.count(REPEAT)].reshape(len(rows), *shape[1:])

    return LazyCsi(shape, read)

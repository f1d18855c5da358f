"""Which axis of a stored array is which, and the array as [samples, antennas, subcarriers]."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats.containers import stored
from csi_jax.survey.lazy import LazyCsi

SAMPLE = "sample"
ANTENNA = "antenna"
SUBCARRIER = "subcarrier"
COMPLEX = "complex"
REPEAT = "repeat"
Axes = tuple[str, ...]
_SHORT = {"n": SAMPLE, "a": ANTENNA, "k": SUBCARRIER, "c": COMPLEX, "r": REPEAT}
_SPELLINGS = _SHORT | {f"{axis}s": axis for axis in _SHORT.values()}


class _Option(NamedTuple):
    axes: Axes
    usual: bool  # common enough to assume without --axes


def words(text: str) -> Axes:
    """Those of `--axes`, as we spell them."""
    return tuple(_SPELLINGS.get(word, word) for word in text.lower().replace(",", " ").split())


def parse(text: str, array: stored.Stored) -> Axes:
    """The axes named by `--axes`, checked against the array."""
    axes = words(text)
    if not set(axes) <= set(_SHORT.values()):
        names = ", ".join(_SHORT.values())
        raise InputError(f"--axes={text} is not a comma-separated list of {names}")
    if len(axes) != len(array.shape):
        raise InputError(f"--axes={text} names {len(axes)} axes, but the CSI is {array}")
    if any(axes.count(axis) > 1 for axis in (SAMPLE, SUBCARRIER, COMPLEX)):
        raise InputError(f"--axes={text}: only antenna and repeat may come twice")
    if COMPLEX in axes and (array.dtype.kind == "c" or array.shape[axes.index(COMPLEX)] != 2):
        raise InputError(f"--axes={text}: complex must be a real axis of length 2 in {array}")
    return axes


def shape_of(shape: tuple[int, ...], axes: Axes) -> tuple[int, ...]:
    """[samples, antennas, subcarriers] under this axis order."""
    return tuple(
        math.prod(size for size, axis in zip(shape, axes, strict=True) if axis == wanted)
        for wanted in (SAMPLE, ANTENNA, SUBCARRIER)
    )


def candidates(
    array: stored.Stored,
    samples: Collection[int],
    model: tuple[int, int] | None,
    matlab: bool = False,
) -> list[Axes]:
    """The axis orders that remain possible, the most usual first. One means that it is settled.

    `samples` holds the counts that the positions allow, if there are any.
    """
    shape = array.shape
    options = list(_options(array, matlab))
    counted = [option for option in options if shape_of(shape, option.axes)[0] in samples]
    fitting = [option for option in counted or options if shape_of(shape, option.axes)[1:] == model]
    if fitting:
        options = [option for option in fitting if option.usual] or fitting
    else:
        options = counted or [option for option in options if option.axes[0] == SAMPLE]
        usual = [option for option in options if option.usual]
        if usual:
            options = usual + [option for option in counted if _competes(option.axes, usual)][:1]
    # Axes of length 1 can be named in several ways that all give the same array.
    distinct = {
        tuple(axis for axis, size in zip(axes, shape, strict=True) if size > 1): axes
        for axes, _ in reversed(options)
    }
    return [axes for axes, _ in options if axes in distinct.values()]


def _competes(axes: Axes, usual: list[_Option]) -> bool:
    """Whether an order takes the same numbers as a usual one, with the samples at the other end.

    An end that is as long as the positions could be the samples, however unusual the rest.
    """
    other_end = all((axes[0] == SAMPLE) != (option.axes[0] == SAMPLE) for option in usual)
    same_numbers = any((COMPLEX in axes) == (COMPLEX in option.axes) for option in usual)
    return SAMPLE in axes and other_end and same_numbers


def can_be(array: stored.Stored, model: tuple[int, int]) -> bool:
    """Whether some axis order has a model's antennas and subcarriers."""
    options = _options(array, False) if len(array.shape) > 1 else ()
    return any(shape_of(array.shape, axes)[1:] == model for axes, _ in options)


def _options(array: stored.Stored, matlab: bool) -> Iterator[_Option]:
    """Every axis order: first those with a (real, imaginary) axis, then those without."""
    shape, real = array.shape, array.dtype.kind != "c"
    pairs = [at for at, size in enumerate(shape) if real and size == 2 and len(shape) > 2]
    # Two antennas' amplitudes are not I and Q merely because rounding made one negative.
    signed = bool(pairs) and stored.has_negatives(array, 0 if shape[-1] == 2 else stored.ROUNDING)
    for at in reversed(pairs):
        trailing = at == len(shape) - 1
        for axes, usual in _orders(shape[:at] + shape[at + 1 :], matlab):
            if trailing or signed:
                yield _Option((*axes[:at], COMPLEX, *axes[at:]), usual and trailing)
    surely_pairs = len(shape) - 1 in pairs and len(shape) > 3
    for axes, usual in _orders(shape, matlab):
        yield _Option(axes, usual and not signed and not surely_pairs)


def _orders(shape: tuple[int, ...], matlab: bool) -> Iterator[_Option]:
    """The orders of plain values, with the samples first and then with them last."""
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
            if len(rest) > 2:
                inner += [((*antennas[1:], SUBCARRIER, REPEAT), False)]
        for axes, usual in inner:
            yield _Option((SAMPLE, *axes) if first else (*axes, SAMPLE), usual)
    if len(shape) == 2:
        yield _Option((ANTENNA, SUBCARRIER), usual=False)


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

"""Inferring the order of an array's axes from the flag, the positions, a model and the values."""

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import axes, channel_statistics
from csi_jax.formats.axes import ANTENNA, COMPLEX, SAMPLE, SUBCARRIER, Axes
from csi_jax.formats.containers.stored import Stored
from csi_jax.formats.part import Hints
from csi_jax.formats.values import ValueFormat
from csi_jax.survey.provenance import Edition

_STANDARD = (SAMPLE, ANTENNA, SUBCARRIER)


def unflattened(key: str, encoded: ValueFormat, hints: Hints) -> ValueFormat:
    """Rows that hold all of a sample, cut into the shape that --shape or a model gives."""
    array, (antennas, subcarriers) = encoded.array, hints.packet_shape or hints.shape or (1, 0)
    parts = 2 if encoded.is_interleaved else 1
    words = axes.words(hints.axes or "")
    along = [at for at, size in enumerate(array.shape) if size == antennas * subcarriers * parts]
    along = [at for at in along if not words or (at == 0) != (words[0] == SAMPLE)]
    if len(array.shape) != 2 or not along or (antennas == 1 and len(words) < 3):
        return encoded
    rows = 1 - along[-1]

    def cut(is_by_antenna: bool) -> Stored:
        def take(wanted: np.ndarray, axis: int) -> np.ndarray:
            flat = np.moveaxis(array.take(wanted, rows), rows, 0)
            if not is_by_antenna:
                flat = flat.reshape(len(wanted), subcarriers, antennas, parts).swapaxes(1, 2)
            return flat.reshape(len(wanted), antennas, -1)

        return Stored((array.shape[rows], antennas, subcarriers * parts), array.dtype, take)

    is_by_antenna = len(words) < 3 or [w for w in words if w != SAMPLE] == [ANTENNA, SUBCARRIER]
    if len(words) < 3 and parts == 1 and hints.usual.edition == Edition.CURRENT:
        ours, other = (axes.arrange(cut(is_so), _STANDARD) for is_so in (True, False))
        if channel_statistics.is_smoother(other, ours):
            raise InputError(
                f"the rows of {key} seem to go through the antennas at each subcarrier: if so, give"
                " --axes=sample,subcarrier,antenna; if not, --axes=sample,antenna,subcarrier"
            )
    return encoded._replace(array=cut(is_by_antenna), axes=_STANDARD)


def choose(
    kind: str, key: str, encoded: ValueFormat, hints: Hints, counts: list[int]
) -> tuple[Axes, tuple[str, ...]]:
    """The axes, and warnings about them. `counts` are the numbers of samples that positions allow.

    Values that contradict the order are an error; a plain .npz keeps its order, with a warning.
    """
    array = encoded.array
    if encoded.axes is not None:
        return encoded.axes, ()
    if hints.axes is not None:
        return axes.parse(hints.axes, array), ()
    if (shared := _as_other_file(array, hints.like)) is not None:
        return shared, ()
    model = hints.shape or hints.packet_shape
    if model and encoded.is_interleaved:
        model = (model[0], 2 * model[1])
    is_plain = (kind, key) == ("npz", "csi")
    found = axes.candidates(array, counts, model, kind.startswith("MATLAB"))
    shape = axes.shape_of(array.shape, found[0])
    has_subcarriers = not encoded.words & {"iq", "qi", "taps"}
    if len(found) == 1 and shape[1:] == model:
        return found[0], ()
    question = f"{key} is {array}, which can be read in more than one way: give "
    is_one_spot = counts == [1] or (hints.at_one_spot and not counts)
    if is_one_spot and not (is_plain and len(array.shape) > 2):
        inferred = channel_statistics.at_one_spot(array) if has_subcarriers else None
        if len(found) == 1 and shape[0] == 1 and counts == [1]:  # one sample, with its position
            if inferred is not None and len(inferred) == 2 and not hints.verbatim:
                raise InputError(question + _flags([inferred, *found]))
        elif inferred is not None:
            return inferred, ()
        else:
            found = axes.candidates(array, array.shape, None)
            raise InputError(question + _flags(found + [order[::-1] for order in found]))

    warnings: tuple[str, ...] = ()
    if len(found) > 1 and not (is_plain and found[0] == _STANDARD):
        if not (found[0] == _STANDARD and kind.startswith("MATLAB") and len(set(array.shape)) == 1):
            raise InputError(question + _flags(found))
        warnings = (f"{key} is read as {','.join(_STANDARD)}; --axes changes that",)
    csi = axes.arrange(array, found[0])
    is_wide = found[0] == (SAMPLE, ANTENNA) and shape[1] >= channel_statistics.MIN_SUBCARRIERS
    if is_wide and hints.usual.edition == Edition.CURRENT and not hints.verbatim:
        if hints.station_of and not channel_statistics.is_rough(csi, axis=1):
            return (SAMPLE, SUBCARRIER), ()
        flags = _flags(_swapped(found[0], True) + found)
        raise InputError(f"{question}{flags}; or, if a row has several antennas, --shape=3x30")
    is_checked = has_subcarriers and not hints.verbatim and found[0].count(ANTENNA) == 1
    if is_checked and channel_statistics.antennas_look_like_subcarriers(csi):
        others = _flags(_swapped(found[0], shape[0] in counts))
        text = (
            f"{key} is {array}, and as {','.join(found[0])} its antennas look like subcarriers:"
            f" if they are, give {others}"
        )
        if not is_plain:
            raise InputError(f"{text}; if not, --axes={','.join(found[0])}")
        warnings += (text,)
    return found[0], warnings


def _as_other_file(array: Stored, like: Axes | None) -> Axes | None:
    """MATLAB drops a last axis of length 1, so a file with one packet may lack it."""
    if like is None or (COMPLEX in like and array.dtype.kind == "c"):
        return None
    if like[-1] == SAMPLE and len(like) == len(array.shape) + 1:
        return like[:-1]
    return like if len(like) == len(array.shape) else None


def _swapped(order: Axes, is_counted: bool) -> list[Axes]:
    """With the antennas as the subcarriers; and with the samples last, unless they are counted."""
    other = {ANTENNA: SUBCARRIER, SUBCARRIER: ANTENNA}
    swapped = tuple(other.get(axis, axis) for axis in order)
    is_open = order == _STANDARD and not is_counted
    return [swapped, (ANTENNA, SUBCARRIER, SAMPLE)] if is_open else [swapped]


def _flags(found: list[Axes]) -> str:
    return " or ".join(f"--axes={','.join(one)}" for one in list(dict.fromkeys(found))[:3])

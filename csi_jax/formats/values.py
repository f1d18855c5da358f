"""How CSI is stored: complex, amplitude and phase, dB, interleaved I and Q, or delay taps."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats import axes
from csi_jax.formats.containers import stored
from csi_jax.formats.containers.stored import ROUNDING, Stored
from csi_jax.formats.part import Hints
from csi_jax.runtime.text import listed
from csi_jax.survey.lazy import LazyCsi
from csi_jax.survey.provenance import Edition

_MAGNITUDES = ("amplitude", "power", "db")
_KINDS = (*_MAGNITUDES, "complex", "iq", "qi", "raw")  # of which one applies
_ANGLES = ("radians", "degrees")
_WORDS = (*_KINDS, *_ANGLES, "taps")
_SYNONYMS = {"decibels": "db", "dbm": "db", "interleaved": "iq", "cir": "taps"}
# What may stand before or after a word in an array's name.
_AFFIXES = "(?:csi|cfr|channel|h|data|raw|values?|matrix|in)*"
_NAMES = {
    "db": "(?:amp(?:litude)?s?|mag(?:nitude)?s?|abs|power|pwr|gain)?(?:in)?(?:dbm?|decibels?)",
    "amplitude": "amp(?:l|litude)?s?|mag(?:nitude)?s?|abs|modulus",
    "degrees": "(?:pha(?:se)?s?|ph|phi|ang(?:le)?s?|arg)(?:in)?deg(?:rees)?",
    "radians": "(?:pha(?:se)?s?|ph|phi|ang(?:le)?s?|arg)(?:in)?rad(?:ians)?",
    "phase": "pha(?:se)?s?|ph|phi|ang(?:le)?s?|arg",
    "taps": "cirs?|(?:delay)?taps|impulseresponses?",
    "part": "re(?:al)?|im(?:ag|aginary)?|i|q",
}
PHASES = ("phase", *_ANGLES)
_NOT_HEARD = (100, 127, 255, 999, 9999, -200, -255, -999, -9999)  # in place of dBm
_LOUDEST_DBM = -20  # where all else is lower, 0 is such a mark too
_MIN_VALUES = 32  # to recognise a phase by its range


class ValueFormat(NamedTuple):
    """An array before its axes are assigned, and the conversions that need those axes."""

    array: Stored
    words: frozenset[str]
    flag: str  # as by `--values`
    notes: tuple[str, ...]
    axes: tuple[str, ...] | None = None  # if they are settled

    @property
    def is_interleaved(self) -> bool:
        return bool(self.words & {"iq", "qi"})

    def decode(self, csi: LazyCsi) -> LazyCsi:
        """From [samples, antennas, numbers]."""
        if not self.is_interleaved and "taps" not in self.words:
            return csi
        count, odd = divmod(csi.shape[2], 2 if self.is_interleaved else 1)
        if odd:
            raise InputError(f"--values={self.flag} needs pairs, not {csi.shape[2]} numbers")

        def read(rows: np.ndarray) -> np.ndarray:
            found = csi[rows]
            if self.is_interleaved:
                parts = found.real[..., ::2], found.real[..., 1::2]
                found = stored.from_parts(*(parts if "iq" in self.words else parts[::-1]))
            if "taps" in self.words:
                found = np.fft.fftshift(np.fft.fft(np.nan_to_num(found)), axes=-1)
            return found

        return LazyCsi((*csi.shape[:2], count), read)


def by_name(key: str) -> str | None:
    """What an array's name says of it: one of `_NAMES`."""
    for kind, words in _NAMES.items():
        if re.fullmatch(f"{_AFFIXES}(?:{words}){_AFFIXES}", stored.plain(key)):
            return kind
    return None


def is_known(name: str) -> bool:
    """Whether numbered columns of this name are CSI."""
    return by_name(name) is not None or re.fullmatch(_AFFIXES, name.replace("_", "")) is not None


def parse(text: str | None) -> frozenset[str]:
    """The words of `--values`."""
    words = frozenset(_SYNONYMS.get(w, w) for w in (text or "").lower().replace(",", " ").split())
    if not words <= set(_WORDS) or len(words & set(_KINDS)) > 1 or words >= set(_ANGLES):
        raise InputError(
            f"--values={text} must be one of {', '.join(_KINDS)}; with radians or degrees for a"
            " phase, and with taps for a delay response"
        )
    return words


def are_raw(hints: Hints) -> bool:
    """Whether no conversion applies: under --values=raw, or for a format 1 model of real CSI."""
    if hints.values is not None:
        return "raw" in parse(hints.values)
    return hints.usual.values == "raw" or (hints.verbatim and hints.usual.kind != "complex")


def interpret(arrays: dict[str, Stored], hints: Hints) -> ValueFormat:
    """Of one array, or of two that make complex numbers. Ambiguity is an error."""
    key, (first, *_) = ",".join(arrays), arrays.values()
    is_named_pair = hints.csi_key is not None and len(arrays) == 2
    if are_raw(hints) or (hints.verbatim and hints.values is None and is_named_pair):
        array = first if len(arrays) == 1 else stored.of_parts(*arrays.values())
        return ValueFormat(array, frozenset(), "raw" if are_raw(hints) else "", ())
    flag, notes = hints.values or "", []
    named = [by_name(name) for name in arrays]
    is_self_describing = set(named) & set(_MAGNITUDES) or first.dtype.kind == "c"
    is_self_describing = is_self_describing and hints.usual.values != "taps"
    if hints.values is None and hints.usual.values and not is_self_describing:
        flag = hints.usual.values
        notes.append(f"{key} is read as {flag}, as the model's survey was; --values changes that")
    words = set(parse(flag))
    is_named_taps = "taps" in named or all("cir" in re.split(r"[\W_]", k.lower()) for k in arrays)
    if is_named_taps and not words and not hints.verbatim:
        words.add("taps")
    if len(arrays) == 2:
        array = _pair(arrays, words, notes, hints)
    else:
        array = _single(key, first, words, notes, hints)
    return ValueFormat(array, frozenset(words), ",".join(sorted(parse(flag))), tuple(notes))


def _single(key: str, array: Stored, words: set[str], notes: list[str], hints: Hints) -> Stored:
    kind = next(iter(words & set(_KINDS)), None)
    if parse(hints.values) & set(_ANGLES):
        raise InputError(f"--values={hints.values} needs a phase, but {key} has none beside it")
    if array.dtype.kind == "c":
        if kind not in (None, "complex"):
            raise InputError(f"--values={kind} is for real numbers, but {key} is {array}")
        return array
    if kind in ("iq", "qi"):
        return dataclasses.replace(array, dtype=np.dtype(np.complex64))  # so, with no axis of pairs
    named, is_signed = by_name(key), (stored.excerpt(array) < 0).any()
    if hints.axes is None:
        has_pairs = 2 in array.shape and len(array.shape) > 2
    else:
        has_pairs = axes.COMPLEX in axes.words(hints.axes)
    if kind == "complex" and not has_pairs:
        raise InputError(f"{key} is {array}, with no axis of two parts: try --values=iq")
    if kind is None and named in PHASES:
        raise InputError(f"{key} is a phase alone: give --csi_key=AMPLITUDE,{key}, or --values=raw")
    if kind is None and named == "db":
        kind = "db"
    elif kind is None and _look_like_decibels(array, hints) and not (has_pairs and hints.axes):
        kind = "db"
        notes.append(f"{key} is never above zero, and is read as decibels; --values changes that")
    elif kind is None and is_signed and not has_pairs and "taps" not in words:
        require_amplitudes(key, array)
    return _amplitudes(key, array, kind, notes, hints) if kind in _MAGNITUDES else array


def _marks(excerpt: np.ndarray, hints: Hints) -> tuple[int, ...]:
    """The numbers that mean "not heard", if these are decibels."""
    heard = excerpt[~np.isin(excerpt, (*_NOT_HEARD, 0)) & ~np.isnan(excerpt)]
    if hints.usual.edition < Edition.CURRENT or (heard.size and heard.min() > 0):
        return ()
    return (*_NOT_HEARD, 0) if heard.size and heard.max() < _LOUDEST_DBM else _NOT_HEARD


def _look_like_decibels(array: Stored, hints: Hints) -> bool:
    excerpt = stored.excerpt(array)
    is_above_zero = (excerpt > 0) & ~np.isin(excerpt, _marks(excerpt, hints))
    return bool((excerpt < 0).any() and not is_above_zero.any())


def require_amplitudes(key: str, array: Stored) -> None:
    """An error if any value is negative by more than rounding."""
    if stored.has_negatives(array, ROUNDING):
        raise InputError(
            f"{key} is {array} with negative numbers, which amplitudes never are: give --values=db"
            " for decibels, iq or qi for interleaved parts, or raw to read them verbatim"
        )


def _amplitudes(key: str, array: Stored, kind: str, notes: list[str], hints: Hints) -> Stored:
    """From one of `_MAGNITUDES`, as complex numbers."""
    marks: tuple[int, ...] = ()
    if kind == "db":
        marks = _marks(excerpt := stored.excerpt(array), hints)
        if (found := np.intersect1d(excerpt, marks)).size:
            notes.append(f"{listed(f'{mark:g}' for mark in found)} in {key} is read as not heard")
    else:
        require_amplitudes(key, array)

    @np.errstate(all="ignore")  # what overflows is not finite, so counts as zero
    def take(rows: np.ndarray, axis: int) -> np.ndarray:
        numbers = array.take(rows, axis).astype(np.float64)
        numbers[np.isin(numbers, marks)] = np.nan
        amplitude = 10 ** (numbers / 20) if kind == "db" else numbers
        return (np.sqrt(numbers) if kind == "power" else amplitude).astype(np.complex64)

    return Stored(array.shape, np.dtype(np.complex64), take)


def _pair(arrays: dict[str, Stored], words: set[str], notes: list[str], hints: Hints) -> Stored:
    keys = sorted(arrays, key=lambda key: (by_name(key) in PHASES, by_name(key) not in _MAGNITUDES))
    (first, second), named = (arrays[key] for key in keys), [by_name(key) for key in keys]
    if words & {"iq", "qi"}:
        raise InputError(f"--values=iq and qi are for one array, not {','.join(arrays)}")
    is_polar = words & {*_MAGNITUDES, *_ANGLES} or set(named) & {*_MAGNITUDES, *PHASES}
    if "complex" in words or not is_polar:
        if not words and "part" not in named and _look_polar(first, second):
            raise InputError(
                f"{keys[0]} and {keys[1]} look like amplitude and phase: give --values=amplitude"
                " if they are, or --values=complex for a real and an imaginary part"
            )
        return stored.of_parts(*arrays.values())
    kind = next(iter(words & set(_MAGNITUDES)), "db" if named[0] == "db" else None)
    if kind is None:
        kind = "db" if _look_like_decibels(first, hints) else "amplitude"
        if kind == "db":
            notes.append(f"{keys[0]} is never above zero, and is read as decibels")
    unit = next(iter(words & set(_ANGLES)), named[1] if named[1] in _ANGLES else None)
    to_radians = np.pi / 180 if (unit or _unit(keys[1], second, notes)) == "degrees" else 1.0
    amplitude = _amplitudes(keys[0], first, kind, notes, hints)

    @np.errstate(all="ignore")
    def take(rows: np.ndarray, axis: int) -> np.ndarray:
        phase = to_radians * second.take(rows, axis).astype(np.float64)
        return (amplitude.take(rows, axis) * np.exp(1j * phase)).astype(np.complex64)

    return dataclasses.replace(amplitude, take=take)


def _look_polar(first: Stored, second: Stored) -> bool:
    magnitude, angle = (np.nan_to_num(stored.excerpt(part)) for part in (first, second))
    is_one_sided = (magnitude >= 0).all() or (magnitude <= 0).all()
    is_angle = np.pi < np.ptp(angle) <= 2 * np.pi + ROUNDING and abs(angle).max() < 7
    return bool(magnitude.size >= _MIN_VALUES and is_one_sided and is_angle)


def _unit(key: str, phase: Stored, notes: list[str]) -> str:
    """Radians stay within 2π, or are unwrapped and so move in small steps."""
    angle = np.nan_to_num(stored.excerpt(phase)).astype(np.float64)
    largest = abs(angle).max(initial=0)
    steps = [abs(np.diff(angle, axis=at)).max() for at, size in enumerate(angle.shape) if size >= 8]
    if largest <= 2 * np.pi + ROUNDING or min(steps, default=np.inf) <= np.pi + ROUNDING:
        return "radians"
    if 340 < np.ptp(angle) <= 360 + ROUNDING and (largest <= 180 + ROUNDING or angle.min() >= 0):
        notes.append(f"{key} spans 360, and is read as degrees; --values changes that")
        return "degrees"
    raise InputError(f"{key} reaches {largest:.4g}: give --values=radians or --values=degrees")

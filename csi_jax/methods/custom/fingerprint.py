"""Telling one user's code from another by what it computes, as no code is ever stored.

Its output fingerprint is a few numbers from fixed random inputs. Unlike a hash of the source, it
survives renaming a function, another machine and another JAX.
"""

import dataclasses
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

OutputFingerprint = dict[str, list[float]]
_NUMBERS = 6
# The encoder's leaves room for layers in bfloat16, which each device rounds in its own way.
_TOLERANCE, _ENCODER_TOLERANCE = 1e-3, 3e-2


@dataclasses.dataclass(frozen=True, eq=False)
class Digests:
    """Static under jit, and equal to no other, so that a user's code is always traced anew.

    JAX finds a trace by the function's identity, and so misses a change to a helper that it calls.
    """

    values: OutputFingerprint


def fixed_normal(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Normal numbers that depend on the name alone. NumPy never changes `RandomState`'s stream."""
    return np.random.RandomState(zlib.crc32(name.encode())).standard_normal(shape).astype("f4")


def digest(values: Any) -> list[float]:
    """An array's projections on a few fixed directions."""
    flat = np.asarray(values).astype(complex).ravel()
    flat = np.nan_to_num(flat.view(float), nan=0.0, posinf=0.0, neginf=0.0)
    return (fixed_normal("digest", (_NUMBERS, len(flat))) @ flat).tolist()


def first_difference(
    stored: OutputFingerprint, found: OutputFingerprint, parts: Iterable[str]
) -> str | None:
    """The first of these parts of the code that computes something else."""
    for part in parts:
        if (part in stored) != (part in found):
            return part
        gap = np.linalg.norm(np.subtract(stored.get(part, 0), found.get(part, 0)))
        tolerance = _ENCODER_TOLERANCE if part == "encoder" else _TOLERANCE
        if gap > tolerance * np.linalg.norm(stored.get(part, 0)):
            return part
    return None

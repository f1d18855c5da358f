"""Directions across the antennas, from some samples' taps [n, taps, antennas]."""

import numpy as np


def far_apart(taps: np.ndarray, count: int) -> np.ndarray:
    """Beams towards the strongest taps of samples that resemble each other least.

    If there are few antennas, each also gets a beam to itself, which needs no steady phase.
    """
    strongest = taps[np.arange(len(taps)), (abs(taps) ** 2).sum(axis=2).argmax(axis=1)]
    strongest /= np.maximum(np.linalg.norm(strongest, axis=1, keepdims=True), 1e-12)
    antennas, closest = taps.shape[-1], np.zeros(len(taps))
    chosen = list(np.eye(antennas)) if 2 * antennas <= count else []
    while len(chosen) < count:
        chosen.append(strongest[closest.round(3).argmin()].conj())
        closest = np.maximum(closest, abs(strongest @ chosen[-1]))
    return _as_pair(np.stack(chosen, axis=1))


def principal(taps: np.ndarray, rank: int) -> np.ndarray:
    """The antennas themselves or, if there are more than `rank`, their strongest directions."""
    antennas = taps.shape[-1]
    if antennas <= rank:
        return _as_pair(np.eye(antennas))
    flat = taps.reshape(-1, antennas)
    vectors = np.linalg.eigh((flat.conj().T @ flat).astype(np.complex128))[1][:, : -rank - 1 : -1]
    return _as_pair(vectors * np.exp(-1j * np.angle(vectors.sum(axis=0))))


def _as_pair(matrix: np.ndarray) -> np.ndarray:
    return np.stack([matrix.real, matrix.imag]).astype(np.float32)

"""A simulated room of 12 m × 9 m with three Wi-Fi access points, and walks through it."""

import itertools
from typing import Any

import numpy as np

from csi_jax.survey.lazy import LazyCsi
from csi_jax.survey.provenance import Provenance
from csi_jax.survey.survey import Survey

NAME, CREDIT = "room", "The room is simulated, by the image method with two reflections."
SIZE, MARGIN = np.array([12.0, 9.0]), 0.8  # metres
STATION = np.repeat(np.arange(3), 3)
_ACCESS_POINTS = np.array([(0.4, 4.0), (11.6, 2.0), (6.0, 8.6)])
_CARRIER_HZ, _OFFSETS_HZ = 5.2e9, (np.arange(64) - 32) * 1.25e6
_REFLECTION, _NOISE, _LIGHT = -0.45, 0.03, 3e8
_TURN, _PACES = 2.5, (0.8, 1.6)  # radians and metres a second
_BLOCK = 2048


def channels(position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """CSI [n, 9, 64]. Each access point has its own phase, timing and gain in every packet."""
    if len(position) > _BLOCK:
        parts = np.array_split(position, -(-len(position) // _BLOCK))
        return np.concatenate([channels(part, rng) for part in parts])
    antennas = _ACCESS_POINTS[STATION] + np.outer(np.arange(9) % 3, [0.02, 0.02])
    csi = rng.normal(0, _NOISE, (len(position), 9, 64, 2)).view(complex)[..., 0]
    for bounces in map(np.array, itertools.product(range(-2, 3), repeat=2)):
        if (order := abs(bounces).sum()) <= 2:
            mirrored, shifted = (bounces + 1) * SIZE - position, bounces * SIZE + position
            image = np.where(bounces % 2, mirrored, shifted)
            reach = np.hypot(np.linalg.norm(image[:, None] - antennas, axis=-1), 1)[..., None]
            angle = (reach * (_CARRIER_HZ + _OFFSETS_HZ) / _LIGHT % 1 * -2 * np.pi).astype("f4")
            csi += _REFLECTION**order * 5 / reach * (np.cos(angle) + 1j * np.sin(angle))
    shape = (len(position), 3, 1)
    turns = rng.random(shape) - rng.uniform(0, 200e-9, shape) * _OFFSETS_HZ
    drift = np.exp(2j * np.pi * turns) * 10 ** (rng.normal(0, 1, shape) / 20)
    return (csi * drift[:, STATION]).astype(np.complex64)


def path(count: int, seconds: float, rng: np.random.Generator) -> np.ndarray:
    """Positions [count, 2], so many seconds apart, of a walk from one random goal to the next."""
    here, goal = rng.uniform(MARGIN, SIZE - MARGIN, (2, 2))
    heading, speed, pace = np.arctan2(*(goal - here)[::-1]), 1.2, 1.2
    found = np.empty((count, 2))
    for at in range(count):
        if np.hypot(*(goal - here)) < 0.6:
            goal, pace = rng.uniform(MARGIN, SIZE - MARGIN), rng.uniform(*_PACES)
        turn = (np.arctan2(*(goal - here)[::-1]) - heading + np.pi) % (2 * np.pi) - np.pi
        heading += min(max(turn, -_TURN * seconds), _TURN * seconds)
        speed += min(seconds, 1) * (pace - speed)
        step = speed * seconds * np.array([np.cos(heading), np.sin(heading)])
        found[at] = here = (here + step).clip(MARGIN, SIZE - MARGIN)
    return found


def walks(tracks: int = 8, samples: int = 500, seconds: float = 0.2, seed: int = 0) -> Survey:
    """So many walks, each of so many samples, with their true positions."""
    rng = np.random.default_rng(seed)
    position = np.concatenate([path(samples, seconds, rng) for _ in range(tracks)])
    track, step = np.divmod(np.arange(len(position)), samples)
    return _survey(channels(position, rng), position, time=step * seconds, track=track)


def points(count: int = 1200, seed: int = 0) -> Survey:
    """A survey of points all over the room."""
    rng = np.random.default_rng(seed)
    position = rng.uniform(MARGIN, SIZE - MARGIN, (count, 2))
    return _survey(channels(position, rng), position)


def walkers(count: int = 4, hours: float = 4.0, seed: int = 0) -> Survey:
    """Devices that walk at once, each along its path and back, with CSI made as it is read."""
    rng, seconds = np.random.default_rng(seed + 1), 0.1
    paths = np.stack([path(3000, seconds, rng) for _ in range(count)], axis=1)
    position = np.resize(np.r_[paths, paths[::-1]], (round(3600 * hours / seconds) * count, 2))
    step, track = np.divmod(np.arange(len(position)), count)
    csi = LazyCsi(
        (len(position), len(STATION), len(_OFFSETS_HZ)), lambda rows: channels(position[rows], rng)
    )
    names = np.array([f"walker {at + 1}" for at in range(count)])
    return _survey(csi, position, time=step * seconds, track=names[track])


def _survey(csi: Any, position: np.ndarray, **timing: Any) -> Survey:
    survey = Survey(csi, position, station=STATION, subcarrier_order="ascending", **timing)
    survey.provenance = Provenance(name=NAME, credit=CREDIT)
    return survey

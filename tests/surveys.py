"""Small simulated surveys, and recipes short enough for tests."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from csi_jax import Survey, recipes
from csi_jax.positioner.positioner import locator_of

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")

FAST = dataclasses.replace(recipes.FAST, epochs=30, hidden_size=32, beams=4, batch_size=64)
PAPER = dataclasses.replace(recipes.PAPER, epochs=2, hidden_size=16, positives=4, negatives=8)
DIRECT = dataclasses.replace(recipes.DIRECT, epochs=2, hidden_size=16)
ROOM = dataclasses.replace(recipes.FAST, epochs=40, hidden_size=48, beams=8, batch_size=64)
TINY = {"fast": FAST, "paper": PAPER, "direct": DIRECT}
NOISE = 0.6  # of the receiver that records walks


def changes_in(recipe):
    """The fields in which one of the tiny recipes differs from the usual."""
    usual = recipes.BY_NAME[recipe.name]
    return {
        k: value for k, value in dataclasses.asdict(recipe).items() if getattr(usual, k) != value
    }


def flags_for(recipe):
    """The flags that give one of the tiny recipes."""
    changed = [f"--{name}={value}" for name, value in changes_in(recipe).items()]
    return [f"--recipe={recipe.name}", *changed]


def channels(position, antennas=8, subcarriers=16, seed=0):
    """Four scatterers round a 100 m square, with a random phase per sample, and noise."""
    rng = np.random.default_rng(seed)
    scatterers = np.array([[-10, -10], [110, 0], [100, 115], [0, 105]])
    reach = np.linalg.norm(position[:, None, :2] - scatterers, axis=-1)
    steering = np.exp(2j * np.pi * np.random.default_rng(1).random((antennas, 4)))
    tones = np.exp(-2j * np.pi * reach[..., None] * np.arange(subcarriers) / 400)
    csi = steering @ (30 / reach[..., None] * tones)
    csi += 0.01 * (rng.normal(size=csi.shape) + 1j * rng.normal(size=csi.shape))
    return (csi * np.exp(2j * np.pi * rng.random((len(csi), 1, 1)))).astype(np.complex64)


def field(count=200, antennas=8, subcarriers=16, seed=0):
    """Points scattered over the square."""
    position = np.random.default_rng(seed).uniform(0, 100, (count, 2))
    return Survey(channels(position, antennas, subcarriers, seed), position)


def wifi(packets=60):
    """Three antennas and many packets at each of 90 spots; the phase jumps between both."""
    spots = np.stack(np.meshgrid(np.arange(10), np.arange(9)), axis=-1).reshape(-1, 2) * 10.0
    position = np.repeat(spots, packets, axis=0)
    jumps = np.exp(2j * np.pi * np.random.default_rng(2).random((len(position), 3, 1)))
    return Survey(channels(position, 3, 30) * jumps, position)


def save(path, survey):
    names = ("csi", "position", "time", "track")
    np.savez(path, **{n: getattr(survey, n) for n in names if getattr(survey, n) is not None})
    return path


def errors(model, survey):
    return np.linalg.norm(model.locate(survey).position - survey.position[:, :2], axis=1)


def start(*args, devices=1, **options):
    """Python in a process of its own, with some CPU devices."""
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, args)], env=env, **pipes | options)


def finish(process):
    """Its standard output, once it has succeeded."""
    out, err = process.communicate(timeout=1200)
    assert process.returncode == 0, err
    return out


def weights(workdir):
    with np.load(workdir / "model" / "arrays.npz") as file:
        return {name: file[name] for name in file if name.startswith("weights/")}


def fitted(model):
    """The values behind a `Positioner`."""
    return locator_of(model).model


def path(count=1000):
    """A device that circles the square, with ten centimetres from one sample to the next."""
    angle = np.arange(count) * 0.1 / 30
    position = 50 + 30 * np.c_[np.cos(angle), np.sin(angle)]
    return Survey(channels(position), position)


def walk(count=120, seed=0, noise=NOISE, start=1.7e9):
    """A device that meanders over the square at about a metre a second, with a noisy receiver."""
    rng = np.random.default_rng(seed)
    seconds = np.cumsum(rng.uniform(0.8, 1.2, count))
    turn = seconds[:, None] * rng.uniform(0.015, 0.03, 2) + rng.uniform(0, 7, 2)
    position = 50 + 42 * np.sin(turn)
    csi = channels(position, seed=seed)
    return Survey(csi + noise * noise_like(csi, seed), position, time=start + seconds)


def joined(*surveys):
    """One after another, each as a track of its own."""
    times = [np.full(len(s), np.nan) if s.time is None else s.time for s in surveys]
    return Survey(
        np.concatenate([s.csi for s in surveys]),
        np.concatenate([s.position for s in surveys]),
        time=np.concatenate(times),
        track=np.repeat(np.arange(len(surveys)), [len(s) for s in surveys]),
    )


def ringed(survey):
    """Its positions under one tone and a ring of antennas: alike for some metres only."""
    angle = np.arange(16) * np.pi / 8
    antennas = 50 + 80 * np.c_[np.cos(angle), np.sin(angle)]
    reach = np.linalg.norm(survey.position[:, None] - antennas, axis=-1)
    return Survey(np.exp(2j * np.pi * reach / 30)[..., None], survey.position)


def few_labels(count, walks):
    """Labels too far apart for their channels to be alike, then unlabelled walks among them."""
    both = joined(field(count), *(walk(150, seed) for seed in range(walks)))
    position = np.where(np.arange(len(both))[:, None] < count, both.position, np.nan)
    return Survey(ringed(both).csi, position, time=both.time, track=both.track)


STATION = np.repeat(np.arange(3), 3)


def room(count, seed=0, size=(12.0, 9.0), position=None):
    """Three access points of three antennas, each with its own clock, phase and gain."""
    rng, size = np.random.default_rng(seed), np.array(size)
    position = rng.uniform(0.8, size - 0.8, (count, 2)) if position is None else position
    points = np.array([(0.03, 0.45), (0.97, 0.2), (0.5, 0.96)]) * size
    antennas = points[STATION] + np.outer(np.arange(9) % 3, [0.02, 0.02])
    hz = (np.arange(64) - 32) * 1.25e6
    csi = rng.normal(0, 0.03, (len(position), 9, 64, 2)).view(complex)[..., 0]
    for bounce in map(np.array, [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]):
        image = np.where(bounce, (bounce + 1) * size - position, position)
        reach = np.hypot(np.linalg.norm(image[:, None] - antennas, axis=-1), 1)[..., None]
        csi += (
            (-0.45) ** abs(bounce).sum()
            * 5
            / reach
            * np.exp(-2j * np.pi * reach * (5.2e9 + hz) / 3e8)
        )
    shape = (len(position), 3, 1)
    turns = rng.random(shape) - rng.uniform(0, 200e-9, shape) * hz
    drift = np.exp(2j * np.pi * turns) * 10 ** (rng.normal(0, 1, shape) / 20)
    return Survey(csi * drift[:, STATION], position, station=STATION)


def changed(survey, csi):
    return Survey(csi, survey.position, station=survey.station)


def noise_like(csi, seed=0):
    values = np.random.default_rng(seed).normal(0, 0.5**0.5, (*csi.shape, 2)).view(complex)[..., 0]
    return values * np.sqrt((abs(csi) ** 2).mean(axis=(1, 2), keepdims=True))

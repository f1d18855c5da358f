"""Write the smaller simulated surveys that the results use.

    python experiments/make_survey.py --kind=few_antennas --out=FOLDER

`few_antennas` is Munich cut to its first 3 antennas and 30 subcarriers spread over the band, and
`few_samples` its first 500 samples. `wifi` imitates a cheap card in a 10 m x 8 m room: three
antennas, 30 packets at each of 180 spots, and a phase that jumps between packets and antennas.
`room` is eight walks through the room of `csi-jax demo --chart`, as one .npz file with their times.
"""

import itertools
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from absl import app, flags

import csi_jax
from csi_jax.cli.console import reporting
from csi_jax.formats.datasets import room
from csi_jax.runtime import files, outputs


def few_antennas() -> csi_jax.Survey:
    munich = csi_jax.load_survey("munich")
    tones = np.linspace(0, munich.csi.shape[2] - 1, 30).astype(int)
    parts = [munich.csi[at : at + 64][:, :3, tones] for at in range(0, len(munich), 64)]
    return csi_jax.Survey(np.concatenate(parts), munich.position)


def wifi() -> csi_jax.Survey:
    rng, size, packets = np.random.default_rng(0), np.array([10.0, 8.0]), 30
    spots = np.stack(np.meshgrid(np.arange(15), np.arange(12)), axis=-1).reshape(-1, 2) * 0.6 + 0.7
    antennas = np.array([[1.0, 0.4], [1.028, 0.4], [1.056, 0.4]])
    hz = 5.3e9 + np.linspace(-18e6, 18e6, 30)
    stood = np.repeat(spots + rng.normal(0, 0.03, spots.shape), packets, axis=0)
    stood += rng.normal(0, 0.001, stood.shape)
    csi = rng.normal(0, 0.01, (len(stood), 3, 30, 2)).view(complex)[..., 0]
    for bounces in map(np.array, itertools.product(range(-2, 3), repeat=2)):  # mirror images
        image = np.where(bounces % 2, (bounces + 1) * size - stood, bounces * size + stood)
        reach = np.sqrt(((image[:, None] - antennas) ** 2).sum(axis=-1, keepdims=True) + 1)
        turns = rng.random() - reach * hz / 3e8
        csi += 0.55 ** abs(bounces).sum() / reach * np.exp(2j * np.pi * turns)
    turns = rng.random((len(csi), 3, 1)) + rng.normal(0, 0.03, (len(csi), 1, 1)) * np.arange(30)
    csi *= np.exp(2j * np.pi * turns) * 10 ** (rng.normal(0, 1, (len(csi), 1, 1)) / 20)
    return csi_jax.Survey(csi, np.repeat(spots, packets, axis=0))


KINDS: dict[str, Callable[[], csi_jax.Survey]] = {
    "few_antennas": few_antennas,
    "few_samples": lambda: csi_jax.load_survey("munich")[:500],
    "room": room.walks,
    "wifi": wifi,
}


def write(kind: str, out: files.PathLike) -> None:
    """One of `KINDS`."""
    write_survey(KINDS[kind], out)


def write_survey(make: Callable[[], csi_jax.Survey], out: files.PathLike) -> None:
    """As a folder in the CTW 2020 layout; or, if it has times or stations, as an .npz file."""
    folder = files.local_path(out)
    with outputs.claimed(folder):
        if folder.exists():
            raise csi_jax.InputError(f"{folder} exists: choose another --out")
        _write(make(), folder)


def _write(survey: csi_jax.Survey, out: Path) -> None:
    if survey.time is not None or survey.station is not None:
        names = ("csi", "position", "time", "track", "station")
        arrays = {name: own for name in names if (own := getattr(survey, name)) is not None}
        with outputs.replacing(out, "a survey") as draft, draft.open("wb") as stream:
            np.savez(stream, **arrays)
        return
    csi = np.asarray(survey.csi)[..., None]
    with outputs.filling(out) as draft, h5py.File(draft / "file_1.hdf5", "w") as file:
        file["H_Re"], file["H_Im"], file["Pos"] = csi.real, csi.imag, survey.position
        file["SNR"] = np.zeros((*csi.shape[:2], 1), np.float32)


def main(_: list[str]) -> None:
    with reporting():
        write(flags.FLAGS.kind, flags.FLAGS.out)


if __name__ == "__main__":
    flags.DEFINE_enum("kind", None, list(KINDS), "Which survey.", required=True)
    flags.DEFINE_string("out", None, "The new folder or file.", required=True)
    app.run(main)

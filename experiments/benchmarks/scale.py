"""Time and memory of `csi-jax train` on ten times the samples, for the same epochs."""

import tempfile
from pathlib import Path

import numpy as np
from absl import app, flags

from experiments.benchmarks.timing import run_command

FLAGS = flags.FLAGS


def channels(position: np.ndarray) -> np.ndarray:
    """In a 500 m square with eight scatterers, seen by 16 antennas on 32 subcarriers."""
    rng = np.random.default_rng(0)
    scatterers = rng.uniform(0, 500, (8, 2))
    reach = np.linalg.norm(position[:, None] - scatterers, axis=-1) + 20
    gains = np.exp(2j * np.pi * rng.random(reach.shape)) / reach
    tones = gains[..., None] * np.exp(-2j * np.pi * reach[..., None] * np.arange(32) / 1500)
    steering = np.exp(2j * np.pi * np.arange(16)[:, None] * rng.random(8))
    return steering.astype("c8") @ tones.astype("c8")


def simulate(count: int, file: Path) -> None:
    position = np.random.default_rng(1).uniform(0, 500, (count, 2))
    np.savez(file, csi=channels(position), position=position)


def main(_: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        sizes = (FLAGS.samples // 10, FLAGS.samples)
        for size in sizes:
            simulate(size, Path(scratch, f"{size}.npz"))
        for recipe in FLAGS.recipes:
            given = [f"--recipe={recipe}", f"--epochs={FLAGS.epochs}", "--test_fraction=0"]
            small, large = (
                run_command(["train", f"--data={stem}.npz", f"--workdir={stem}_{recipe}", *given])
                for stem in (Path(scratch, str(size)) for size in sizes)
            )
            print(
                f"{recipe}: {sizes[1]} samples take {large.seconds / small.seconds:.1f} times as"
                f" long as {sizes[0]} ({large.seconds:.0f} s and {small.seconds:.0f} s),"
                f" in {large.gigabytes:.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    flags.DEFINE_integer("samples", 50_000, "The larger survey.")
    flags.DEFINE_integer("epochs", 1, "Epochs of each run.")
    flags.DEFINE_list("recipes", "fast,paper", "What to train.")
    app.run(main)

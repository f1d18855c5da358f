"""A live update against locating one sample; and training with ten times the unlabelled samples."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from absl import app, flags

import csi_jax
from experiments.benchmarks.scale import channels
from experiments.benchmarks.timing import alternate, run_command, spread

FLAGS = flags.FLAGS
LABELS, WALK = 200, 200  # samples


def simulate(count: int, file: Path) -> None:
    """Labelled points in the square of `scale`, then so many samples from unlabelled walks."""
    rng = np.random.default_rng(0)
    points, (track, time) = rng.uniform(0, 500, (LABELS, 2)), np.divmod(np.arange(count), WALK)
    rate, phase = rng.uniform(0.005, 0.02, (count, 2))[track], rng.uniform(0, 7, (count, 2))[track]
    np.savez(
        file,
        csi=channels(np.r_[points, 250 + 250 * np.sin(rate * time[:, None] + phase)]),
        position=np.r_[points, np.full((count, 2), np.nan)],
        time=np.r_[np.full(LABELS, np.nan), time],
        track=np.r_[np.full(LABELS, -1), track],
    )


def live(model: csi_jax.Positioner, sample: np.ndarray) -> None:
    tracker, clock = model.tracker(), itertools.count()
    rivals = {
        "locate": lambda: model.locate(sample),
        "update": lambda: tracker.update(sample, next(clock)),
    }
    alternate(rivals, 3)
    seconds = alternate(rivals, 300)
    print(
        f"{model}: an update takes {spread(seconds['update'] / seconds['locate'])} times as long as"
        f" locating one sample, which takes {1e3 * np.median(seconds['locate']):.2f} ms",
        flush=True,
    )


def main(_: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        used, sizes = [], (FLAGS.samples // 10, FLAGS.samples)
        for size in sizes:
            file, workdir = Path(scratch, f"{size}.npz"), Path(scratch, str(size))
            simulate(size, file)
            given = [f"--data={file}", f"--workdir={workdir}", "--test_fraction=0"]
            used.append(run_command(["train", *given]))
            live(csi_jax.Positioner.load(workdir), np.asarray(csi_jax.load_survey(file).csi[0]))
    small, large = used
    print(
        f"{sizes[1]} unlabelled samples take {large.seconds / small.seconds:.1f} times as long as"
        f" {sizes[0]} ({large.seconds:.0f} s and {small.seconds:.0f} s),"
        f" in {large.gigabytes:.2f} GB against {small.gigabytes:.2f} GB"
    )


if __name__ == "__main__":
    flags.DEFINE_integer("samples", 20_000, "Unlabelled samples in the larger survey.")
    app.run(main)

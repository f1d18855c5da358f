"""Peak memory of training and predicting on the five-repeat Munich survey (10 GB, simulated)."""

import tempfile
from pathlib import Path

from absl import app, flags

from csi_jax.formats.datasets import munich
from experiments.benchmarks.timing import run_command

FLAGS = flags.FLAGS


def main(_: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(FLAGS.data or f"{scratch}/data")
        if FLAGS.data is None:
            munich.write(data, repeats=5)
        size = sum(file.stat().st_size for file in data.iterdir()) / 1e9
        epochs = [f"--epochs={FLAGS.epochs}"] if FLAGS.epochs else []
        for command, *rest in (
            ["train", f"--workdir={scratch}/run", *epochs],
            ["predict", f"--model={scratch}/run/model", f"--out={scratch}/out.csv"],
        ):
            used = run_command([command, f"--data={data}", *rest])
            print(f"{command} on {size:.1f} GB: {used.gigabytes:.2f} GB, {used.seconds:.0f} s")


if __name__ == "__main__":
    flags.DEFINE_string("data", None, "A folder to use, in place of making one.")
    flags.DEFINE_integer("epochs", None, "Shortens the training; memory does not depend on it.")
    app.run(main)

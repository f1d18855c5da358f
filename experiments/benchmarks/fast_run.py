"""`fast` from command to model, beside another checkout if given; and locating one sample."""

import tempfile
from pathlib import Path

import numpy as np
from absl import app, flags

import csi_jax
from experiments.benchmarks.timing import alternate, run_command, spread

FLAGS = flags.FLAGS


def main(_: list[str]) -> None:
    data = FLAGS.data if FLAGS.data == "munich" else str(Path(FLAGS.data).absolute())
    test = csi_jax.load_survey(data).split()[1]
    checkouts = {"this": None} | ({"other": FLAGS.against} if FLAGS.against else {})
    seconds: dict[str, list[float]] = {name: [] for name in checkouts}
    with tempfile.TemporaryDirectory() as scratch:
        for turn in range(FLAGS.rounds):
            for name, checkout in checkouts.items():
                workdir = Path(scratch, f"{name}{turn}")
                used = run_command(["train", f"--data={data}", f"--workdir={workdir}"], checkout)
                seconds[name].append(used.seconds)
                error = np.genfromtxt(workdir / "predictions.csv", delimiter=",", names=True)[
                    "error"
                ]
                print(
                    f"{name} checkout: {used.seconds:.0f} s with its report,"
                    f" {used.gigabytes:.2f} GB, mean error {np.nanmean(error):.3g} m",
                    flush=True,
                )
        model = csi_jax.Positioner.load(Path(scratch, "this0"))
    if FLAGS.against:
        print(f"Speed over the other's: {spread(np.divide(seconds['other'], seconds['this']))}")
    sample = test.csi[:1]
    model.locate(sample)
    latency = alternate({"one": lambda: model.locate(sample)}, 200)["one"]
    print(f"Locating one sample, warm: {spread(1e3 * latency)} ms")


if __name__ == "__main__":
    flags.DEFINE_string("data", "munich", "The survey.")
    flags.DEFINE_string("against", None, "Another checkout, such as a git worktree.")
    flags.DEFINE_integer("rounds", 1, "Turns that each checkout takes.")
    app.run(main)

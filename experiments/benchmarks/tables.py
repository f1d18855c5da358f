"""Reading a table of 180 values a row, at two lengths, beside pandas and another checkout.

Each reading is in a process of its own, whose CPU time includes the import of pandas.
"""

import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from absl import app, flags

from experiments.benchmarks.timing import spread

FLAGS = flags.FLAGS
MEASURED = """
import resource, sys, time
from csi_jax import load_survey
start = time.process_time()
{}
print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""
OURS = "load_survey(sys.argv[1], shape='3x30').csi[:]"
PANDAS = "import pandas; pandas.read_csv(sys.argv[1])"


def table(rows: int) -> pd.DataFrame:
    """Amplitudes and phases of 3 × 30, a position and a time."""
    random = np.random.default_rng(0)
    amplitude = pd.DataFrame(random.uniform(1, 50, (rows, 90))).add_prefix("amp_")
    phase = pd.DataFrame(random.uniform(-3, 3, (rows, 90))).add_prefix("phase_")
    place = pd.DataFrame(random.uniform(0, 9, (rows, 2)), columns=["x", "y"])
    time = pd.Series(np.arange(rows) / 100, name="time")
    return pd.concat([time, place, amplitude, phase], axis=1).round(4)


def write(rows: int, long: Path, short: Path, german: Path, parquet: Path) -> None:
    frame = table(rows)
    frame.to_csv(long, index=False)
    frame[: rows // 10].to_csv(short, index=False)
    frame.to_csv(german, index=False, sep=";", decimal=",")
    frame.to_parquet(parquet)


def usage(code: str, file: Path, checkout: str | None = None) -> list[float]:
    """CPU-seconds, and the peak memory in GB."""
    command = [sys.executable, "-c", MEASURED.format(code), str(file)]
    return list(map(float, subprocess.check_output(command, cwd=checkout).split()))


def main(_: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        long, short, german, parquet = (Path(scratch, name) for name in "abcd")
        with ProcessPoolExecutor(1) as pool:  # a process's peak memory begins at its parent's
            pool.submit(write, FLAGS.rows, long, short, german, parquet).result()
        rivals = {
            "CSV": (OURS, long, None),
            "a tenth of the rows": (OURS, short, None),
            "with decimal commas": (OURS, german, None),
            "Parquet": (OURS, parquet, None),
            "pandas.read_csv alone": (PANDAS, long, None),
        } | ({FLAGS.against: (OURS, long, FLAGS.against)} if FLAGS.against else {})
        found = np.array([[usage(*own) for own in rivals.values()] for _ in range(FLAGS.rounds)])
    for name, own in zip(rivals, found.swapaxes(0, 1), strict=True):
        (seconds, gigabytes), (slower, larger) = np.median(own, axis=0), (own / found[:, 0]).T
        print(
            f"{name}: {seconds:.2f} CPU-s and {gigabytes:.2f} GB, which are {spread(slower)} and"
            f" {spread(larger)} times the first's"
        )


if __name__ == "__main__":
    flags.DEFINE_integer("rows", 100_000, "The table's length.")
    flags.DEFINE_string("against", None, "Another checkout of csi_jax.")
    flags.DEFINE_integer("rounds", 3, "Turns that each reader takes.")
    app.run(main)

"""The paper's table, with `fast` added, beside the published figures. The same command resumes.

    python experiments/table.py --flagfile=experiments/flags/ctw2020.flags --data=FOLDER

Each test share and seed gets a folder with a report. `figures/` has the paper's figures for the
first of them: the survey map, true and predicted positions, and the error CDFs.
"""

import shlex
import sys
from pathlib import Path

import numpy as np
from absl import app, flags

import csi_jax
from csi_jax.cli import compare, options
from csi_jax.cli.console import reporting
from csi_jax.errors import InputError
from csi_jax.evaluation import findings
from csi_jax.evaluation.report import drawing, figures
from csi_jax.evaluation.results import table_of
from csi_jax.evaluation.text import aligned, label
from csi_jax.runtime import files, outputs
from csi_jax.training import contents

# Mean errors in metres on CTW 2020, quoted from Deng et al., arXiv 2204.12796.
PUBLISHED = {
    0.1: {"paper": 35.2, "cmd": 48.3, "svd": 50.8, "direct": 54.3, "magn": 56.6},
    0.2: {"paper": 36.4, "cmd": 48.7, "svd": 51.4, "direct": 55.5, "magn": 57.3},
}
FIGURES = ("survey", "positions", "error_cdf")


def define(values: flags.FlagValues) -> None:
    options.define_data(values)
    options.define_path(values, "workdir", "Where the runs, the table and the figures go.")
    flags.DEFINE_list("test_fractions", "0.1,0.2", "The rows.", flag_values=values)
    flags.DEFINE_list("seeds", "0,1,2", "Each row is the mean over these.", flag_values=values)
    flags.DEFINE_alias("test_fraction", "test_fractions", flag_values=values)
    compare.define_sweep(values)
    options.define_methods(values, "The columns.")


def run(values: flags.FlagValues, command: str) -> None:
    try:
        fractions, seeds = list(map(float, values.test_fractions)), list(map(int, values.seeds))
    except ValueError as error:
        raise InputError(f"--test_fractions and --seeds take lists of numbers: {error}") from error
    folder = files.local_path(values.workdir)
    with outputs.claimed_workdir(folder, ["table.txt", *contents.figures(*FIGURES)]):
        survey = csi_jax.load_survey(**options.data_options(values))
        keywords = options.comparison(values, antennas=survey.csi.shape[1]) | compare.sweep(values)
        methods = keywords.pop("methods")
        rows, notes = [["mean error (m)", *map(label, methods)]], []
        for fraction in fractions:
            errors = []
            for seed in seeds:
                workdir = folder / f"test{100 * fraction:g}_seed{seed}"
                results = csi_jax.compare(
                    survey,
                    methods,
                    fraction,
                    seed=seed,
                    workdir=workdir,
                    command=command,
                    **keywords,
                )
                results.save(workdir)
                errors.append([results.scores[name]["mean_error"] for name in methods])
                notes.append(
                    f"{fraction:.0%} test, seed {seed}: {findings.conditions(table_of(results))}"
                )
                if len(notes) == 1:
                    save_figures(results, folder / "figures")
            rows.append([f"{fraction:.0%} test, ours", *map(mean_and_spread, np.transpose(errors))])
            if fraction in PUBLISHED:
                quoted = (str(PUBLISHED[fraction].get(name, "-")) for name in methods)
                rows.append([f"{fraction:.0%} test, quoted (CTW 2020)", *quoted])
        source = survey.provenance
        about = f"Ours: on {source.name}, mean ± deviation over seeds. {source.credit}"
        text = "\n".join([aligned(rows), "", about.strip(), *notes])
        outputs.write_text(folder / "table.txt", f"{text}\n")
        print(text)


def save_figures(results: csi_jax.Results, folder: Path) -> None:
    for item in figures.draw(table_of(results)):
        if item.name in FIGURES:
            drawing.save(item.figure, folder / item.name)


def mean_and_spread(errors: np.ndarray) -> str:
    return f"{errors.mean():.3g}" + (f" ± {errors.std(ddof=1):.2g}" if len(errors) > 1 else "")


def main(_: list[str]) -> None:
    with reporting():
        run(flags.FLAGS, shlex.join(["python", *sys.argv]))


if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(main)

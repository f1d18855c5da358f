"""Rebuild a table of `docs/results.md`, as Markdown, CSV and LaTeX. The same command resumes.

python -m experiments.results --table=factory
"""

import csv
from collections.abc import Callable

from absl import app, flags

from csi_jax.cli.console import as_main
from csi_jax.errors import InputError
from csi_jax.evaluation import text
from csi_jax.runtime import files
from experiments.results import accuracy, changes, charts, factory, paper, stations, tracking
from experiments.results.runs import Runs, Table

TABLES: dict[str, Callable[[Runs], Table]] = {
    "accuracy": accuracy.table,
    "changes": changes.table,
    "stations": stations.table,
    "tracking": tracking.table,
    "charts": charts.table,
    "factory": factory.table,
    "paper": paper.table,
}


def define(values: flags.FlagValues) -> None:
    flags.DEFINE_enum("table", None, list(TABLES), "Which.", flag_values=values, required=True)
    flags.DEFINE_string("data", "data", "Where the surveys are kept.", flag_values=values)
    flags.DEFINE_string("workdir", "runs/results", "Where the runs go.", flag_values=values)
    flags.DEFINE_list("seeds", "0,1,2", "Each row is the mean over these.", flag_values=values)
    flags.DEFINE_list("only", "", "Some of the table's surveys or conditions.", flag_values=values)


def run(values: flags.FlagValues) -> None:
    if not (values.seeds and all(seed.isdecimal() for seed in values.seeds)):
        raise InputError("--seeds takes whole numbers, such as 0,1,2")
    runs = Runs(
        data=files.local_path(values.data),
        workdir=files.local_path(values.workdir),
        table=values.table,
        seeds=tuple(dict.fromkeys(map(int, values.seeds))),
        only=tuple(values.only),
    )
    rows, folder = TABLES[runs.table](runs), runs.workdir / runs.table
    files.write_text(folder / "table.md", f"{text.markdown(rows)}\n")
    files.write_text(folder / "table.tex", f"{text.latex(rows)}\n")
    with (
        files.atomic_write(folder / "table.csv") as draft,
        draft.open("w", newline="", encoding="utf-8") as file,
    ):
        csv.writer(file, lineterminator="\n").writerows(rows)
    print(text.markdown(rows))


if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(as_main(run))

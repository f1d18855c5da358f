"""Rebuild a table of `docs/results.md`, as Markdown, CSV and LaTeX. The same command resumes.

python -m experiments.results --table=factory
"""

from collections.abc import Callable

from absl import app, flags

from csi_jax.cli.console import as_main
from csi_jax.errors import InputError
from csi_jax.evaluation import text
from csi_jax.runtime import files, outputs, tables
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
    folder = runs.workdir / runs.table
    with outputs.claimed_workdir(folder, ["table.md", "table.tex", "table.csv"]):
        rows = TABLES[runs.table](runs)
        outputs.write_text(folder / "table.md", f"{text.markdown(rows)}\n")
        outputs.write_text(folder / "table.tex", f"{text.latex(rows)}\n")
        tables.write(folder / "table.csv", [tables.frame(rows[1:], rows[0])])
        print(text.markdown(rows))


if __name__ == "__main__":
    define(flags.FLAGS)
    app.run(as_main(run))

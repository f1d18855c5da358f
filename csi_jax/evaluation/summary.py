"""A comparison as a paper would give it: each figure's mean ± deviation over seeds and folds."""

from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.evaluation import sweeps, text
from csi_jax.evaluation.costs import Cost
from csi_jax.evaluation.rows import known
from csi_jax.evaluation.table import ResultTable
from csi_jax.runtime import outputs, tables

PERCENTILES = (50, 67, 80, 90)
NOTE = (
    "Errors are in metres: the mean ± the standard deviation over the runs, of each run's mean and"
    " percentiles. Seconds include compiling."
)
_ERRORS = {"mean_error": "mean", **{f"p{share}_error": f"{share}%" for share in PERCENTILES}}
_OTHERS = {  # with their headings and factors
    "coverage90": ("inside radius90 (%)", 100),
    "train_seconds": ("training (s)", 1),
    "test_seconds": ("testing (s)", 1),
    "megabytes": ("size (MB)", 1),
}
Row = dict[str, Any]


def rows(table: ResultTable) -> list[Row]:
    """One for each kind of split and method. What is unknown is None."""
    found = []
    for own in table.splits:
        for name in own.methods:
            runs = tables.frame([_figures(run, name) for run in own.runs], [*_ERRORS, *_OTHERS])
            row = {"split": own.first.run.split, "method": name, "runs": len(runs)}
            for key, values in runs.astype(float).items():
                row[key] = known(values.mean(skipna=False))
                row[f"{key}_deviation"] = known(values.std(skipna=False))
            if own.reference:
                value, interval = own.ratios[name][own.reference] or (None, None)
                low, high = interval or (None, None)
                row |= {"ratio": value, "ratio_low": low, "ratio_high": high}
            found.append(row)
    return found


def cells(table: ResultTable) -> list[list[str]]:
    """A header, and those rows as text."""
    headings = [*_ERRORS.values(), *(heading for heading, _ in _OTHERS.values())]
    lines = [["split", "method", "runs", *headings]]
    for row in rows(table):
        errors = [text.spread(row[key], row[f"{key}_deviation"]) for key in _ERRORS]
        others = [
            "-" if row[key] is None else text.number(factor * row[key], 2)
            for key, (_, factor) in _OTHERS.items()
        ]
        lines.append([row["split"], text.label(row["method"]), str(row["runs"]), *errors, *others])
    if reference := table.reference:
        over = (own.ratios[name][reference] for own in table.splits for name in own.methods)
        column = [f"vs {text.label(reference)}", *(str(ratio or "-") for ratio in over)]
        lines = [[*line, cell] for line, cell in zip(lines, column, strict=True)]
    return lines


def write(table: ResultTable, folder: Path) -> None:
    """`table.csv` with every digit, `table.md` and `table.tex`; and a sweep's `sweep.csv`."""
    tables.write(folder / "table.csv", [tables.frame(rows(table))])
    lines, note = cells(table), f"{NOTE} {table.survey.provenance.credit}".strip()
    outputs.write_text(folder / "table.md", f"{text.markdown(lines, left=2)}\n\n{note}\n")
    outputs.write_text(folder / "table.tex", f"% {note}\n{text.latex(lines, left=2)}\n")
    if table.first.curves:
        tables.write(folder / "sweep.csv", [sweeps.scores(table)])


def _figures(run: ResultTable, name: str) -> list[float | None]:
    score, cost = run.scores[name], run.first.costs.get(name, Cost())
    percentiles = np.nanpercentile(run.errors(name), PERCENTILES)
    return [score["mean_error"], *percentiles, score["coverage90"], *cost[:2], cost.size / 1e6]

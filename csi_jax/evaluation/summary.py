"""A comparison as a paper would give it: each figure's mean ± deviation over seeds and folds."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.evaluation import text
from csi_jax.evaluation.costs import Cost
from csi_jax.evaluation.findings import Findings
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


def rows(findings: Findings) -> list[Row]:
    """One for each kind of split and method. What is unknown is None."""
    found = []
    for own in (findings, *findings.other_splits):
        for name in own.estimates:
            runs = np.array([_figures(run, name) for run in own.runs], float)
            row = {"split": own.split, "method": name, "runs": len(runs)}
            for key, values in zip([*_ERRORS, *_OTHERS], runs.T, strict=True):
                deviation = values.std(ddof=1) if len(values) > 1 else math.nan
                row |= {key: _known(values.mean()), f"{key}_deviation": _known(deviation)}
            found.append(row)
    return found


def table(found: list[Row]) -> list[list[str]]:
    """A header, and the rows as text."""
    headings = [*_ERRORS.values(), *(heading for heading, _ in _OTHERS.values())]
    lines = [["split", "method", "runs", *headings]]
    for row in found:
        cells = [text.spread(row[key], row[f"{key}_deviation"]) for key in _ERRORS]
        cells += [
            "-" if row[key] is None else text.number(factor * row[key], 2)
            for key, (_, factor) in _OTHERS.items()
        ]
        lines.append([row["split"], text.label(row["method"]), str(row["runs"]), *cells])
    return lines


def write(findings: Findings, folder: Path) -> None:
    """`table.csv` with every digit, `table.md` and `table.tex`."""
    found = rows(findings)
    tables.write(folder / "table.csv", [tables.frame(found)])
    note = f"{NOTE} {findings.credit}".strip()
    outputs.write_text(folder / "table.md", f"{text.markdown(table(found), left=2)}\n\n{note}\n")
    outputs.write_text(folder / "table.tex", f"% {note}\n{text.latex(table(found), left=2)}\n")


def _figures(run: Findings, name: str) -> list[float | None]:
    score, cost = run.scores[name], run.costs.get(name, Cost())
    percentiles = np.nanpercentile(run.errors(name), PERCENTILES)
    return [score["mean_error"], *percentiles, score["coverage90"], *cost[:2], cost.size / 1e6]


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)

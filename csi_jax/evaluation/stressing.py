"""A model under changes and faults of its receiver: `stress`, and its results."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.errors import InputError, naming
from csi_jax.evaluation import changes, ratios, rows
from csi_jax.evaluation.rows import Rows
from csi_jax.evaluation.table import ResultTable
from csi_jax.evaluation.text import aligned, metres, share
from csi_jax.model import cmd
from csi_jax.model.locator import Locator
from csi_jax.model.model import without_phase
from csi_jax.positioner.positioner import Positioner, locator_of
from csi_jax.runtime import files, outputs, tables
from csi_jax.survey import fingerprint, lazy, splits, stream
from csi_jax.survey.survey import Survey
from csi_jax.training.workdir import open_workdir

_MOST_SAMPLES, _MOST_BYTES = 2048, 1 << 27
_HEADER = ["change", "mean", "vs unchanged", "CMD", "inside radius90", "unfamiliar", "misled"]
_MISLED = "Misled samples are called familiar, yet lie outside radius90."


class StressResults:
    """A row for each change. Get one from `stress`. It shows its table, like `Results`."""

    def __init__(self, table: ResultTable) -> None:
        self._table, self._changes = table, dict(iter(table.rows.groupby("run", sort=False)))
        count = len(_of(self._changes["unchanged"], "model"))
        note = f"{count} test samples; the changes are simulated. {_MISLED} {ratios.NOTE}"
        self._note = f"{note} {table.survey.provenance.credit}".strip()

    def __repr__(self) -> str:
        return f"{aligned(self._cells)}\n{self._note}"

    def _repr_html_(self) -> str:
        from csi_jax.evaluation.report import page  # matplotlib is slow to import

        return page.tabular(self._cells, self._note)

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """By change: `mean_error`, `cmd_error`, `coverage90`, `unfamiliar` and `misled`.

        The last three are shares. None stands for a radius or for CMD, if the model has none.
        """
        return {change: _score(own) for change, own in self._changes.items()}

    def save(self, folder: files.PathLike) -> Path:
        """Write `stress.csv`, `metrics.json`, a figure and `report.html`, and give its path."""
        from csi_jax.evaluation.report import figures, page

        table, scores = self._table, self.scores
        with open_workdir(folder, **table.configs[""]) as workdir:
            workdir.record()
            outputs.write_json(workdir.path / "metrics.json", scores)
            lines = [{"change": change, **score} for change, score in scores.items()]
            tables.write(workdir.path / "stress.csv", [tables.frame(lines)])
            body = [self._repr_html_(), page.grid([figures.under_changes(scores)], workdir.path)]
            page.document(table, workdir.path, "Stress test on", body)
        return workdir.path / "report.html"

    @functools.cached_property
    def _cells(self) -> list[list[str]]:
        lines, usual = [_HEADER], _of(self._changes["unchanged"], "model")
        for change, own in self._changes.items():
            error, baseline, *shares = _score(own).values()
            errors = _of(own, "model")["error"].to_numpy(), usual["error"].to_numpy()
            growth = change != "unchanged" and ratios.of(*errors, rows.points(usual, "spot_"))
            means = metres(error), str(growth or "-"), metres(baseline)
            lines.append([change, *means, *map(share, shares)])
        return lines


def stress(
    model: Positioner, survey: Survey, *, seed: int = 0, command: str | None = None
) -> StressResults:
    """Test a model under simulated changes and faults of its receiver, beside CMD.

    Args:
      model: from `fit` or `Positioner.load`.
      survey: samples with positions that the model was not trained on. Of a large one, up to 2048
        samples or 128 MB are used, evenly spread.
      seed: picks the antennas, the subcarriers and the noise.
      command: what the report shows under "To reproduce".
    """
    locator = locator_of(model)
    with naming(survey.provenance.name):
        index, truth = _tested(locator, survey)
        usable = np.zeros(0, bool)
        if len(index):
            csi, usable = stream.clean(np.concatenate(list(locator.chunks(survey[index]))))
        if not usable.any():
            raise InputError("no test sample has both usable CSI and a position")
        samples = rows.samples(truth, truth).assign(index=index)[usable]
        found = rows.join(
            _located(locator, changed, samples.assign(run=name))
            for name, changed in changes.changed(csi[usable], locator.layout, seed)
        )
    table = ResultTable(
        rows=found,
        methods=("model", "cmd"),
        survey=survey,
        command=command or f"csi_jax.stress(model, survey, seed={seed})",
        configs={"": config_of(model, survey, seed)},
    )
    return StressResults(table)


def config_of(model: Positioner, survey: Survey, seed: int) -> dict[str, Any]:
    """What tells one stress test from another in a work directory."""
    locator = locator_of(model)
    data = fingerprint.of(survey[_tested(locator, survey)[0]])
    return {"command": "stress", "model": locator.model.identity, "data": data, "seed": int(seed)}


def _tested(locator: Locator, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Their rows, and their positions."""
    fitted = locator.model
    truth = fitted.truth(fitted.possible(survey))
    most = min(_MOST_SAMPLES, lazy.samples_in(_MOST_BYTES, survey.csi.shape))
    index = splits.thinned(np.flatnonzero(np.isfinite(truth).all(axis=1)), most)
    return index, truth[index]


def _located(locator: Locator, csi: np.ndarray, samples: Rows) -> Rows:
    """The model's rows, and CMD's if the model keeps that."""
    fitted = locator.model
    csi = without_phase(csi) if fitted.amplitudes_only else csi
    own, baseline = locator.run(csi), cmd.locate(fitted, Survey(csi))
    found = rows.located(
        samples, "model", locator.as_estimate(own.position, own.radius, own.familiar)
    )
    return rows.join([found, rows.located(samples, "cmd", baseline)]) if baseline else found


def _of(change: Rows, method: str) -> Rows:
    return change[change["method"] == method]


def _score(change: Rows) -> dict[str, float | None]:
    """Means over the samples that the change leaves anything of."""
    own = _of(change, "model").dropna(subset="error")
    outcomes = {
        "mean_error": own["error"],
        "cmd_error": _of(change, "cmd")["error"],
        "coverage90": own["inside"],
        "unfamiliar": 1 - own["familiar"],
        "misled": own["familiar"] * (1 - own["inside"]),
    }
    return {name: rows.known(column.mean()) for name, column in outcomes.items()}

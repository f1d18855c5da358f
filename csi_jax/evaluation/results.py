"""What `evaluate` and `compare` return."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.errors import InputError
from csi_jax.evaluation import costs, findings, rows, summary, sweeps
from csi_jax.evaluation.report import floor_plan as plans
from csi_jax.evaluation.report import writing
from csi_jax.evaluation.table import ResultTable
from csi_jax.evaluation.text import aligned
from csi_jax.model.estimate import Estimate
from csi_jax.model.model import Model
from csi_jax.model.schema import describe
from csi_jax.positioner import Positioner
from csi_jax.runtime import files, hosts, outputs
from csi_jax.training import contents
from csi_jax.training.assembly import write_model
from csi_jax.training.workdir import inputs_of, open_workdir, run_format_of

_OF_EACH_METHOD = ("seed", "test_fraction", "split", "test_data", "data")


class Results:
    """Some methods' estimates of the same test samples. Get one from `evaluate` or `compare`.

    It shows its table when printed, and in a notebook.
    """

    def __init__(self, table: ResultTable) -> None:
        self._table = table

    def __repr__(self) -> str:
        table, texts = self._table, []
        for own in table.splits:
            lines = [*findings.failures(own), findings.lead(own), aligned(findings.cells(own))]
            texts.append("\n".join(filter(None, [*lines, findings.notes(own)])))
        if len(table.configs) > 1:
            texts.append(f"{aligned(summary.cells(table), left=2)}\n{summary.NOTE}")
        if table.first.curves:
            texts.append(f"{aligned(sweeps.cells(table), left=3)}\n{sweeps.NOTE}")
        return "\n\n".join(texts)

    def _repr_html_(self) -> str:
        from csi_jax.evaluation.report import page  # matplotlib is slow to import

        return page.summary(self._table)

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """Each method's `metrics.error_summary` and its share of `unfamiliar` samples, by name."""
        return {name: dict(self._table.scores[name]) for name in self._table.methods}

    @property
    def summary(self) -> list[dict[str, Any]]:
        """The rows of `table.csv`, one for each `split` and `method`, as pandas takes them.

        Over the `runs`, which are the seeds and folds, each has the mean of `mean_error`,
        `p50_error`, `p67_error`, `p80_error`, `p90_error`, `coverage90`, `train_seconds`,
        `test_seconds` and `megabytes`; and their standard deviations, with `_deviation` added.
        With a `reference`, `ratio` is the mean error over that method's, and `ratio_low` and
        `ratio_high` are its 95% interval.
        """
        return summary.rows(self._table)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Each method's estimates of the test samples, by name."""
        table = self._table
        return {name: rows.estimate(table.test[name], table.crs) for name in table.methods}

    @property
    def models(self) -> dict[str, Positioner]:
        """The trained methods' models, by name."""
        return {name: Positioner(fitted) for name, fitted in self._table.first.models.items()}

    @property
    def rows(self) -> np.ndarray:
        """The test samples' row numbers in the survey."""
        return self._table.test[self._table.main]["index"].to_numpy(copy=True)

    def errors(self, method: str | None = None) -> np.ndarray:
        """A method's error at each test sample, NaN where there is none; by default the first's."""
        names = self._table.methods
        if method not in (None, *names):
            raise InputError(f"there are results for {', '.join(names)}, not for {method!r}")
        return self._table.errors(method or self._table.main)

    def save(
        self,
        folder: files.PathLike,
        *,
        floor_plan: files.PathLike | None = None,
        floor_plan_extent: Sequence[float] | None = None,
    ) -> Path:
        """Write the metrics, predictions, figures and `report.html`, and give the report's path.

        After `compare` there is also the `summary` as `table.csv`, `table.md` and `table.tex`, and
        a folder for each method, with its model if it has one; a sweep adds `sweep.csv`.
        Each of several seeds, folds or kinds of split gets a folder with all that, but a fold no
        report. A folder that holds another test's results is refused, and so is one with an input
        or a file of yours under a name that would be written.

        Args:
          folder: where to write.
          floor_plan: a picture to draw under every map.
          floor_plan_extent: its left, right, bottom and top edges, in the survey's coordinates.
        """
        table = self._table
        where = np.r_[table.first.train, table.truth]
        plan = plans.read(floor_plan, floor_plan_extent, where, table.crs)
        path, inputs = files.local_path(folder), inputs_of(table.configs[""])
        with outputs.sparing(inputs + ([files.local_path(floor_plan)] if floor_plan else [])):
            hosts.on_first(lambda: _require(table, path))
            hosts.on_first(lambda: _save(dataclasses.replace(table, floor_plan=plan), path))
        return path / "report.html"


def _require(table: ResultTable, folder: Path) -> None:
    """Refuse now what `_save` would."""
    for name, config in table.configs.items():
        run_format_of(folder / name, **config)
    for trial in table.trials if table.is_comparison else ():
        own, config = folder / trial.run.name, table.configs[trial.run.name]
        for name, fitted in trial.models.items():
            run_format_of(own / name, **_config_of(fitted, config))
        for name in table.methods:
            contents.require_method(own / name)


def _save(table: ResultTable, folder: Path) -> None:
    with outputs.claimed_workdir(folder):
        for name, config in table.configs.items():
            own = table.within(name)
            is_run = own.first.run.name == name
            with open_workdir(folder / name, **config) as workdir:
                workdir.record()
                if table.is_comparison:
                    summary.write(own, workdir.path)
                    if is_run:
                        _save_methods(own, config, workdir.path)
                if is_run and own.first.run.fold:
                    writing.write_numbers(own, own.main, workdir.path)
                else:
                    writing.write_report(own, workdir.path)


def _save_methods(table: ResultTable, config: dict[str, Any], folder: Path) -> None:
    for name, fitted in table.first.models.items():
        with open_workdir(folder / name, **_config_of(fitted, config)) as workdir:
            workdir.record()
            write_model(fitted, workdir.path)
            costs.record(workdir.path, table.first.costs[name].train_seconds)
    for name in table.methods:
        writing.write_numbers(table, name, folder / name)


def _config_of(fitted: Model, comparison: dict[str, Any]) -> dict[str, Any]:
    """That of a method's folder."""
    method, shared = fitted.method, {key: comparison[key] for key in _OF_EACH_METHOD}
    return shared | {"recipe": describe(method.recipe), "code": method.code_fingerprint}


def table_of(results: Results) -> ResultTable:
    """What is behind the public class, for the experiments' own figures and tables."""
    return results._table  # noqa: SLF001  (the class's own module)


def with_estimates(results: Results, estimates: dict[str, Estimate]) -> Results:
    """The same test, with these methods after the main one."""
    table = table_of(results)
    added = [rows.located(table.test[table.main], *own) for own in estimates.items()]
    found = rows.join([table.rows[~table.rows["method"].isin(estimates)], *added])
    methods = tuple(dict.fromkeys([table.main, *estimates, *table.methods]))
    return Results(dataclasses.replace(table, rows=found, methods=methods))

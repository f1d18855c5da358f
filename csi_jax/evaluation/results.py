"""What `evaluate` and `compare` return."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax.errors import InputError
from csi_jax.evaluation import costs, summary
from csi_jax.evaluation.comparison import Compared
from csi_jax.evaluation.findings import Findings
from csi_jax.evaluation.report import floor_plan as plans
from csi_jax.evaluation.report import writing
from csi_jax.evaluation.text import aligned
from csi_jax.model.estimate import Estimate
from csi_jax.model.model import Model
from csi_jax.model.schema import describe
from csi_jax.positioner import Positioner
from csi_jax.runtime import files, hosts, outputs
from csi_jax.training import contents
from csi_jax.training.assembly import write_model
from csi_jax.training.workdir import inputs_of, open_workdir, require_workdir

_OF_EACH_METHOD = ("seed", "test_fraction", "split", "test_data", "data")


class Results:
    """Some methods' estimates of the same test samples. Get one from `evaluate` or `compare`.

    It shows its table when printed, and in a notebook.
    """

    def __init__(
        self, findings: Findings, config: dict[str, Any], parts: "dict[str, Results] | None" = None
    ) -> None:
        inner = {name: part._compared for name, part in (parts or {}).items()}  # noqa: SLF001
        self._findings = findings
        self._compared: Compared = Compared(findings, config, inner)

    def __repr__(self) -> str:
        splits = self._findings, *self._findings.other_splits
        texts = [
            "\n".join(
                filter(None, [*own.failures(), own.lead(), aligned(own.table()), own.notes()])
            )
            for own in splits
        ]
        if self._compared.parts:
            texts.append(f"{aligned(summary.table(self.summary), left=2)}\n{summary.NOTE}")
        return "\n\n".join(texts)

    def _repr_html_(self) -> str:
        from csi_jax.evaluation.report import page  # matplotlib is slow to import

        return page.summary(self._findings)

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """Each method's `metrics.error_summary` and its share of `unfamiliar` samples, by name."""
        return {name: dict(score) for name, score in self._findings.scores.items()}

    @property
    def summary(self) -> list[dict[str, Any]]:
        """The rows of `table.csv`, one for each `split` and `method`, as pandas takes them.

        Over the `runs`, which are the seeds and folds, each has the mean of `mean_error`,
        `p50_error`, `p67_error`, `p80_error`, `p90_error`, `coverage90`, `train_seconds`,
        `test_seconds` and `megabytes`; and their standard deviations, with `_deviation` added.
        """
        return summary.rows(self._findings)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Each method's estimates of the test samples, by name."""
        return dict(self._findings.estimates)

    @property
    def models(self) -> dict[str, Positioner]:
        """The trained methods' models, by name."""
        return {name: Positioner(fitted) for name, fitted in self._findings.models.items()}

    @property
    def rows(self) -> np.ndarray:
        """The test samples' row numbers in the survey."""
        return self._findings.rows.copy()

    def errors(self, method: str | None = None) -> np.ndarray:
        """A method's error at each test sample, NaN where there is none; by default the first's."""
        names = self._findings.estimates
        if method not in (None, *names):
            raise InputError(f"there are results for {', '.join(names)}, not for {method!r}")
        return self._findings.errors(method or self._findings.main)

    def save(
        self,
        folder: files.PathLike,
        *,
        floor_plan: files.PathLike | None = None,
        floor_plan_extent: Sequence[float] | None = None,
    ) -> Path:
        """Write the metrics, predictions, figures and `report.html`, and give the report's path.

        After `compare` there is also the `summary` as `table.csv`, `table.md` and `table.tex`, and
        a folder for each method, with its model if it has one. Each of several seeds, folds or
        kinds of split gets a folder with all that, but a fold no report. A folder that holds
        another test's results is refused, and so is one with an input or a file of yours under a
        name that would be written.

        Args:
          folder: where to write.
          floor_plan: a picture to draw under every map.
          floor_plan_extent: its left, right, bottom and top edges, in the survey's coordinates.
        """
        own = self._findings
        plan = plans.read(floor_plan, floor_plan_extent, np.r_[own.train, own.truth], own.crs)
        path, inputs = files.local_path(folder), inputs_of(self._compared.config)
        with outputs.sparing(inputs + ([files.local_path(floor_plan)] if floor_plan else [])):
            hosts.on_first(lambda: _require(self._compared, path))
            hosts.on_first(lambda: _save(self._compared, path, plan))
        return path / "report.html"


def _require(compared: Compared, folder: Path) -> None:
    """Refuse now what `_save` would."""
    findings, config, parts = compared
    require_workdir(folder, **config)
    for name, part in parts.items():
        _require(part, folder / name)
    if config["command"] == "compare" and not parts:
        for name, fitted in findings.models.items():
            require_workdir(folder / name, **_config_of(fitted, config))
        for name in findings.estimates:
            contents.require_method(folder / name)


def _save(compared: Compared, folder: Path, plan: plans.FloorPlan | None) -> None:
    findings, config, parts = compared
    with open_workdir(folder, **config) as workdir:
        workdir.record()
        for name, part in parts.items():
            _save(part, workdir.path / name, plan)
        if config["command"] == "compare":
            summary.write(findings, workdir.path)
            if not parts:
                _save_methods(findings, config, workdir.path)
        if config.get("folds") and not parts:
            writing.write_numbers(findings, findings.main, workdir.path)
        else:
            writing.write_report(dataclasses.replace(findings, floor_plan=plan), workdir.path)


def _save_methods(findings: Findings, config: dict[str, Any], folder: Path) -> None:
    for name, fitted in findings.models.items():
        with open_workdir(folder / name, **_config_of(fitted, config)) as workdir:
            workdir.record()
            write_model(fitted, workdir.path)
            costs.record(workdir.path, findings.costs[name].train_seconds)
    for name in findings.estimates:
        writing.write_numbers(findings, name, folder / name)


def _config_of(fitted: Model, comparison: dict[str, Any]) -> dict[str, Any]:
    """That of a method's folder."""
    method, shared = fitted.method, {key: comparison[key] for key in _OF_EACH_METHOD}
    return shared | {"recipe": describe(method.recipe), "code": method.code_fingerprint}


def results_of(compared: Compared) -> Results:
    """The public class for what a folder holds."""
    parts = {name: results_of(part) for name, part in compared.parts.items()}
    return Results(compared.findings, compared.config, parts)


def findings_of(results: Results) -> Findings:
    """What is behind the public class, for the experiments' own figures and tables."""
    return results._findings  # noqa: SLF001  (the class's own module)


def with_estimates(results: Results, estimates: dict[str, Estimate]) -> Results:
    """The same test with other rows."""
    findings = dataclasses.replace(findings_of(results), estimates=estimates)
    return results_of(results._compared._replace(findings=findings))  # noqa: SLF001  (as above)

"""A model under changes and faults of its receiver: `stress`, and its results."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from csi_jax import metrics
from csi_jax.errors import InputError, naming
from csi_jax.evaluation import changes, ratios
from csi_jax.evaluation.ratios import Ratio
from csi_jax.evaluation.text import aligned, metres
from csi_jax.evaluation.train_test import UNNAMED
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


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Origin:
    """What a report says of its origin."""

    name: str
    note: str
    command: str
    config: dict[str, Any]


class StressResults:
    """A row for each change. Get one from `stress`. It shows its table, like `Results`."""

    def __init__(
        self, scores: dict[str, dict[str, Any]], growth: dict[str, Ratio | None], source: _Origin
    ) -> None:
        self._scores, self._growth, self._source = scores, growth, source

    def __repr__(self) -> str:
        return f"{aligned(self._table())}\n{self._source.note}"

    def _repr_html_(self) -> str:
        from csi_jax.evaluation.report import page  # matplotlib is slow to import

        return page.table(self._table(), self._source.note)

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """By change: `mean_error`, `cmd_error`, `coverage90`, `unfamiliar` and `misled`.

        The last three are shares. None stands for a radius or for CMD, if the model has none.
        """
        return {change: dict(score) for change, score in self._scores.items()}

    def save(self, folder: files.PathLike) -> Path:
        """Write `stress.csv`, `metrics.json`, a figure and `report.html`, and give its path."""
        from csi_jax.evaluation.report import drawing, figures, page

        source = self._source
        with open_workdir(folder, **source.config) as workdir:
            workdir.record()
            outputs.write_json(workdir.path / "metrics.json", self._scores)
            rows = [{"change": change, **score} for change, score in self._scores.items()]
            tables.write(workdir.path / "stress.csv", [tables.frame(rows)])
            drawn = figures.under_changes(self._scores)
            drawing.save(drawn.figure, workdir.path / "figures" / drawn.name)
            body = [self._repr_html_(), page.figure(drawn, workdir.path / "figures")]
            text = page.document(f"Stress test on {source.name}", body, source.command)
            outputs.write_text(workdir.path / "report.html", text)
        return workdir.path / "report.html"

    def _table(self) -> list[list[str]]:
        rows = [_HEADER]
        for change, score in self._scores.items():
            error, baseline = score["mean_error"], score["cmd_error"]
            shares = (score[key] for key in ("coverage90", "unfamiliar", "misled"))
            rows.append(
                [
                    change,
                    "-" if error is None else metres(error),
                    str(self._growth.get(change) or "-"),
                    "-" if baseline is None else metres(baseline),
                    *("-" if share is None else f"{share:.0%}" for share in shares),
                ]
            )
        return rows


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
        rows, truth = _tested(locator, survey)
        usable = np.zeros(0, bool)
        if len(rows):
            csi, usable = stream.clean(np.concatenate(list(locator.chunks(survey[rows]))))
        if not usable.any():
            raise InputError("no test sample has both usable CSI and a position")
        truth = truth[usable]
        found = {
            name: _outcomes(locator, changed, truth)
            for name, changed in changes.changed(csi[usable], locator.layout, seed)
        }
    scores = {name: _means(outcomes) for name, outcomes in found.items()}
    unchanged = found.pop("unchanged")["mean_error"]
    growth = {name: ratios.of(own["mean_error"], unchanged, truth) for name, own in found.items()}
    note = f"{usable.sum()} test samples; the changes are simulated. {_MISLED} {ratios.NOTE}"
    source = _Origin(
        name=survey.provenance.name or UNNAMED,
        note=f"{note} {survey.provenance.credit}".strip(),
        command=command or f"csi_jax.stress(model, survey, seed={seed})",
        config=config_of(model, survey, seed),
    )
    return StressResults(scores, growth, source)


def config_of(model: Positioner, survey: Survey, seed: int) -> dict[str, Any]:
    """What tells one stress test from another in a work directory."""
    locator = locator_of(model)
    data = fingerprint.of(survey[_tested(locator, survey)[0]])
    return {"command": "stress", "model": locator.model.identity, "data": data, "seed": int(seed)}


def _tested(locator: Locator, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Their rows, and their positions from the model's origin."""
    fitted = locator.model
    truth = fitted.truth(fitted.possible(survey)) - fitted.origin
    most = min(_MOST_SAMPLES, lazy.samples_in(_MOST_BYTES, survey.csi.shape))
    rows = splits.thinned(np.flatnonzero(np.isfinite(truth).all(axis=1)), most)
    return rows, truth[rows]


def _outcomes(locator: Locator, csi: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """What each score is the mean of; NaN for a sample that the change leaves nothing of."""
    fitted = locator.model
    csi = without_phase(csi) if fitted.amplitudes_only else csi
    found = locator.run(csi)
    error = metrics.errors(found.position, truth)
    baseline = cmd.locate(fitted, Survey(csi))
    cmd_error = (
        error * np.nan
        if baseline is None
        else metrics.errors(baseline.position - fitted.origin, truth)
    )
    inside = np.where(np.isfinite(found.radius), error <= found.radius, np.nan)
    return {
        "mean_error": error,
        "cmd_error": cmd_error,
        "coverage90": inside,
        "unfamiliar": np.where(np.isfinite(error), ~found.familiar, np.nan),
        "misled": found.familiar * (1 - inside),
    }


def _means(outcomes: dict[str, np.ndarray]) -> dict[str, float | None]:
    return {
        name: float(np.nanmean(column)) if np.isfinite(column).any() else None
        for name, column in outcomes.items()
    }

"""`csi-jax chart`: a chart of some walks, scored on the others if the survey has positions."""

import dataclasses
import logging
from typing import Any

import numpy as np

from csi_jax import metrics
from csi_jax.auditing.audit import Audited
from csi_jax.charting import triplet
from csi_jax.errors import InputError, naming
from csi_jax.evaluation.findings import label_notes
from csi_jax.evaluation.text import aligned, metres
from csi_jax.evaluation.train_test import UNNAMED
from csi_jax.model.locator import Locator
from csi_jax.model.model import Model
from csi_jax.positioner import charts
from csi_jax.recipes import Fast
from csi_jax.runtime import files, hosts
from csi_jax.survey import splits
from csi_jax.survey.survey import Survey, order_of, positions_of
from csi_jax.training.checking import checked
from csi_jax.training.workdir import Saving, open_workdir, stored_run

_log = logging.getLogger(__name__)
_SCORED, _FEWEST_SCORED, _FEWEST_TRACKS = 4000, 20, 5
_MEASURES = ("trustworthiness", "continuity", "kruskal_stress")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChartFindings:
    """A chart's model, and what its report shows."""

    fitted: Model
    data: str
    credit: str
    command: str
    walked: np.ndarray  # the chart coordinates of some training samples
    track: np.ndarray  # of each of those
    repairs: tuple[str, ...] = ()  # what the audit did to the labels
    truth: np.ndarray | None = None  # of the held-out samples
    placed: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # after the affine fit
    scores: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        assert self.fitted.chart is not None
        table = aligned(self.table()) if self.scores else ""
        return "\n".join(filter(None, [*self.fitted.chart.warnings(), table, self.notes()]))

    def table(self) -> list[list[str]]:
        """A header and a row for each method."""
        rows = [["method", "affine error", "trustworthiness", "continuity", "Kruskal stress"]]
        for name, score in self.scores.items():
            rows.append(
                [name, metres(score["affine_error"]), *(f"{score[m]:.3f}" for m in _MEASURES)]
            )
        return rows

    def notes(self) -> str:
        """The score without labels, and the conditions of the test."""
        test = "The survey has too few positions to test the chart against."
        if self.truth is not None:
            test = (
                f"{len(self.truth)} samples of held-out walks. The affine map is fitted on the"
                " training walks; the positions serve nothing else."
            )
            test = "\n".join([test, *label_notes(self.truth, self.repairs)])
        return "\n".join(filter(None, [str(self.fitted.chart), test, self.credit]))

    def record(self) -> dict[str, Any]:
        """The content of `metrics.json`."""
        assert self.fitted.chart is not None
        own = self.scores.get("chart", {})
        record = {**own, "methods": self.scores, "repairs": list(self.repairs)}
        return record | {"without_labels": self.fitted.chart._asdict()}


def chart_and_test(
    survey: Survey,
    recipe: Fast,
    *,
    test_fraction: float,
    seed: int,
    workdir: files.PathLike,
    saving: Saving,
    command: str,
) -> ChartFindings:
    """The model goes into the work directory."""
    config = {"command": "chart", "test_fraction": float(test_fraction)}
    with naming(survey.provenance.name), hosts.together():
        data = Audited(survey, 2)
        if survey.position is not None:
            data = checked(survey, recipe.dimensions, recipe.keep_labels, workdir)
        survey, lost = data.survey, data.unlabelled & ("migrated" not in stored_run(workdir))
        is_test = _held_out(survey, lost, test_fraction, seed)
        train = survey[~is_test]
        with open_workdir(workdir, **config) as folder:
            fitted = charts.chart_in(saving._replace(workdir=folder), train, recipe, seed)
        locator, order = Locator(fitted), order_of(train)
        some = splits.thinned(np.arange(len(order.rows)), _SCORED)
        found = ChartFindings(
            fitted=fitted,
            data=survey.provenance.name or UNNAMED,
            credit=survey.provenance.credit,
            command=command,
            walked=locator.locate(train[order.rows[some]]).position,
            track=order.track[some],
            repairs=tuple(data.repairs),
        )
        if not is_test.any():
            return found
        parts = [_labelled(part, data.dimensions) for part in (train, survey[is_test])]
        _log.info("The triplet network, for comparison:")
        points = {
            "chart": [locator.locate(part).position for part in parts],
            "triplet": triplet.points(charts.walked(train), parts, recipe, seed),
        }
        return _scored(found, points, *(positions_of(part, data.dimensions) for part in parts))


def _scored(
    found: ChartFindings, points: dict[str, list[np.ndarray]], known: np.ndarray, truth: np.ndarray
) -> ChartFindings:
    placed, scores = {}, {}
    for name, (own, new) in points.items():
        placed[name] = metrics.affine_fit(known, own, new)
        scores[name] = {measure: getattr(metrics, measure)(truth, new) for measure in _MEASURES}
        scores[name]["affine_error"] = float(np.nanmean(metrics.errors(placed[name], truth)))
    return dataclasses.replace(found, truth=truth, placed=placed, scores=scores)


def _held_out(survey: Survey, lost: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Whole tracks; or the end of each, if they are under five. None without enough positions.

    A track that has `lost` all its labels to the audit is not among the whole ones.
    """
    if not 0 <= fraction < 1:
        raise InputError(f"test_fraction must be at least 0 and below 1, not {fraction}")
    order, is_test = order_of(survey), np.zeros(len(survey), bool)
    if survey.position is None or fraction == 0 or len(order.rows) == 0:
        return is_test
    track = order.track
    if track[-1] + 1 >= _FEWEST_TRACKS:
        has_labels = np.bincount(track, ~lost[order.rows]) > 0
        known = np.where(has_labels[track, None], np.zeros(2), np.nan)
        is_test[order.rows] = splits.held_out(known, track, fraction, seed, "group")
    else:
        sizes = np.bincount(track)
        is_test[order.rows] = (
            np.cumsum(sizes)[track] - np.arange(len(track)) <= fraction * sizes[track]
        )
    is_known = np.isfinite(survey.position[:, :2]).all(axis=1)
    spots = (len(np.unique(survey.position[is_known & own], axis=0)) for own in (is_test, ~is_test))
    return is_test & (min(spots) >= _FEWEST_SCORED)


def _labelled(survey: Survey, dimensions: int) -> Survey:
    is_known = np.isfinite(positions_of(survey, dimensions)).all(axis=1)
    return survey[splits.thinned(np.flatnonzero(is_known), _SCORED)]

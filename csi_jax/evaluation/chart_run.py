"""`csi-jax chart`: a chart of some walks, scored on the others if the survey has positions."""

import logging

import numpy as np

from csi_jax import metrics
from csi_jax.auditing.audit import Audited
from csi_jax.charting import triplet
from csi_jax.errors import InputError, naming
from csi_jax.evaluation import rows
from csi_jax.evaluation.protocol import Run
from csi_jax.evaluation.table import ResultTable, Trial
from csi_jax.evaluation.train_test import without_radius
from csi_jax.model.locator import Locator
from csi_jax.positioner import charts
from csi_jax.recipes import Fast
from csi_jax.runtime import files, hosts, tables
from csi_jax.survey import splits
from csi_jax.survey.survey import Survey, order_of, positions_of
from csi_jax.training.checking import checked
from csi_jax.training.workdir import Saving, open_workdir, run_format_of

_log = logging.getLogger(__name__)
_SCORED, _FEWEST_SCORED, _FEWEST_TRACKS = 4000, 20, 5


def chart_and_test(
    survey: Survey,
    recipe: Fast,
    *,
    test_fraction: float,
    seed: int,
    workdir: files.PathLike,
    saving: Saving,
    command: str,
) -> ResultTable:
    """The model goes into the work directory.

    The rows have `chart_x` and `chart_y`, before the affine fit. Some are of the "training" walks.
    """
    config = {"command": "chart", "test_fraction": float(test_fraction)}
    with naming(survey.provenance.name), hosts.together():
        data = Audited(survey, 2)
        if survey.position is not None:
            data = checked(survey, recipe.dimensions, recipe.keep_labels, workdir)
        survey, lost = data.survey, data.unlabelled & run_format_of(workdir).repairs
        is_test = _held_out(survey, lost, test_fraction, seed)
        train = survey[~is_test]
        with open_workdir(workdir, **config) as folder:
            fitted = charts.chart_in(saving._replace(workdir=folder), train, recipe, seed)
        locator, order = Locator(fitted), order_of(train)
        some = splits.thinned(np.arange(len(order.rows)), _SCORED)
        walked = rows.axes(locator.locate(train[order.rows[some]]).position, "chart_")
        found = [tables.frame(walked).assign(part="training", track=order.track[some])]
        if is_test.any():
            parts = [_labelled(part, data.dimensions) for part in (train, survey[is_test])]
            known, truth = (positions_of(part, data.dimensions) for part in parts)
            samples = rows.samples(truth, truth)
            _log.info("The triplet network, for comparison:")
            points = {
                "chart": [locator.locate(part).position for part in parts],
                "triplet": triplet.points(charts.walked(train), parts, recipe, seed),
            }
            for name, (own, new) in points.items():
                placed = without_radius(metrics.affine_fit(known, own, new))
                found.append(rows.located(samples, name, placed, **rows.axes(new, "chart_")))
    run = Run("group", seed, test_fraction)
    return ResultTable(
        rows=rows.join(found),
        trials=(Trial(run=run, train=np.zeros((0, 2)), models={"chart": fitted}),),
        methods=("chart", "triplet") if is_test.any() else (),
        survey=survey,
        command=command,
        configs={"": config},
        repairs=tuple(data.repairs),
    )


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

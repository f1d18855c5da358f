"""The rows of a table of results, one for each sample, method and run, as a pandas frame.

run, method         the run's folder, or a stress test's change; the method's name
split, seed, fold   of a run that splits a survey
part                "test"; "held_out" of a model's own training; or a sweep's "validation"
index               the sample's row in its survey
true_x, y, z        its label
spot_x, y, z        its label without jitter, which tells the samples of one position
file, group, track  where the survey has them; `period` is its day, or else its file or group
x, y, z, radius90   the estimate, in metres
error               NaN without an estimate or a label
inside, familiar    1 or 0; NaN for a method that has no radius, or cannot tell
setting, chosen     in a sweep
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from csi_jax import metrics
from csi_jax.evaluation import predictions, site
from csi_jax.model.estimate import Estimate
from csi_jax.runtime import tables
from csi_jax.survey import geo
from csi_jax.survey.survey import Survey

if TYPE_CHECKING:
    import pandas as pd

Rows: TypeAlias = "pd.DataFrame"
LABELS = ("file", "group", "track")


def samples(truth: np.ndarray, spots: np.ndarray, survey: Survey | None = None) -> Rows:
    """The columns that are the same for all methods."""
    columns = {"index": np.arange(len(truth)), **axes(truth, "true_"), **axes(spots, "spot_")}
    if survey is not None:
        has = survey.provenance.file, survey.group, survey.track
        for name, own in zip(LABELS, has, strict=True):
            if own is not None:
                columns[name] = predictions.exact(predictions.labels_of(survey, name))
        if periods := site.periods_of(survey):
            columns["period"] = predictions.exact(periods.names)
    return tables.frame(columns)


def located(rows: Rows, method: str, estimate: Estimate, **columns: Any) -> Rows:
    """Those samples with a method's estimates of them."""
    error = metrics.errors(estimate.position, points(rows, "true_"))
    familiar = np.nan if estimate.familiar is None else estimate.familiar.astype(float)
    columns |= axes(estimate.position) | {"method": method, "part": "test", "familiar": familiar}
    return with_errors(rows, error, estimate.radius90, **columns)


def with_errors(rows: Rows, error: np.ndarray, radius: np.ndarray, **columns: Any) -> Rows:
    """Those samples with a method's errors and radii."""
    inside = np.where(np.isfinite(radius), error <= radius, np.nan)
    return rows.assign(error=error, radius90=radius.astype(float), inside=inside, **columns)


def join(parts: Iterable[Rows]) -> Rows:
    """One after another."""
    import pandas as pd  # which is slow to import

    return pd.concat(parts, ignore_index=True)


def axes(position: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """Positions [n, 2 or 3] as columns."""
    return {prefix + axis: own.astype(float) for axis, own in zip("xyz", position.T, strict=False)}


def points(rows: Rows, prefix: str = "") -> np.ndarray:
    """Those columns as positions again."""
    return rows.filter([prefix + axis for axis in "xyz"]).to_numpy(copy=True)


def estimate(rows: Rows, crs: str | None) -> Estimate:
    """What one method's rows were made from."""
    position, familiar = points(rows), rows["familiar"].to_numpy()
    known = None if np.isnan(familiar).any() else familiar == 1
    radius = rows["radius90"].to_numpy(copy=True)
    return Estimate(position, radius, geo.degrees_of(position, crs), known)


def score(rows: Rows) -> dict[str, Any]:
    """One method's `metrics.error_summary`, and the unfamiliar share of the located samples."""
    found = metrics.error_summary(points(rows), points(rows, "true_"), rows["radius90"].to_numpy())
    return found | {"unfamiliar": known((1 - rows["familiar"][rows["x"].notna()]).mean())}


def known(value: float) -> float | None:
    """None for NaN, as JSON needs."""
    return None if np.isnan(value) else float(value)


def positions(rows: Rows) -> int:
    """How many differ."""
    return len(np.unique(points(rows, "spot_"), axis=0))


def by(rows: Rows, prefix: str) -> Rows:
    """A row for each "spot_" or "period", with its samples' count and means; the worst first."""
    keys = [column for column in rows if column.startswith(prefix)]
    found = rows.groupby(keys, sort=False, dropna=False, as_index=False).agg(
        samples=("error", "size"),
        mean_error=("error", "mean"),
        radius90=("radius90", "mean"),
        coverage90=("inside", "mean"),
    )
    return found.sort_values("mean_error", ascending=False, kind="stable")

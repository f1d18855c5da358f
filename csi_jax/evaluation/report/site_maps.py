"""The maps that help to decide what to survey next."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from csi_jax.evaluation import rows, site
from csi_jax.evaluation.report.drawing import COLOURS, Drawn, map_of
from csi_jax.evaluation.table import ResultTable

NAMES = ("error_map", "radius_map", "gaps", "suspects")
_FEW = 150  # positions, which get large dots


def draw(table: ResultTable) -> Iterator[Drawn]:
    """Errors, radii, gaps and doubted labels."""
    spots, name = rows.by(table.scored, "spot_"), table.label(table.main)
    which = "test samples" if table.validated.empty else "test and held-out training samples"
    caption = f"The mean error of {name} at each position, over its {which}."
    figure = _by_position(table, spots, "mean_error", "mean error (m)")
    yield Drawn("error_map", "Where the errors are", caption=caption, figure=figure)
    if spots["radius90"].notna().all():
        caption = "The mean radius90 of the same samples: where the model knows that it is unsure."
        figure = _by_position(table, spots, "radius90", "mean radius90 (m)")
        yield Drawn("radius_map", "Where the radius is wide", caption=caption, figure=figure)
    if table.gaps is not None:
        caption = (
            "The distance to the nearest surveyed position, within the survey's outline. Walls and"
            " buildings are not known, so skip a gap that no device can enter."
        )
        yield Drawn("gaps", "Gaps in the survey", caption=caption, figure=_gaps(table, table.gaps))
    if table.suspect is not None and len(table.suspect):
        plan = map_of(table)
        figure, (axes,) = plan.panels()
        plan.scatter(axes, table.surveyed, color="#999999")
        plan.scatter(axes, table.suspect, color=COLOURS[1], marker="x", linewidths=1, s=20)
        caption = "Crosses are the positions that the audit doubts, but that were trained on."
        yield Drawn("suspects", "Suspect labels", caption=caption, figure=figure)


def _by_position(table: ResultTable, spots: rows.Rows, column: str, text: str) -> Figure:
    position, values = rows.points(spots, "spot_"), spots[column].to_numpy()
    plan, order = map_of(table), np.argsort(values)  # the worst are drawn last, on top
    figure, (axes,) = plan.panels()
    plan.scatter(axes, table.first.train, color="#cccccc", s=4)
    is_few = len(values) <= _FEW
    top = (values.max() if is_few else np.quantile(values, 0.95)) or 1
    style: dict[str, Any] = {"s": 45, "edgecolors": "black", "linewidths": 0.3} if is_few else {}
    dots = plan.scatter(
        axes, position[order], values[order], vmin=0, vmax=top, cmap="cividis_r", **style
    )
    figure.colorbar(dots, ax=axes, label=text, extend="neither" if is_few else "max")
    return figure


def _gaps(table: ResultTable, gaps: site.Gaps) -> Figure:
    plan = map_of(table)
    figure, (axes,) = plan.panels()
    shading = axes.pcolormesh(
        gaps.x - plan.offset[0],
        gaps.y - plan.offset[1],
        gaps.distance,
        cmap="Oranges",
        vmin=0,
        alpha=1 if table.floor_plan is None else 0.6,
        rasterized=True,
    )
    plan.scatter(
        axes, table.surveyed, color="#333333", s=np.clip(1500 / len(table.surveyed), 0.5, 10)
    )
    for number, (x, y) in enumerate(gaps.suggested[:, :2] - plan.offset, start=1):
        box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6}
        axes.text(x, y, str(number), ha="center", va="center", size=8, bbox=box)
    figure.colorbar(shading, ax=axes, label="distance to the survey (m)")
    return figure

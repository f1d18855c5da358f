"""The tables that help to decide what to survey next, as rows of text."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from csi_jax.evaluation import rows, site
from csi_jax.evaluation.table import ResultTable
from csi_jax.evaluation.text import metres, share
from csi_jax.runtime.tables import write
from csi_jax.survey import geo

_ALL_ROWS, _WORST_ROWS = 60, 10
_COLUMNS = ["samples", "mean error", "radius90", "inside"]


def tables(table: ResultTable) -> Iterator[tuple[str, list[list[str]], str]]:
    """Headings, cells and notes: where to survey next; and errors by position, day or group."""
    name = "longitude, latitude" if table.crs else "x, y"
    if table.gaps is not None and len(found := table.gaps.suggested):
        pairs = zip(_places(table, found[:, :2]), found[:, 2], strict=True)
        lines = [[f"{at}: {place}", metres(gap)] for at, (place, gap) in enumerate(pairs, start=1)]
        note = "Each is the farthest place from the survey and from those above it."
        yield "Where to survey next", [[name, "distance"], *lines], note
    spots = rows.by(table.scored, "spot_")
    lines, note = _cells(spots, _places(table, rows.points(spots[:_ALL_ROWS], "spot_")))
    yield "By position", [[name, *_COLUMNS], *lines], f"{note} spots.csv has them all."
    if own := site.periods_of(table.survey):
        periods, noun = rows.by(table.scored, "period"), own.noun
        lines, note = _cells(periods, list(map(str, periods["period"])))
        note += " Days are in UTC." if noun == "day" else ""
        yield f"By {noun}", [[noun, *_COLUMNS], *lines], note


def write_spots(table: ResultTable, file: Path) -> None:
    """The held-out errors at each position, in the survey's own coordinates, the worst first."""
    spots = rows.by(table.scored, "spot_")
    if (degrees := geo.degrees_of(rows.points(spots, "spot_"), table.crs)) is not None:
        spots = spots.assign(**rows.axes(degrees, "spot_"))
    write(file, [spots.rename(columns=lambda name: name.removeprefix("spot_"))])


def _cells(means: rows.Rows, names: list[str]) -> tuple[list[list[str]], str]:
    lines, note = [], "The worst come first."
    if len(means) > _ALL_ROWS:
        means, note = means[:_WORST_ROWS], f"The worst {_WORST_ROWS} of {len(means)}."
    for name, own in zip(names, means.itertuples(), strict=False):
        radius = metres(rows.known(own.radius90)), share(rows.known(own.coverage90))
        lines.append([name, str(own.samples), metres(own.mean_error), *radius])
    return lines, note


def _places(table: ResultTable, position: np.ndarray) -> list[str]:
    """To a thousandth of the site's size; or to six decimals of a degree."""
    if (degrees := geo.degrees_of(position, table.crs)) is not None:
        return [f"{x:.6f}, {y:.6f}" for x, y in degrees[:, :2]]
    digits = max(int(np.ceil(3 - np.log10(np.ptp(table.surveyed, axis=0).max() or 1))), 0)
    return [f"{x:.{digits}f}, {y:.{digits}f}" for x, y in position[:, :2]]

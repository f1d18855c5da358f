"""The tables that help to decide what to survey next, as rows of text."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csi_jax.evaluation import site
from csi_jax.evaluation.findings import Findings
from csi_jax.evaluation.text import metres
from csi_jax.runtime.tables import frame, write
from csi_jax.survey import geo

_ALL_ROWS, _WORST_ROWS = 60, 10
_COLUMNS = ["samples", "mean error", "radius90", "inside"]


class Table(NamedTuple):
    """A header and rows, with a heading and a note."""

    title: str
    rows: list[list[str]]
    note: str


def tables(findings: Findings) -> Iterator[Table]:
    """Where to survey next; and the held-out errors by position, and by day or group."""
    scored, name = findings.scored, "longitude, latitude" if findings.crs else "x, y"
    if findings.gaps is not None and len(found := findings.gaps.suggested):
        pairs = zip(_places(findings, found[:, :2]), found[:, 2], strict=True)
        rows = [[f"{at}: {place}", metres(gap)] for at, (place, gap) in enumerate(pairs, start=1)]
        note = "Each is the farthest place from the survey and from those above it."
        yield Table("Where to survey next", [[name, "distance"], *rows], note)
    spots = site.summary(scored, scored.position)
    rows, note = _rows(spots, _places(findings, spots.keys[:_ALL_ROWS]))
    yield Table("By position", [[name, *_COLUMNS], *rows], f"{note} spots.csv has them all.")
    if findings.periods is not None and scored.period is not None:
        periods, noun = site.summary(scored, scored.period), findings.periods.noun
        rows, note = _rows(periods, list(map(str, periods.keys[:_ALL_ROWS])))
        note += " Days are in UTC." if noun == "day" else ""
        yield Table(f"By {noun}", [[noun, *_COLUMNS], *rows], note)


def write_spots(findings: Findings, file: Path) -> None:
    """The held-out errors at each position, in the survey's own coordinates, the worst first."""
    position, *columns = site.summary(findings.scored, findings.scored.position)
    degrees = geo.degrees_of(position, findings.crs)
    columns = [*(position if degrees is None else degrees).T, *columns]
    header = [*"xyz"[: position.shape[1]], *site.Summary._fields[1:]]
    write(file, [frame(dict(zip(header, columns, strict=True)))])


def _rows(summary: site.Summary, names: list[str]) -> tuple[list[list[str]], str]:
    total = len(summary.keys)
    names = names if total <= _ALL_ROWS else names[:_WORST_ROWS]
    rows = [
        [name, str(count), metres(error), *((metres(r), f"{inside:.0%}") if r >= 0 else "--")]
        for name, count, error, r, inside in zip(names, *summary[1:], strict=False)
    ]
    return rows, "The worst come first." if len(
        rows
    ) == total else f"The worst {len(rows)} of {total}."


def _places(findings: Findings, position: np.ndarray) -> list[str]:
    """To a thousandth of the site's size; or to six decimals of a degree."""
    if (degrees := geo.degrees_of(position, findings.crs)) is not None:
        return [f"{x:.6f}, {y:.6f}" for x, y in degrees[:, :2]]
    digits = max(int(np.ceil(3 - np.log10(np.ptp(findings.surveyed, axis=0).max() or 1))), 0)
    return [f"{x:.{digits}f}, {y:.{digits}f}" for x, y in position[:, :2]]

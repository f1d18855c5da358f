"""What all figures share. They are drawn without pyplot, so no window opens."""

from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from csi_jax.evaluation.report.floor_plan import FloorPlan
from csi_jax.evaluation.table import ResultTable
from csi_jax.runtime import outputs

# Okabe and Ito's palette, and a dash for each, so that lines differ in grey too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 3)))
PANEL = (4.6, 3.8)  # inches; its text stays readable at the width of a phone
_MOST_POINTS = 5000
_DPI = 150
_SETTINGS: dict[Any, Any] = {
    "figure.autolayout": False,  # or a figure without a layout engine gets the user's default one
    "figure.constrained_layout.use": False,
    "pdf.fonttype": 42,  # TrueType; publishers often reject Type 3
}
_PLAN_OPACITY = 0.55


class Drawn(NamedTuple):
    """A figure with its file name, its heading and a caption."""

    name: str
    title: str
    caption: str
    figure: Figure
    is_on_page: bool = True  # False if it says too little, and is only saved


def save(figure: Figure, stem: Path) -> None:
    """Write PNG and PDF."""
    for kind in ("png", "pdf"):
        write(figure, stem.with_name(f"{stem.name}.{kind}"))


def write(figure: Figure, file: Path, kind: str = outputs.RUN) -> None:
    """In the format of the file's suffix."""
    suffix = file.suffix[1:].lower()
    with outputs.replacing(file, kind) as draft:
        metadata = {"CreationDate": None} if suffix == "pdf" else None
        render(figure, draft, format=suffix, dpi=_DPI, metadata=metadata)


def render(figure: Figure, target: Path | BinaryIO, **options: Any) -> None:
    """`savefig`, with the layout worked out once for good. Otherwise each saving draws twice."""
    with rc_context(_SETTINGS):
        if (engine := figure.get_layout_engine()) is not None:
            figure.set_dpi(_DPI)
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(target, **options)


class Map:
    """Equal axes over the whole survey, counted from a round offset if that is large."""

    def __init__(self, *positions: np.ndarray, floor_plan: FloorPlan | None = None) -> None:
        points, self._floor_plan = np.concatenate([own[:, :2] for own in positions]), floor_plan
        points = points[np.isfinite(points).all(axis=1)]
        width, height = np.ptp(points, axis=0)
        self.coloured = 0 if width > 2 * height else 1  # the axis that colours stand for
        if floor_plan is not None:  # of a much larger one, only the part round the survey
            reach = np.ptp(points, axis=0).max() or np.inf
            near = floor_plan.outline.clip(points.min(axis=0) - reach, points.max(axis=0) + reach)
            points = np.r_[points, near]
        low, high = points.min(axis=0), points.max(axis=0)
        size = (high - low).max() or 1.0
        step = 10 ** np.ceil(np.log10(size))
        self.offset = np.where(abs(low) > 20 * size, np.floor(low / step) * step, 0)
        margin = np.maximum(0.04 * size, (0.4 * size - (high - low)) / 2)
        self.limits = np.stack([low - margin, high + margin], axis=1) - self.offset[:, None]
        self.labels = [
            f"{axis} {'−' if by > 0 else '+'} {abs(by):.10g} (m)" if by else f"{axis} (m)"
            for axis, by in zip("xy", self.offset, strict=True)
        ]

    def panels(self, count: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
        """A figure for so many maps, as flat as the site is."""
        width, height = np.ptp(self.limits, axis=1)
        figure, grid = panels(count, columns, min(1.3 + 2.8 * height / width, PANEL[1]))
        figure.set_layout_engine("compressed", h_pad=0.08, w_pad=0.08)
        return figure, grid

    def scatter(self, axes: Axes, points: np.ndarray, values: Any = None, **style: Any) -> Any:
        """Dots at some positions, coloured by any values."""
        x, y = (thinned(points)[:, :2] - self.offset).T
        style |= {} if values is None else {"c": thinned(values)}
        if self._floor_plan is not None and not axes.images:
            origin, right, top = self._floor_plan.corners - self.offset
            place = (
                Affine2D.from_values(*(right - origin), *(top - origin), *origin) + axes.transData
            )
            shown: dict[str, Any] = {"alpha": _PLAN_OPACITY, "zorder": 0, "transform": place}
            axes.imshow(self._floor_plan.pixels, extent=(0, 1, 0, 1), origin="upper", **shown)
        dots = axes.scatter(x, y, **dot_style(len(x)) | style)
        axes.set(xlim=self.limits[0], ylim=self.limits[1], aspect="equal")
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1])
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(nbins=5)
        return dots


def map_of(table: ResultTable) -> Map:
    """That of all of a report's figures."""
    return Map(table.first.train, table.truth, floor_plan=table.floor_plan)


def panels(count: int, columns: int = 1, height: float = PANEL[1]) -> tuple[Figure, list[Axes]]:
    """A figure with so many axes."""
    rows = -(-count // columns)
    width = PANEL[0] * (0.8 * columns + 0.2)
    figure = Figure(figsize=(width, height * (0.85 * rows + 0.15)))
    figure.set_layout_engine("constrained", h_pad=0.08)
    return figure, [figure.add_subplot(rows, columns, at + 1) for at in range(count)]


def thinned(values: np.ndarray) -> np.ndarray:
    """At most a few thousand rows: the same ones for arrays of the same length, in order."""
    if len(values) <= _MOST_POINTS:
        return values
    return values[np.sort(np.random.default_rng(0).permutation(len(values))[:_MOST_POINTS])]


def dot_style(count: int) -> dict[str, Any]:
    """Dots that are the smaller, the more there are."""
    return {"s": np.clip(6000 / max(count, 1), 4, 28), "linewidths": 0, "rasterized": count > 1000}


def line_style(at: int) -> dict[str, Any]:
    """The colour and dashes of a line, by its number."""
    return {"color": COLOURS[at % len(COLOURS)], "linestyle": _DASHES[at % len(_DASHES)]}

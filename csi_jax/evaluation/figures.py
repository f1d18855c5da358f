"""The figures of a report, drawn without pyplot so that no window or global state is involved."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csi_jax import _files
from csi_jax.evaluation.findings import Findings
from csi_jax.evaluation.text import label

# Okabe and Ito's palette, and a dash for each, so that lines differ in grey too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 3)))
_PANEL = (4.6, 3.8)  # inches; its text stays readable at the width of a phone
_MOST_POINTS = 5000
_DPI = 150


class Drawn(NamedTuple):
    """A figure with its file name, its heading and a caption."""

    name: str
    title: str
    caption: str
    figure: Figure


def draw(findings: Findings) -> Iterator[Drawn]:
    """Every figure that these findings allow, in the report's order."""
    main = findings.main
    caption = "Where the training and the test samples lie."
    yield Drawn("survey", "The survey and its split", caption=caption, figure=survey_map(findings))
    caption = "Every panel is coloured by the true y, so a good estimate repeats the first panel."
    yield Drawn(
        "positions", "True and predicted positions", caption=caption, figure=positions(findings)
    )
    errors = {label(name): findings.errors(name) for name in findings.estimates}
    caption = "The share of test samples within each error. Further left is better."
    yield Drawn("error_cdf", "Error distribution", caption=caption, figure=error_cdf(errors))
    caption = f"The error of {label(main)} at each true position."
    yield Drawn(
        "error_map", "Where the errors are", caption=caption, figure=_error_map(findings, main)
    )
    if not findings.models:
        return
    model = next(iter(findings.models))
    caption = f"The surveyed points as {model} embeds them, along the two principal directions."
    yield Drawn("embedding", "The embedding", caption=caption, figure=_embedding(findings, model))
    if findings.scores[model]["coverage90"] is not None:
        caption = f"Nine in ten of {model}'s estimates should lie below the line."
        yield Drawn(
            "radius", "Radius against error", caption=caption, figure=_radius(findings, model)
        )
    caption = "The mean loss of each epoch."
    yield Drawn("training", "Training curve", caption=caption, figure=_training(findings))


def save(figure: Figure, stem: Path) -> None:
    """Write PNG and PDF."""
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        with _files.whole(stem.with_name(f"{stem.name}.{kind}")) as draft:
            figure.savefig(draft, format=kind, dpi=_DPI, metadata=metadata)
        figure.set_layout_engine("none")  # the layout is settled, and working it out is slow


def survey_map(findings: Findings) -> Figure:
    """Training and test positions."""
    figure, (axes,) = _panels(1)
    plan = _Map(findings)
    plan.scatter(axes, findings.train, color="#999999", label="training")
    plan.scatter(axes, findings.truth, color=_COLOURS[0], marker="^", label="test")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, markerscale=1.5)
    return figure


def positions(findings: Findings, columns: int = 2) -> Figure:
    """True positions, then each method's estimates, coloured by the true y."""
    panels = {"true": findings.truth}
    panels |= {label(name): found.position for name, found in findings.estimates.items()}
    columns = 3 if columns == 2 and len(panels) == 3 else columns
    figure, grid = _panels(len(panels), columns)
    plan = _Map(findings)
    y = findings.truth[:, 1] - plan.offset[1]
    scale = colors.Normalize(np.nanmin(y), np.nanmax(y))
    for axes, (name, points) in zip(grid, panels.items(), strict=True):
        dots = plan.scatter(axes, points, y, norm=scale, cmap="viridis")
        axes.set_title(name)
    where: dict[str, Any] = {"location": "top", "aspect": 30} if columns == 1 else {"aspect": 30}
    figure.colorbar(dots, ax=grid[:columns], label=f"true {plan.labels[1]}", **where)
    return figure


def error_cdf(errors: dict[str, np.ndarray]) -> Figure:
    """One curve per named set of errors."""
    figure, (axes,) = _panels(1)
    shares, reach = np.linspace(0, 1, 501), []
    for at, (name, error) in enumerate(errors.items()):
        axes.plot(np.nanquantile(error, shares), 100 * shares, label=name, **_line(at))
        reach.append(np.nanquantile(error, 0.95))
    axes.set(xlabel="error (m)", ylabel="test samples (%)", ylim=(0, 100))
    axes.set_xlim(0, min(max(reach), 5 * min(reach)) or max(reach) or 1)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    return figure


def under_changes(scores: dict[str, dict[str, Any]]) -> Drawn:
    """The error beside CMD's after each change, and how many samples are flagged or misled."""
    figure = Figure(figsize=(1.6 * _PANEL[0], 1.2 + 0.27 * len(scores)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    rows = np.arange(len(scores))
    series = (
        (left, "mean_error", "model", 1, "o"),
        (left, "cmd_error", "CMD", 1, "x"),
        (right, "unfamiliar", "unfamiliar", 100, "s"),
        (right, "misled", "misled", 100, "^"),
    )
    for (axes, key, name, scale, marker), colour in zip(series, _COLOURS, strict=False):
        values = np.array([score[key] for score in scores.values()], float)
        if np.isfinite(values).any():
            axes.plot(scale * values, rows, marker, color=colour, label=name, clip_on=False)
    left.set_yticks(rows, list(scores), parse_math=False)
    left.set(xlabel="mean error (m)", ylim=(len(scores) - 0.5, -0.5))
    left.set_xlim(left=0)
    right.set(xlabel="test samples (%)", xlim=(0, 100))
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    caption = "A change is harmless if the error stays, and honest if few samples are misled."
    return Drawn("stress", "Under each change", caption=caption, figure=figure)


def _error_map(findings: Findings, name: str) -> Figure:
    figure, (axes,) = _panels(1)
    error = findings.errors(name)
    order = np.argsort(error)  # the worst are drawn last, on top
    plan = _Map(findings)
    plan.scatter(axes, findings.train, color="#e4e4e4")
    top = np.nanquantile(error, 0.95) or 1
    dots = plan.scatter(
        axes, findings.truth[order], error[order], vmin=0, vmax=top, cmap="cividis_r"
    )
    figure.colorbar(dots, ax=axes, label="error (m)", extend="max")
    return figure


def _embedding(findings: Findings, name: str) -> Figure:
    figure, (axes,) = _panels(1)
    fitted, plan = findings.models[name], _Map(findings)
    z = _thinned(fitted.index.embeddings)[:, : fitted.readout.size].astype(np.float64)
    z = np.pad(z - z.mean(axis=0), ((0, 0), (0, 1)))  # even an embedding of size 1 has two axes
    _, _, directions = np.linalg.svd(z, full_matrices=False)
    flat, position = z @ directions[:2].T, _thinned(fitted.index.positions).astype(np.float64)
    y = position[:, 1] + fitted.origin[1] - plan.offset[1]
    dots = axes.scatter(flat[:, 0], flat[:, 1], c=y, cmap="viridis", **_dots(len(flat)))
    axes.set(xlabel="first direction", ylabel="second direction")
    axes.set_aspect("equal", adjustable="datalim")
    figure.colorbar(dots, ax=axes, label=f"true {plan.labels[1]}")
    return figure


def _radius(findings: Findings, name: str) -> Figure:
    figure, (axes,) = _panels(1)
    radius, error = _thinned(findings.estimates[name].radius90), _thinned(findings.errors(name))
    error = np.maximum(error, np.nanmin(radius) / 100)
    for chosen, text, colour, marker in (
        (error <= radius, "inside", _COLOURS[0], "o"),
        (error > radius, "outside", _COLOURS[1], "^"),
    ):
        style = {"color": colour, "marker": marker, **_dots(len(error))}
        axes.scatter(radius[chosen], error[chosen], label=text, **style)
    ends = [np.nanmin(radius) / 1.5, np.nanmax(radius) * 1.5]
    axes.plot(ends, ends, color="black", linewidth=1)
    axes.set(xscale="log", yscale="log", xlabel="radius90 (m)", ylabel="error (m)")
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        wide = high / low > 300
        axis.set_major_locator(ticker.LogLocator(subs=(1,) if wide else (1, 2, 5)))
        axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axis.set_minor_formatter(ticker.NullFormatter())
    axes.legend(loc="lower right", markerscale=1.5)
    return figure


def _training(findings: Findings) -> Figure:
    figure, grid = _panels(
        len(findings.models), height=_PANEL[1] if len(findings.models) < 2 else 2
    )
    for axes, (name, fitted) in zip(grid, findings.models.items(), strict=True):
        losses = fitted.losses
        marker = "o" if len(losses) < 30 else ""
        axes.plot(np.arange(len(losses)) + 1, losses, marker=marker, **_line(0))
        axes.set(xlabel="epoch", ylabel=f"loss of {name}")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    return figure


class _Map:
    """Equal axes over the whole survey, counted from a round offset if that is large."""

    def __init__(self, findings: Findings) -> None:
        points = np.concatenate([findings.train, findings.truth])[:, :2]
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        size = (high - low).max() or 1.0
        step = 10 ** np.ceil(np.log10(size))
        self.offset = np.where(abs(low) > 20 * size, np.floor(low / step) * step, 0)
        margin = np.maximum(0.04 * size, (0.4 * size - (high - low)) / 2)
        self.limits = np.stack([low - margin, high + margin], axis=1) - self.offset[:, None]
        self.labels = [
            f"{axis} {'−' if by > 0 else '+'} {abs(by):.10g} (m)" if by else f"{axis} (m)"
            for axis, by in zip("xy", self.offset, strict=True)
        ]

    def scatter(self, axes: Axes, points: np.ndarray, values: Any = None, **style: Any) -> Any:
        x, y = (_thinned(points)[:, :2] - self.offset).T
        style |= {} if values is None else {"c": _thinned(values)}
        dots = axes.scatter(x, y, **_dots(len(x)), **style)
        axes.set(xlim=self.limits[0], ylim=self.limits[1], aspect="equal")
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1])
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(nbins=5)
        return dots


def _panels(count: int, columns: int = 1, height: float = _PANEL[1]) -> tuple[Figure, list[Axes]]:
    rows = -(-count // columns)
    width = _PANEL[0] * (0.8 * columns + 0.2)
    figure = Figure(figsize=(width, height * (0.85 * rows + 0.15)))
    figure.set_layout_engine("constrained", h_pad=0.08)
    return figure, [figure.add_subplot(rows, columns, at + 1) for at in range(count)]


def _thinned(values: np.ndarray) -> np.ndarray:
    """At most a few thousand rows: the same ones for arrays of the same length, in order."""
    if len(values) <= _MOST_POINTS:
        return values
    return values[np.sort(np.random.default_rng(0).permutation(len(values))[:_MOST_POINTS])]


def _dots(count: int) -> dict[str, Any]:
    return {"s": np.clip(6000 / max(count, 1), 4, 28), "linewidths": 0, "rasterized": count > 1000}


def _line(at: int) -> dict[str, Any]:
    return {"color": _COLOURS[at % len(_COLOURS)], "linestyle": _DASHES[at % len(_DASHES)]}

"""The figures of a report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.figure import Figure

from csi_jax.evaluation import rows
from csi_jax.evaluation.report import chart, site_maps, timelines
from csi_jax.evaluation.report.drawing import (
    COLOURS,
    PANEL,
    Drawn,
    dot_style,
    line_style,
    map_of,
    panels,
    thinned,
)
from csi_jax.evaluation.table import ResultTable


def draw(table: ResultTable) -> Iterator[Drawn]:
    """Every figure that this table allows, in the report's order."""
    caption = "Where the training and the test samples lie."
    yield Drawn("survey", "The survey and its split", caption=caption, figure=survey_map(table))
    yield from estimates(table)
    if table.first.curves:
        tried = table.part("validation").groupby(["method", "setting"], sort=False)["error"]
        figure = error_cdf({", ".join(names): own.to_numpy() for names, own in tried}, "validation")
        caption = "The share of validation samples within each error, under each setting."
        yield Drawn("sweep", "The settings that were tried", caption=caption, figure=figure)
    yield from site_maps.draw(table)
    yield from timelines.draw(table)
    if not table.first.models:
        return
    model = next(iter(table.first.models))
    yield _embedding(table, model)
    if table.scores[model]["coverage90"] is not None:
        caption = f"Nine in ten of {model}'s estimates should lie below the line."
        yield Drawn("radius", "Radius against error", caption=caption, figure=_radius(table, model))
    models = table.first.models
    longer = [name for name, own in models.items() if len(own.losses) > 1]
    figure, caption = _training(table, longer or list(models)), "The mean loss of each epoch."
    yield Drawn(
        "training", "Training curves", caption=caption, figure=figure, is_on_page=bool(longer)
    )


def estimates(table: ResultTable) -> Iterator[Drawn]:
    """The test samples' estimates beside the truth, and their errors."""
    caption = (
        "Every panel is coloured by the true position, so a good estimate repeats the first panel."
    )
    yield Drawn(
        "positions", "True and predicted positions", caption=caption, figure=positions(table)
    )
    if len(table.tested) > 1:
        errors = {table.label(name): table.errors(name) for name in table.shown}
        caption = "The share of test samples within each error. Further left is better."
        yield Drawn("error_cdf", "Error distribution", caption=caption, figure=error_cdf(errors))


def survey_map(table: ResultTable) -> Figure:
    """Training and test positions."""
    plan = map_of(table)
    figure, (axes,) = plan.panels()
    train = np.unique(table.first.train, axis=0)
    test = np.unique(rows.points(table.tested, "spot_"), axis=0)
    plan.scatter(axes, train[np.isfinite(train[:, 0])], color="#999999", label="training")
    plan.scatter(axes, test, color=COLOURS[0], marker="^", label="test")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, markerscale=1.5)
    return figure


def positions(table: ResultTable, columns: int = 2) -> Figure:
    """True positions, then each method's estimates, coloured by the true x or y."""
    shown = {"true": table.truth}
    for name in table.shown:
        if name == table.main or not (name == "cmd" and table.is_cmd_blind):
            shown[table.label(name)] = rows.points(table.test[name])
    columns = 3 if columns == 2 and len(shown) == 3 else columns
    plan = map_of(table)
    figure, grid = plan.panels(len(shown), columns)
    y = (shown["true"][:, :2] - plan.offset)[:, plan.coloured]
    scale = colors.Normalize(np.nanmin(y), np.nanmax(y))
    for axes, (name, points) in zip(grid, shown.items(), strict=True):
        dots = plan.scatter(axes, points, y, norm=scale, cmap="viridis")
        axes.set_title(name)
    where: dict[str, Any] = {"location": "top", "aspect": 30} if columns == 1 else {"aspect": 30}
    figure.colorbar(dots, ax=grid[:columns], label=f"true {plan.labels[plan.coloured]}", **where)
    return figure


def error_cdf(errors: dict[str, np.ndarray], part: str = "test") -> Figure:
    """One curve per named set of errors."""
    figure, (axes,) = panels(1)
    shares, reach = np.linspace(0, 1, 501), []
    for at, (name, error) in enumerate(errors.items()):
        axes.plot(np.nanquantile(error, shares), 100 * shares, label=name, **line_style(at))
        reach.append(np.nanquantile(error, 0.95))
    axes.set(xlabel="error (m)", ylabel=f"{part} samples (%)", ylim=(0, 100))
    axes.set_xlim(0, min(max(reach), 5 * min(reach)) or max(reach) or 1)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize=None if part == "test" else "x-small")
    return figure


def under_changes(scores: dict[str, dict[str, Any]]) -> Drawn:
    """The error beside CMD's after each change, and how many samples are flagged or misled."""
    figure = Figure(figsize=(1.6 * PANEL[0], 1.2 + 0.27 * len(scores)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    lines = np.arange(len(scores))
    series = (
        (left, "mean_error", "model", 1, "o"),
        (left, "cmd_error", "CMD", 1, "x"),
        (right, "unfamiliar", "unfamiliar", 100, "s"),
        (right, "misled", "misled", 100, "^"),
    )
    for (axes, key, name, scale, marker), colour in zip(series, COLOURS, strict=False):
        values = np.array([score[key] for score in scores.values()], float)
        if np.isfinite(values).any():
            axes.plot(scale * values, lines, marker, color=colour, label=name, clip_on=False)
    left.set_yticks(lines, list(scores), parse_math=False)
    left.set(xlabel="mean error (m)", ylim=(len(scores) - 0.5, -0.5))
    left.set_xlim(left=0)
    right.set(xlabel="test samples (%)", xlim=(0, 100))
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    caption = "A change is harmless if the error stays, and honest if few samples are misled."
    return Drawn("stress", "Under each change", caption=caption, figure=figure)


def _embedding(table: ResultTable, name: str) -> Drawn:
    figure, (axes,) = panels(1)
    fitted, plan = table.first.models[name], map_of(table)
    found = chart.of(fitted, table.first.embedded)
    y = (found.position - plan.offset)[:, plan.coloured]
    style: dict[str, Any] = {"cmap": "viridis", "norm": colors.Normalize(y.min(), y.max())}
    style |= dot_style(len(y))
    dots = axes.scatter(found.points[:, 0], found.points[:, 1], c=y, **style)
    axes.set(xticks=[], yticks=[])
    axes.set_aspect("equal", adjustable="datalim")
    known = "true or pseudo-label" if fitted.pseudo_labelled else "true"
    figure.colorbar(dots, ax=axes, label=f"{known} {plan.labels[plan.coloured]}")
    caption = (
        f"The surveyed points, laid out by the distances between {name}'s embeddings alone, and"
        " turned to face like the map. They were trained on, so they look orderly in any case."
    )
    if table.first.embedded is not None and len(found.tested):
        style |= {"marker": "^", "edgecolors": "black", "linewidths": 0.4, "s": 2 * style["s"] + 6}
        y = (table.first.embedded.position[:, :2] - plan.offset)[:, plan.coloured]
        axes.scatter(found.tested[:, 0], found.tested[:, 1], c=y, **style)
        caption += " Triangles are test samples, and should match the colours round them."
    if found.quality is not None:
        trust, continuity, neighbours = found.quality
        caption += (
            f" Their trustworthiness is {trust:.3f} and their continuity {continuity:.3f}, with"
            f" {neighbours} neighbours; 1 is a perfect chart, and about 0.5 is chance."
        )
    return Drawn("embedding", "The channel chart", caption=caption, figure=figure)


def _radius(table: ResultTable, name: str) -> Figure:
    figure, (axes,) = panels(1)
    radius, error = thinned(table.test[name]["radius90"].to_numpy()), thinned(table.errors(name))
    error = np.maximum(error, np.nanmin(radius) / 100)
    for chosen, text, colour, marker in (
        (error <= radius, "inside", COLOURS[0], "o"),
        (error > radius, "outside", COLOURS[1], "^"),
    ):
        style = {"color": colour, "marker": marker, **dot_style(len(error))}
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


def _training(table: ResultTable, names: list[str]) -> Figure:
    """A panel for each method, since losses differ in kind; and a line for each setting."""
    swept = table.first.curves
    figure, grid = panels(len(names), height=PANEL[1] if len(names) < 2 or swept else 2)
    for axes, name in zip(grid, names, strict=True):
        curves = {"the tested model": table.first.models[name].losses} | swept.get(name, {})
        for at, (setting, losses) in enumerate(curves.items()):
            epochs, marker = np.arange(len(losses)) + 1, "o" if len(losses) < 30 else ""
            axes.plot(epochs, losses, marker=marker, label=setting, **line_style(at))
        if name in swept:
            axes.legend(fontsize="x-small")
        axes.set(xlabel="epoch", ylabel=f"loss of {name}")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    return figure

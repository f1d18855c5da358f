"""The figures of test samples that have times."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from csi_jax.evaluation.report.drawing import COLOURS, Drawn, line_style, map_of, panels
from csi_jax.evaluation.rows import points
from csi_jax.evaluation.table import ResultTable
from csi_jax.survey.survey import order_of
from csi_jax.survey.tracks import Order

_MOST_TRACKS, _MOST_SAMPLES = 4, 2000  # in one figure, and of one track
_GAP = 20  # usual steps; a line is broken over a longer time


def draw(table: ResultTable) -> Iterator[Drawn]:
    """Tracks and errors over time, if any device has several test samples with positions."""
    if table.is_pooled:  # each run's own report shows its tracks
        return
    order = order_of(table.survey[table.test[table.main]["index"].to_numpy()])
    starts = np.flatnonzero(np.isinf(order.seconds))[1:]
    is_scored = np.isfinite(table.errors(table.main))[order.rows]
    tracks = [at for at in np.split(np.arange(len(order.rows)), starts) if is_scored[at].sum() > 2]
    tracks = [at for at in tracks if order.seconds[at[1:]].sum() > 0]
    places = points(table.test[table.main], "spot_")[order.rows]
    moving = [at for at in tracks if np.ptp(places[at[is_scored[at]]], axis=0).any()]

    def longest(some: list[np.ndarray]) -> tuple[list[np.ndarray], str]:
        shown = [at[:_MOST_SAMPLES] for at in sorted(some, key=len, reverse=True)[:_MOST_TRACKS]]
        count, timed = sum(map(len, shown)), len(order.rows)
        return (
            shown,
            "" if count == timed else f" {count} of {timed} samples, from the longest tracks.",
        )

    is_scattered = table.first.run.split == "random"  # which leaves few samples of each track
    if moving and not is_scattered:
        shown, part = longest(moving)
        caption = f"Where the devices went, and where they were thought to be.{part}"
        yield Drawn("tracks", "Tracks", caption=caption, figure=_tracks(table, order, shown))
    if tracks:
        shown, part = longest(tracks)
        caption = f"One panel for each track.{part}"
        yield Drawn(
            "error_time", "Error over time", caption=caption, figure=_errors(table, order, shown)
        )


def _tracks(table: ResultTable, order: Order, shown: list[np.ndarray]) -> Figure:
    figure, (axes,) = panels(1)
    plan, main = map_of(table), table.main
    at = np.concatenate(shown)
    rows, breaks = order.rows[at], np.flatnonzero(order.seconds[at] > _GAP * order.usual_step)

    def line(position: np.ndarray) -> np.ndarray:
        return np.insert(position[rows, :2] - plan.offset, breaks, np.nan, axis=0).T

    plan.scatter(axes, table.first.train, color="#e4e4e4")
    axes.plot(*line(table.truth), color="black", linewidth=1.6, label="true")
    single = main if table.tracking == "off" else "single"
    dots: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": 2.5, "color": COLOURS[1]}
    axes.plot(*line(points(table.test[single])), label=table.label(single), **dots)
    if single != main:
        followed = line(points(table.test[main]))
        axes.plot(*followed, color=COLOURS[6], linewidth=0.9, label=table.label(main))
    figure.legend(loc="outside upper center", ncols=2, frameon=False, markerscale=2.5)
    return figure


def _errors(table: ResultTable, order: Order, shown: list[np.ndarray]) -> Figure:
    figure, grid = panels(len(shown), height=3.0 if len(shown) == 1 else 1.4)
    main = table.main
    curves = {table.label(main): table.errors(main)}
    if table.tracking != "off":
        curves[table.label("single")] = table.errors("single")
    if table.scores[main]["coverage90"] is not None:
        curves["radius90"] = table.test[main]["radius90"].to_numpy()
    for axes, at in zip(grid, shown, strict=True):
        seconds = np.r_[0, np.cumsum(order.seconds[at[1:]])]
        breaks = np.flatnonzero(order.seconds[at] > _GAP * order.usual_step)
        for number, (name, values) in enumerate(curves.items()):
            curve = np.insert(np.c_[seconds, values[order.rows[at]]], breaks, np.nan, axis=0)
            style: dict[str, Any] = line_style(number) | {
                "linewidth": 0.9,
                "zorder": 3 - number / 10,
            }
            axes.plot(*curve.T, label=name if axes is grid[0] else None, **style)
        top = max(np.nanquantile(values[order.rows[at]], 0.95) for values in curves.values())
        axes.set(ylabel="error (m)", ylim=(0, 1.3 * top or 1))
        axes.grid(alpha=0.3)
    grid[-1].set_xlabel("time on the track (s)")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure

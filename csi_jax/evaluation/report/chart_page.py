"""The report of `csi-jax chart`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from csi_jax.evaluation.chart_run import ChartFindings
from csi_jax.evaluation.report import drawing, figures, page
from csi_jax.evaluation.report.drawing import COLOURS, Drawn, Map, panels
from csi_jax.runtime import outputs


def write(found: ChartFindings, folder: Path) -> None:
    """`metrics.json`, `figures/` and `report.html`."""
    assert found.fitted.chart is not None
    outputs.write_json(folder / "metrics.json", found.record())
    body = [page.tag("p", text, "warning") for text in found.fitted.chart.warnings()]
    notes = found.notes()
    body.append(page.table(found.table(), notes) if found.scores else page.tag("p", notes))
    body.append('<div class="figures">')
    for item in _drawn(found):
        drawing.save(item.figure, folder / "figures" / item.name)
        body.append(page.figure(item, folder / "figures"))
    text = page.document(f"A channel chart of {found.data}", [*body, "</div>"], found.command)
    outputs.write_text(folder / "report.html", text)


def _drawn(found: ChartFindings) -> Iterator[Drawn]:
    if found.truth is not None:
        caption = (
            "Held-out walks, after the affine fit. Every panel is coloured by the true position, so"
            " a good chart repeats the first."
        )
        figure = figures.beside_truth(Map(found.truth), {"true": found.truth} | found.placed, 3)
        yield Drawn("positions", "The chart beside the truth", caption=caption, figure=figure)
        errors = {
            name: np.linalg.norm(own - found.truth, axis=1) for name, own in found.placed.items()
        }
        caption = "The share of held-out samples within each error. Further left is better."
        yield Drawn(
            "error_cdf", "Error distribution", caption=caption, figure=figures.error_cdf(errors)
        )
    figure, (axes,) = panels(1)
    colours = np.array(COLOURS)[found.track % len(COLOURS)]
    axes.scatter(
        found.walked[:, 0], found.walked[:, 1], c=colours, **drawing.dot_style(len(colours))
    )
    axes.set(aspect="equal", xlabel="seconds of walking", ylabel="seconds of walking")
    caption = "The training walks, a colour for each. Walks that crossed should cross here too."
    yield Drawn("chart", "The chart", caption=caption, figure=figure)

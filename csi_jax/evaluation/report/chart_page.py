"""The report of `csi-jax chart`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from csi_jax import metrics
from csi_jax.evaluation import findings, rows
from csi_jax.evaluation.report import drawing, figures, page
from csi_jax.evaluation.report.drawing import COLOURS, Drawn, panels
from csi_jax.evaluation.table import ResultTable
from csi_jax.evaluation.text import aligned, metres
from csi_jax.runtime import outputs

_MEASURES = ("trustworthiness", "continuity", "kruskal_stress")


def write(table: ResultTable, folder: Path) -> str:
    """`metrics.json`, `figures/` and `report.html`. It gives the page's text, for a terminal."""
    quality, scores = table.first.models["chart"].chart, {}
    assert quality is not None
    cells = [["method", "affine error", "trustworthiness", "continuity", "Kruskal stress"]]
    for name in table.methods:
        points, error = rows.points(table.test[name], "chart_"), table.scores[name]["mean_error"]
        measures = {own: getattr(metrics, own)(table.truth, points) for own in _MEASURES}
        scores[name] = measures | {"affine_error": error}
        cells.append([name, metres(error), *(f"{own:.3f}" for own in measures.values())])
    record = {**scores.get("chart", {}), "methods": scores, "repairs": list(table.repairs)}
    outputs.write_json(folder / "metrics.json", record | {"without_labels": quality._asdict()})
    notes = "\n".join(filter(None, [str(quality), *_test(table), table.survey.provenance.credit]))
    body = [page.tag("p", text, "warning") for text in quality.warnings()]
    body.append(page.tabular(cells, notes) if scores else page.tag("p", notes))
    page.document(table, folder, "A channel chart of", [*body, page.grid(_drawn(table), folder)])
    return "\n".join([*quality.warnings(), *([aligned(cells)] if scores else []), notes])


def _test(table: ResultTable) -> list[str]:
    if not table.methods:
        return ["The survey has too few positions to test the chart against."]
    return [
        f"{len(table.truth)} samples of held-out walks. The affine map is fitted on the"
        " training walks; the positions serve nothing else.",
        *findings.label_notes(table),
    ]


def _drawn(table: ResultTable) -> Iterator[Drawn]:
    if table.methods:
        beside, *errors = figures.estimates(table)
        caption = f"Held-out walks, after the affine fit. {beside.caption}"
        yield from (beside._replace(title="The chart beside the truth", caption=caption), *errors)
    figure, (axes,) = panels(1)
    walked = table.part("training")
    colours = np.array(COLOURS)[walked["track"].to_numpy(int) % len(COLOURS)]
    axes.scatter(walked["chart_x"], walked["chart_y"], c=colours, **drawing.dot_style(len(walked)))
    axes.set(aspect="equal", xlabel="seconds of walking", ylabel="seconds of walking")
    caption = "The training walks, a colour for each. Walks that crossed should cross here too."
    yield Drawn("chart", "The chart", caption=caption, figure=figure)

"""A test's files in a work directory."""

from pathlib import Path

from csi_jax import _files
from csi_jax.evaluation import predictions
from csi_jax.evaluation.findings import Results
from csi_jax.survey import geo


def write_numbers(results: Results, name: str, folder: Path) -> None:
    """One method's `metrics.json` and `predictions.csv`."""
    truth = results.truth
    truth = truth if results.crs is None else geo.convert(truth, results.crs, geo.DEGREES)
    extra = {f"true_{axis}": column for axis, column in zip("xyz", truth.T, strict=False)}
    extra["error"] = results.errors(name)
    with _files.whole(folder / "predictions.csv") as draft, draft.open("w", newline="") as file:
        predictions.write(file, [results.estimates[name]], results.rows, extra)
    _files.write_json(folder / "metrics.json", results.record(name))


def write_report(results: Results, folder: Path) -> None:
    """The main method's numbers, `figures/` and `report.html`."""
    from csi_jax.report import figures, page  # matplotlib is slow to import

    write_numbers(results, next(iter(results.estimates)), folder)
    drawn = list(figures.draw(results))
    for item in drawn:
        figures.save(item.figure, folder / "figures" / item.name)
    _files.write_text(folder / "report.html", page.render(results, drawn, folder / "figures"))

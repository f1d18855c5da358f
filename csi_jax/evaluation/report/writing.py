"""A test's files in a work directory."""

from pathlib import Path

from csi_jax.evaluation import predictions
from csi_jax.evaluation.findings import Findings
from csi_jax.evaluation.report import site_tables
from csi_jax.runtime import outputs
from csi_jax.survey import geo


def write_numbers(findings: Findings, name: str, folder: Path) -> None:
    """One method's `metrics.json` and `predictions.csv`."""
    degrees = geo.degrees_of(findings.truth, findings.crs)
    truth = findings.truth if degrees is None else degrees
    extra = {f"true_{axis}": column for axis, column in zip("xyz", truth.T, strict=False)}
    extra |= {"error": findings.errors(name), **findings.columns()}
    estimates = [findings.estimates[name]]
    predictions.write(folder / "predictions.csv", estimates, index=findings.rows, labels=extra)
    outputs.write_json(folder / "metrics.json", findings.record(name))


def write_report(findings: Findings, folder: Path) -> None:
    """The main method's numbers, `spots.csv`, `figures/` and `report.html`."""
    from csi_jax.evaluation.report import drawing, figures, page  # matplotlib loads slowly

    write_numbers(findings, findings.main, folder)
    site_tables.write_spots(findings, folder / "spots.csv")
    drawn = list(figures.draw(findings))
    for item in drawn:
        drawing.save(item.figure, folder / "figures" / item.name)
    outputs.write_text(folder / "report.html", page.render(findings, drawn, folder / "figures"))

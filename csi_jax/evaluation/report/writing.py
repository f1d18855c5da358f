"""A test's files in a work directory."""

from pathlib import Path

from csi_jax.evaluation import findings, predictions, rows
from csi_jax.evaluation.report import site_tables
from csi_jax.evaluation.table import ResultTable
from csi_jax.runtime import outputs
from csi_jax.survey import geo


def write_numbers(table: ResultTable, name: str, folder: Path) -> None:
    """One method's `metrics.json` and `predictions.csv`."""
    own, degrees = table.test[name], geo.degrees_of(table.truth, table.crs)
    extra = rows.axes(table.truth if degrees is None else degrees, "true_")
    extra["error"] = table.errors(name)
    labels = ["seed", "fold"] * table.is_pooled + [*rows.LABELS]
    extra |= {label: column.to_numpy() for label, column in own.filter(labels).items()}
    estimates, index = [rows.estimate(own, table.crs)], own["index"].to_numpy()
    predictions.write(folder / "predictions.csv", estimates, index=index, labels=extra)
    outputs.write_json(folder / "metrics.json", findings.record(table, name))


def write_report(table: ResultTable, folder: Path) -> None:
    """The main method's numbers, `spots.csv`, `figures/` and `report.html`."""
    from csi_jax.evaluation.report import page  # matplotlib loads slowly

    write_numbers(table, table.main, folder)
    site_tables.write_spots(table, folder / "spots.csv")
    page.write(table, folder)

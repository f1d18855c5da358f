"""The cells of a table, from CSV or from an Excel workbook."""

import datetime
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path

from csi_jax.errors import InputError
from csi_jax.formats.containers import csv_text
from csi_jax.formats.containers.csv_text import Row
from csi_jax.survey import limits


def is_workbook(path: Path) -> bool:
    """Whether a ZIP archive is an .xlsx file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return path.suffix.lower() == ".xlsx"


def read(path: Path, kind: str | None) -> tuple[list[Row], str]:
    """As `csv_text.read`. Of a workbook, the first visible sheet with a row of numbers."""
    if kind != "xlsx":
        return csv_text.read(path)
    import openpyxl  # slow to import

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.require(size, limits.WHOLE_BYTES, "bytes of a workbook")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # of styles it lacks
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly
            rows = _rows(sheet.iter_rows(values_only=True))
            if sheet.sheet_state == "visible" and any(csv_text.is_data(row) for _, row in rows):
                return rows, "\t"
    raise InputError("has no sheet with rows of numbers")


def _rows(values: Iterable[tuple[object, ...]]) -> list[Row]:
    rows = ((line, list(map(_text, row))) for line, row in enumerate(values, start=1))
    return [(line, cells) for line, cells in rows if any(cells)]


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())

"""Writing tables, through pandas: CSV, or xlsx or Parquet by the file's suffix.

Numbers keep every digit, NaN is an empty cell, and text is never taken for a formula.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from csi_jax.errors import FileError
from csi_jax.runtime import outputs

if TYPE_CHECKING:
    import pandas as pd

_SHEET_ROWS = 2**20 - 1  # under the header
_SHEET_INTEGER = 10**15  # a spreadsheet rounds a number of more digits
_FORMULA = re.compile(r"^(?!-[\d.]*\Z)(?=[-=+@\t\r])")  # but for a dash, or a negative number
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def frame(table: Mapping[str, Any] | list[Any], header: list[str] | None = None) -> "pd.DataFrame":
    """Of columns by their names; or of rows, as dictionaries or under a header."""
    import pandas as pd  # which is slow to import

    return pd.DataFrame(table, columns=header)


def require_room(path: Path, rows: int) -> None:
    """Refuse a table that this kind of file cannot hold."""
    if path.suffix.lower() == ".xlsx" and rows > _SHEET_ROWS:
        raise FileError(
            f"{path}: a sheet holds {_SHEET_ROWS} rows, not {rows}: use .csv or .parquet"
        )


def write(
    target: Path | TextIO,
    parts: Iterable["pd.DataFrame"],
    kind: str = outputs.RUN,
    overwrite: bool | None = None,
) -> None:
    """One table from runs of its rows. CSV, which a stream gets too, holds one run at a time."""
    import pandas as pd

    if not isinstance(target, Path):
        _write_csv(target, parts)
        return
    with outputs.replacing(target, kind, overwrite) as draft:
        if target.suffix.lower() == ".parquet":
            pd.concat(parts).to_parquet(draft, index=False)
        elif target.suffix.lower() == ".xlsx":
            _write_xlsx(draft, pd.concat(parts))
        else:
            with draft.open("w", newline="", encoding="utf-8") as stream:
                _write_csv(stream, parts)


def _write_csv(stream: TextIO, parts: Iterable["pd.DataFrame"]) -> None:
    for number, part in enumerate(parts):
        # Before Python 3.13 a carriage return gets no quotes, and would begin a row.
        quoted = _with_text(part, lambda text: re.sub(r"\r\n?", "\n", _FORMULA.sub("'", text)))
        quoted.to_csv(stream, header=number == 0, index=False, lineterminator="\n")


def _write_xlsx(file: Path, table: "pd.DataFrame") -> None:
    import pandas as pd

    with file.open("wb") as stream, pd.ExcelWriter(stream, engine="openpyxl") as writer:
        table = _with_text(table, lambda text: _NOT_XML.sub("\ufffd", text))
        table.to_excel(writer, index=False)
        for cell in (cell for row in writer.book.active.iter_rows() for cell in row):
            value = cell.value
            if value == "":
                cell.value = None
            elif isinstance(value, float):  # which openpyxl would cut to 16 digits
                cell.value, cell.data_type = repr(value), "n"
            elif isinstance(value, str) or abs(value) >= _SHEET_INTEGER:
                cell.value, cell.data_type = str(value), "s"


def _with_text(table: "pd.DataFrame", change: Callable[[str], str]) -> "pd.DataFrame":
    """With every cell of text changed."""
    table = table.copy(deep=False)
    for at, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            cells = table.iloc[:, at].map(lambda own: change(own) if isinstance(own, str) else own)
            table.isetitem(at, cells)
    return table

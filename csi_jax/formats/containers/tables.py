"""A table from CSV, xlsx, Parquet or a DataFrame, without the titles and totals round it."""

import contextlib
import csv
import io
import itertools
import logging
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats.containers import cells, text
from csi_jax.runtime.text import listed
from csi_jax.survey import limits

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger(__name__)
KINDS = ("CSV", "xlsx", "Parquet", "DataFrame")
_DELIMITERS = ("\t", ";", "|", " ", ",")  # in this order, as a comma may be a decimal mark
_TOP_ROWS, _TOP_BYTES = 100, 1 << 16  # that show the header and the delimiter
_EMPTY_CELLS = 1 << 21  # that a table may have beyond one for each of its bytes
_UNIT = re.compile(r"(?i)[(\[]?([cmk]?m|ft|met(er|re)s?|deg(rees)?|°|rad|dbm?|[mµun]?s|-|)[)\]]?")
_TOTAL = re.compile(
    r"(?i)((grand|column) )?(totals?|totale|totaal|subtotal|sum|summe|somme|suma|soma|gesamt"
    r"|ergebnis|average|avg|mean|mittelwert|moyenne|median|(min|max)(imum)?|count|std|stdev"
    r"|合计|总计|合計|平均)( ?[:.]| \(.*\))?"
)
_MOST_TOTALS, _SUMMED_COLUMNS, _FEWEST_SUMMED = 8, 8, 4
IsHeader = Callable[[list[str]], object]


class Table(NamedTuple):
    """Columns numbered from 0, and rows by their lines in the file."""

    header: list[str]  # with any units below it; empty if there is none
    frame: "pd.DataFrame"
    warnings: tuple[str, ...] = ()
    top: Sequence[list[str]] = ()  # the first rows of CSV, as they are written
    delimiter: str = ","

    def numbers(self, columns: Sequence[int], like: Iterable[int] = ()) -> np.ndarray:
        """[rows, columns]. They and those `like` them show the decimal mark, as notes might not."""
        mark = _decimal_mark(self.top, [*columns, *like], self.delimiter)
        return cells.numbers(self.frame[list(columns)], mark)


def is_frame(data: object) -> bool:
    """Whether this is a DataFrame, which it cannot be before pandas is imported."""
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def is_workbook(path: Path) -> bool:
    """Whether a ZIP archive is an .xlsx file."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return path.suffix.lower() == ".xlsx"


def split(path: Path) -> tuple[Path, str | None]:
    """A workbook and a sheet's name, from BOOK#SHEET; any other path stays whole."""
    book, mark, sheet = path.name.rpartition("#")
    is_split = mark and book.lower().endswith(".xlsx") and not path.exists()
    return (path.with_name(book), sheet) if is_split else (path, None)


def of_frame(frame: "pd.DataFrame") -> Table:
    """A named index is a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame
    header = [" ".join(map(str, np.atleast_1d(name))) for name in frame.columns]
    return Table(header, frame.set_axis(range(len(header)), axis=1).reset_index(drop=True))


def names_in(path: Path) -> list[str]:
    """A Parquet file's columns."""
    import pyarrow.parquet as pq

    return list(pq.read_schema(path).names)


def read(path: Path, kind: str | None, is_header: IsHeader, sheet: str | None = None) -> Table:
    """The rows below the first that `is_header`, or else from the first row of numbers on."""
    limits.require(path.stat().st_size, limits.WHOLE_BYTES, "bytes of a table")
    if kind == "Parquet":
        return of_frame(_parquet(path))
    return _workbook(path, is_header, sheet) if kind == "xlsx" else _csv(path, is_header)


def _top_rows(source: BinaryIO, is_header: IsHeader) -> tuple[dict[int, list[str]], str]:
    """The first rows of CSV by their last lines, and the delimiter that gives them most sense."""
    top = [*source.readlines(_TOP_BYTES), source.readline()][:_TOP_ROWS]
    lines = [line.decode() for line in top]
    options = {}
    for mark in _DELIMITERS:
        limits.require(max(line.count(mark) for line in lines), limits.COLUMNS, "columns")
        stripped = map(str.strip, lines) if mark == " " else lines
        reader, rows = csv.reader(stripped, delimiter=mark, skipinitialspace=True), {}
        with contextlib.suppress(csv.Error):  # a cell that is too long for it is no header
            for row in reader:
                rows[reader.line_num] = [cell.strip() for cell in row]
        score = any(map(is_header, rows.values())), sum(map(_is_data, rows.values()))
        options[mark] = score, rows
    delimiter = max(options, key=lambda mark: options[mark][0])
    return options[delimiter][1], delimiter


def _csv(path: Path, is_header: IsHeader) -> Table:
    import pandas as pd

    content = text.decode(path.read_bytes()).encode().rstrip(b"\x1a\r\n")
    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    rows, delimiter = _top_rows(source := io.BytesIO(content), is_header)
    header, above = _header(rows, is_header)
    below = [row for line, row in rows.items() if line > above]
    width = max(map(len, [header, *below]))
    _require_filled(width * content.count(b"\n"), len(content))
    numbered = {at for at, name in enumerate(header) if re.search(r"\d", name)}
    mark = _decimal_mark(below, numbered, delimiter)
    source.seek(0)
    source.seek(sum(map(len, itertools.islice(source, above))))
    try:
        with warnings.catch_warnings(action="ignore"):  # of columns with both text and numbers
            frame = pd.read_csv(
                source,
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(width),
                dtype={at: "str" for at in range(width) if at not in numbered},
                decimal="," if mark == "," != delimiter else ".",
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=mark != ",",  # or such a column would have both decimal marks
            )
    except pd.errors.ParserError as error:
        if long := re.search(r"line (\d+), saw (\d+)", str(error)):
            raise _too_long(int(long[1]) + above, int(long[2]), width) from error
        raise InputError(f"is not CSV ({str(error).strip()})") from error
    table = _trimmed(header, frame.set_axis(frame.index + above + 1))
    last, line = content[content.rfind(b"\n") + 1 :].decode(), above + len(frame)
    if len(table.frame) > 1 and table.frame.index[-1] == line and '"' not in last:
        count = len(last.split(None if delimiter == " " else delimiter))
        lost = table.frame.iloc[-2, count:].dropna().astype(str)
        if numbered & set(lost.index) or any(map(cells.NUMBER.fullmatch, lost)):
            raise InputError(f"line {line} has too few cells: it is cut short, so fix or remove it")
    return table._replace(top=below, delimiter=delimiter)


def _decimal_mark(rows: Sequence[list[str]], columns: Iterable[int], delimiter: str) -> str | None:
    """Where all is like 1,234, it is the comma among semicolons, or if every number has one."""
    own = (row[at] for at in columns for row in rows if at < len(row))
    numbers = list(filter(cells.NUMBER.fullmatch, itertools.islice(own, 10_000)))
    commas = sum("," in number for number in numbers)
    is_comma = commas > 0 and (delimiter == ";" or commas == len(numbers))
    return cells.decimal_mark(numbers) or ("," if is_comma else None)


def _workbook(path: Path, is_header: IsHeader, name: str | None) -> Table:
    """The sheet with this name; or the first visible one with a header, or else with numbers."""
    import openpyxl
    import pandas as pd

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.require(size, limits.WHOLE_BYTES, "bytes of a workbook")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # of styles it lacks
        every = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        options = [sheet for sheet in every if sheet.sheet_state == "visible"]
        if name is not None:
            options = [sheet for sheet in every if sheet.title.casefold() == name.casefold()]
        if not options:
            raise InputError(f"has no sheet {name!r}, but {listed((s.title for s in every), 20)}")

        def score(sheet: Any) -> tuple[bool, bool]:
            top = _rows(sheet, size, _TOP_ROWS).values()
            return any(map(is_header, top)), any(map(_is_data, top))

        sheet = max(options, key=score)
        if len(options) > 1:
            _log.info("Taking the sheet %s of %s; #SHEET chooses.", sheet.title, path)
        rows = _rows(sheet, size, None)
    header, above = _header(dict(itertools.islice(rows.items(), _TOP_ROWS)), is_header)
    rows = {line: row for line, row in rows.items() if line > above}
    _require_filled(len(rows) * max(map(len, [header, *rows.values()])), size)
    frame = pd.DataFrame(rows.values(), list(rows), dtype="str").replace("", np.nan)
    return _trimmed(header, frame.reindex(columns=range(max(frame.shape[1], len(header)))))


def _rows(sheet: Any, size: int, most: int | None) -> dict[int, list[str]]:
    """The library fills in every row and cell up to one that is stored, however far out that is."""
    sheet.reset_dimensions()  # some writers state them wrongly
    rows, count = {}, 0
    for line, row in enumerate(itertools.islice(sheet.iter_rows(values_only=True), most), start=1):
        _require_filled(count := count + max(len(row), 4), size)
        if row.count(None) < len(row):
            rows[line] = list(map(_as_text, row))
    return rows


def _as_text(value: object) -> str:
    """A stored 1.125 gets a further digit, lest decimal commas in text cells make it 1125."""
    cell = "" if value is None else str(value).strip()
    return f"{cell}0" if isinstance(value, float) and cells.GROUPED.fullmatch(cell) else cell


def _parquet(path: Path) -> "pd.DataFrame":
    """Its size is checked before it is unpacked, and repeated text is held once."""
    import pyarrow.parquet as pq

    about = pq.read_metadata(path)
    limits.require(about.num_rows, limits.SAMPLES, "rows")
    limits.require(about.num_columns, limits.COLUMNS, "columns")
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(at) for group in groups for at in range(about.num_columns)]
    size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
    limits.require(size, limits.WHOLE_BYTES, "bytes of a table")
    texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
    with pq.ParquetFile(path, read_dictionary=list(texts)) as file:
        frame = file.read().to_pandas(ignore_metadata=True, integer_object_nulls=True)
    names = (column.cat.categories for _, column in frame.select_dtypes("category").items())
    longest = sum(max((len(str(name)) for name in own), default=0) for own in names)
    limits.require(longest * len(frame), limits.WHOLE_BYTES, "bytes of text in a table")
    return frame


def _header(rows: dict[int, list[str]], is_header: IsHeader) -> tuple[list[str], int]:
    """And the last line above the data."""
    filled = {line: row for line, row in rows.items() if any(row)}
    first = next((line for line, row in filled.items() if _is_data(row)), None)
    line = next((line for line, row in filled.items() if is_header(row)), None)
    if line is None:
        if first is None:
            raise InputError("has no rows of numbers")
        above = next((filled[at] for at in reversed(filled) if at < first), [])
        return (above if _count(above) >= _count(rows[first]) else []), first - 1
    header = rows[line]
    is_comment = header[0] == "#" and first is not None and len(header) > len(rows[first])
    return header[is_comment:], line


def _trimmed(header: list[str], frame: "pd.DataFrame") -> Table:
    """Without empty rows, repeated headers, units, totals, and empty columns at the right."""
    frame = frame.dropna(how="all")
    if named := [at for at, name in enumerate(header) if name and frame[at].dtype.kind == "O"][:2]:
        is_again = np.all([frame[at].astype("str").str.strip() == header[at] for at in named], 0)
        frame = frame[~is_again] if is_again.any() else frame
    units = frame.iloc[:1].astype("str").fillna("").to_numpy().ravel().tolist()
    if header and _count(units) > 1 and all(map(_UNIT.fullmatch, units)):
        pairs = zip(header, (unit.strip("()[]-") for unit in units), strict=False)
        header, frame = [f"{name} ({unit})" if unit else name for name, unit in pairs], frame[1:]
    totals: list[str] = []
    while len(frame) > 1 and len(totals) < _MOST_TOTALS and (cause := _is_total(frame)):
        totals.append(f"line {frame.index[-1]} is left out, as it {cause}")
        frame = frame.iloc[:-1]
    if len(frame) == 0:
        raise InputError("has a header but no rows")
    is_filled = list(map(bool, header)) or frame.iloc[0].notna()
    width = int(np.flatnonzero(is_filled)[-1]) + 1
    for line, row in frame.iloc[:, width:].dropna(how="all").iloc[:1].iterrows():
        raise _too_long(line, row.last_valid_index() + 1, width)
    return Table(header[:width], frame.iloc[:, :width], tuple(totals))


def _is_total(frame: "pd.DataFrame") -> str | None:
    """Why the last row is one, if it is. A word that the data has too is a label."""
    import pandas as pd

    for at, cell in frame.iloc[-1].items():
        if _TOTAL.fullmatch(str(cell).strip()) and (frame[at] == cell).sum() == 1:
            return f"is marked {cell!r}"
    are_sums = []
    for _, column in frame.iloc[:, -_SUMMED_COLUMNS:].items():
        column = column.str.replace(",", ".") if column.dtype == "str" else column
        values = pd.to_numeric(column, errors="coerce").to_numpy(float)
        if values[-1] and np.isfinite(values).all() and np.count_nonzero(values) > 2:
            are_sums.append(np.isclose(values[:-1].sum(), values[-1], rtol=1e-3, atol=0))
    is_sums = len(frame) > _FEWEST_SUMMED and len(are_sums) > 1 and all(are_sums)
    return "holds the columns' sums" if is_sums else None


def _is_data(row: list[str]) -> bool:
    """Whether it has two or more numbers, known or not."""
    numbers = (cell for cell in row if cell.lower() == "nan" or cells.NUMBER.fullmatch(cell))
    return len(list(itertools.islice(numbers, 2))) == 2


def _count(row: Iterable[str]) -> int:
    return sum(map(bool, row))


def _require_filled(count: int, size: int) -> None:
    if count > size + _EMPTY_CELLS:
        raise InputError(
            "has cells far from the rest, with millions of empty ones between them: delete"
            " those, or copy the table to a new file"
        )


def _too_long(line: int, count: int, width: int) -> InputError:
    return InputError(
        f"line {line} has {count} cells, not {width}: if numbers have decimal commas, separate"
        " them with semicolons"
    )

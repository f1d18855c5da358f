"""What a table's cells hold: numbers as any locale writes them, lists, dates and text."""

import collections
import contextlib
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from csi_jax.errors import InputError
from csi_jax.survey import limits

if TYPE_CHECKING:
    import pandas as pd

NUMBER = re.compile(r"[-+−]?(\d+([.,'’ ]\d+)*\.?|[.,]\d+)([eE][-+]?\d+)?")
DATE = r"\d:\d|\d[-/]\d+[-/]\d|^\d\d?\.\d\d?\.\d{4}"
GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 could be either
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "nat")
_LIST = re.compile(r"array\(|(\[|\((?=.*,))[\s\[(]*([-+−.\d\]]|np\.|array|nan|null|None|inf)", re.I)
_EITHER = "has a decimal comma or one between thousands: write the numbers as 1.234 or 1234"
_ISO = "write seconds, or all dates like 2024-05-31 14:30:00"
_SEQUENCES = (list, tuple, np.ndarray)
_AROUND_ITEMS = re.compile(r"np\.\w+|array|dtype=\w+|[\[\](),;]")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The one that most of the numbers show; None if all are whole, or like 1,234."""
    votes: collections.Counter[str] = collections.Counter()
    for cell in filter(NUMBER.fullmatch, cells):
        if re.search(r"\d([.,])\d{3}\1\d{3}$", cell):  # a repeated mark groups thousands
            votes["." if "," in cell else ","] += 1
        elif not GROUPED.fullmatch(cell):
            votes.update(m for m in re.findall("[.,]", cell)[-1:] if cell.count(m) == 1)
    return max(votes, key=votes.__getitem__, default=None)


def text(column: "pd.Series") -> np.ndarray:
    """Labels, exactly as they are written. A missing one is empty."""
    codes, distinct = (column.astype("str") if column.dtype == object else column).factorize()
    names = np.array([*(" ".join(str(name).split()) for name in distinct), ""])
    limits.require(names.itemsize * len(codes), limits.WHOLE_BYTES, "bytes of labels")
    return names[codes]


def numbers(block: "pd.DataFrame", mark: str | None) -> np.ndarray:
    """Real or complex [rows, columns], NaN where missing. `mark` is the table's decimal one."""
    kinds = np.array([dtype.kind for dtype in block.dtypes])
    is_text = ~np.isin(kinds, list("biufc"))
    dtype = complex if "c" in kinds else float
    if not is_text.any():
        return np.ascontiguousarray(block.to_numpy(dtype, na_value=np.nan))
    parsed = _parsed(block.loc[:, is_text].astype("str"), mark)
    found = np.empty(block.shape, np.result_type(parsed, dtype))
    found[:, is_text] = parsed.reshape(len(block), -1)
    found[:, ~is_text] = block.loc[:, ~is_text].to_numpy(dtype, na_value=np.nan)
    return found


def _parsed(block: "pd.DataFrame", usual: str | None) -> np.ndarray:
    import pandas as pd

    lines = block.index.repeat(block.shape[1])
    given = pd.Series(block.to_numpy().ravel(), lines, dtype="str")
    with contextlib.suppress(ValueError):
        if usual != ",":
            return given.to_numpy(float)
    cells = _cleaned(given).str.removesuffix("°").str.replace("−", "-").str.lower()
    if cells.str.contains(r"\d[. ]?[ij]\)?$").any():
        cells = cells.str.replace(" ", "").str.replace(",", ".").fillna("nan")
        return np.concatenate([_items(cell, line) for line, cell in cells.items()])
    mark = decimal_mark(cells[cells.str.contains("[.,]")].iloc[:1000]) or usual
    if mark is None:
        _refuse(given, cells.str.fullmatch(GROUPED.pattern) & cells.str.contains(","), _EITHER)
    mark, thousands = (",", "[.'’ ]") if mark == "," else (".", "[,'’ ]")
    number = rf"([1-9]\d{{0,2}}({thousands}\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+"
    is_number = cells.str.fullmatch(rf"[-+]?(({number})(e[-+]?\d+)?|inf(inity)?)")
    _refuse(given, cells.notna() & ~is_number, f"is not a number with the decimal mark {mark!r}")
    return cells.str.replace(thousands, "", regex=True).str.replace(",", ".").to_numpy(float)


def are_lists(column: "pd.Series") -> bool:
    """Whether the cells hold lists or arrays, or the text that Python prints for them."""
    first = next(iter(column.dropna()), "")
    return isinstance(first, _SEQUENCES) or bool(_LIST.match(str(first)))


def lists(column: "pd.Series") -> np.ndarray:
    """[rows, items], or [rows, lists, items] if they are nested; NaN for an empty cell."""
    rows = {}
    for at, (line, cell) in enumerate(column.items()):
        if isinstance(cell, str) and cell.strip("[] "):
            if cell.count("[") > 1:
                cell = [_items(own, line) for own in re.findall(r"\[[^\[\]]*\]", cell)]
            else:
                cell = _items(cell, line)
        if isinstance(cell, _SEQUENCES) and len(cell):
            rows[at] = _array(cell, line)
    shape = next((row.shape for row in rows.values()), (0,))
    if odd := [at for at, row in rows.items() if row.shape != shape]:
        raise InputError(
            f"line {column.index[odd[0]]}: {column.name} holds {rows[odd[0]].shape} values, but"
            f" {shape} in the first row"
        )
    dtype = np.result_type(float, *{row.dtype for row in rows.values()})
    found = np.full((len(column), *shape), np.nan, dtype)
    for at, row in rows.items():
        found[at] = row
    return found


def _array(cell: Any, line: int) -> np.ndarray:
    try:
        items = np.asarray([*cell] if getattr(cell, "dtype", None) == np.dtype(object) else cell)
        return items if items.dtype.kind in "iufc" else items.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"line {line}: a cell's lists differ in length, or are not numbers"
        ) from error


def _items(cell: str, line: int) -> np.ndarray:
    if "..." in cell:
        raise InputError(f"line {line}: a list was cut short with '...': save it with .tolist()")
    plain = re.sub(r"(?<=[\d.])i\b", "j", cell).replace("+-", "-").replace("−", "-")
    plain = plain.replace("null", "nan").replace("None", "nan")
    if "j" in plain:  # NumPy pads the real part: 1. +2.j
        plain = re.sub(r"(?<=[\d.]) +(?=[-+][\d.]+(e[-+]?\d+)?j)", "", plain)
    try:
        return np.array(_AROUND_ITEMS.sub(" ", plain).split(), complex if "j" in plain else float)
    except ValueError as error:
        raise InputError(f"line {line}: {cell[:40]!r} is not numbers like 1.5 or 1+2j") from error


def dates(column: "pd.Series", day: "pd.Series | None") -> np.ndarray:
    """Dates and times in UTC, which one without a zone is taken to be in.

    A time of day is on its row's `day`, or else on 1 January 1970, as a duration is.
    """
    import pandas as pd

    cells = _cleaned(column).str.replace(r"(:\d\d),", r"\1.", regex=True)
    cells = cells.str.replace(r"[ _T](\d\d)-(\d\d)-(\d\d)", r" \1:\2:\3", regex=True)
    _refuse(cells, cells.str.contains(r"(?:^| )\d+:\d\d\.\d"), "lacks its hour or its seconds")
    if day is None and cells.dropna().str.fullmatch(r"(\d+ days?,? )?\d+:\d\d:[\d.]+").all():
        return pd.to_timedelta(cells).to_numpy()
    day = "1970-01-01" if day is None else _cleaned(day).str.replace(r"[T ]00:00.*", "", regex=True)
    cells = cells.mask(cells.str.match(r"\d+:"), day + " " + cells)
    _refuse(cells, cells.str.match(r"\d\d-\d\d-\d\d\b"), "may begin with its year or not: " + _ISO)
    fields = cells.str.extract(r"^(\d\d?)([./-])(\d\d?)[./-]\d")
    first, second = fields[0].astype(float), fields[2].astype(float)
    is_day_first = bool(((first > 12) | (fields[1] == ".")).any())
    if not is_day_first and not (second > 12).any():
        _refuse(cells, abs(first - second) > 0, "may have its day or its month first: " + _ISO)
    moments = pd.to_datetime(
        cells, format="mixed", dayfirst=is_day_first, utc=True, errors="coerce"
    )
    is_otherwise = is_day_first & (first.isna() | (second > 12))
    _refuse(column, cells.notna() & (moments.isna() | is_otherwise), "is no time: " + _ISO)
    return moments.dt.tz_localize(None).to_numpy()


def _cleaned(column: "pd.Series") -> "pd.Series":
    cells = column.astype("str").str.replace("[\\s\u00a0\u202f]+", " ", regex=True).str.strip()
    return cells.mask(cells.str.lower().isin(_MISSING))


def _refuse(cells: "pd.Series", is_wrong: "pd.Series", why: str) -> None:
    for line, cell in cells[is_wrong.to_numpy(bool)].iloc[:1].items():
        raise InputError(f"line {line}: {str(cell)[:40]!r} {why}")

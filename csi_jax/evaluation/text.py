"""Numbers and tables as text. A table is a header and rows, of which `left` columns hold words."""

import math
import re

_NAMES = {name.lower(): name for name in ("CMD", "SVD", "Magn", "LogAmp", "ADP", "CIR")}
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
}


def label(name: str) -> str:
    """A method's name as it is printed."""
    return _NAMES.get(name, name)


def metres(value: float | None) -> str:
    """Three significant digits, without an exponent for large values; a dash for None."""
    if value is None:
        return "-"
    return f"{value:.0f} m" if value >= 100 else f"{value:#.3g} m".replace(". ", " ")


def share(value: float | None) -> str:
    """As a percentage; a dash for None."""
    return "-" if value is None else f"{value:.0%}"


def number(value: float, digits: int = 3) -> str:
    """At least so many significant digits, and no exponent."""
    return f"{value:.{_decimals(value, digits)}f}"


def spread(mean: float, deviation: float | None) -> str:
    """With any deviation to the same decimal."""
    return number(mean) + ("" if deviation is None else f" ± {deviation:.{_decimals(mean, 3)}f}")


def aligned(rows: list[list[str]], left: int = 1) -> str:
    """For a terminal."""
    return "\n".join("  ".join(row) for row in _padded(rows, left))


def markdown(rows: list[list[str]], left: int = 1) -> str:
    """As GitHub reads it."""
    head, *body = ([re.sub(r"([\\|*_<\[`])", r"\\\1", cell) for cell in row] for row in rows)
    rule = ["---"] * left + ["---:"] * (len(head) - left)
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *body))


def latex(rows: list[list[str]], left: int = 1) -> str:
    """A `tabular` that needs no package."""
    escaped = [[cell.translate(str.maketrans(_LATEX)) for cell in row] for row in rows]
    head, *body = (rf"{' & '.join(row)} \\" for row in _padded(escaped, left))
    begin = rf"\begin{{tabular}}{{{'l' * left}{'r' * (len(rows[0]) - left)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def _decimals(value: float, digits: int) -> int:
    rounded = float(f"{abs(value):.{digits}g}")
    return max(digits - 1 - math.floor(math.log10(rounded)), 0) if rounded else 0


def _padded(rows: list[list[str]], left: int) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        [(cell.ljust if at < left else cell.rjust)(widths[at]) for at, cell in enumerate(row)]
        for row in rows
    ]

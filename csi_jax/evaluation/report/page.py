"""The report as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from csi_jax.evaluation import findings, rows, sweeps
from csi_jax.evaluation import summary as over_runs
from csi_jax.evaluation.report import drawing, figures, site_maps, site_tables
from csi_jax.evaluation.report.drawing import Drawn
from csi_jax.evaluation.table import ResultTable
from csi_jax.evaluation.text import metres
from csi_jax.runtime import files, outputs

_LARGE_BYTES = 64_000


def write(table: ResultTable, folder: Path) -> None:
    """A test's page and its figures."""
    drawn, narrow = list(figures.draw(table)), {"positions": figures.positions(table, columns=1)}
    first = grid([item for item in drawn if item.name not in site_maps.NAMES], folder, narrow)
    body = [summary(table), first, '<section id="site">', tag("h2", "The site", "part")]
    body.append(grid([item for item in drawn if item.name in site_maps.NAMES], folder))
    for title, lines, note in site_tables.tables(table):
        body += [tag("h2", title), tabular(lines, note)]
    document(table, folder, "Positioning on", [*body, "</section>"])


def grid(drawn: Iterable[Drawn], folder: Path, on_a_phone: dict[str, Figure] | None = None) -> str:
    """Save some figures in a work directory, and give them with their headings and captions."""
    parts = []
    for item in drawn:
        drawing.save(item.figure, folder / "figures" / item.name)
        if not item.is_on_page:
            continue
        source = _inline((folder / "figures" / f"{item.name}.png").read_bytes())
        image = f'<img alt="{escape(item.title)}" src="{source}">'
        if on_a_phone and item.name in on_a_phone:
            narrow = f'media="(max-width: 640px)" srcset="{_inline(_png(on_a_phone[item.name]))}"'
            image = f"<picture><source {narrow}>{image}</picture>"
        text = tag("h2", item.title) + tag("p", item.caption)
        parts.append(f'<figure id="{item.name}">{text}{image}</figure>')
    return "\n".join(['<div class="figures">', *parts, "</div>"])


def document(table: ResultTable, folder: Path, heading: str, body: Sequence[str]) -> None:
    """Write `report.html` round some HTML. The survey's name follows the heading."""
    title = f"{heading} {table.data}"
    versions = ", ".join(f"{name} {version}" for name, version in files.versions().items())
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        tag("title", f"csi-jax: {title}"),
        f"<style>\n{Path(__file__).with_name('style.css').read_text()}</style>\n<body>",
        tag("h1", title),
        *body,
        tag("h2", "To reproduce"),
        tag("pre", table.command),
        tag("p", versions, "note"),
        "</body>\n</html>\n",
    ]
    outputs.write_text(folder / "report.html", "\n".join(parts))


def summary(table: ResultTable) -> str:
    """The answer, the table, the conditions and any warnings, as HTML."""
    warnings = [*findings.unfamiliar(table), *findings.warnings(table), *table.audit]
    lead = findings.lead(table)
    parts = [
        *(tag("p", failure, "warning") for failure in findings.failures(table)),
        *([tag("p", lead, "answer")] if lead else []),
        tag("p", _answer(table), "note" if lead else "answer"),
        tabular(findings.cells(table), findings.notes(table)),
        *(tag("p", warning, "warning") for warning in warnings),
    ]
    if table.is_comparison:
        parts.append(tabular(over_runs.cells(table), over_runs.NOTE))
    if table.first.curves:
        parts.append(tabular(sweeps.cells(table), sweeps.NOTE))
    for other in table.splits[1:]:
        split, texts = other.first.run.split, findings.failures(other) + findings.warnings(other)
        parts += [tag("p", f"In the {split} split: {text}", "warning") for text in texts]
    return "\n".join(parts)


def tabular(cells: list[list[str]], note: str) -> str:
    """A header and rows of plain text, with a note below them."""
    lines = [_row("th", cells[0]), *(_row("td", row) for row in cells[1:])]
    return "\n".join(
        ['<div class="table"><table>', *lines, "</table></div>", tag("p", note, "note")]
    )


def _answer(table: ResultTable) -> str:
    name, score = table.main, table.scores[table.main]
    mean, median, p90 = (metres(score[f"{kind}_error"]) for kind in ("mean", "median", "p90"))
    count = rows.positions(table.tested)
    text = f"On {count} test position{'s' * (count > 1)}, {table.label(name)} has a mean error of"
    text += f" {mean} (median {median}, 90th percentile {p90}), against"
    unfit = (name, "cmd") if table.is_cmd_blind else (name,)
    rivals = [own for own in table.untrained if own not in unfit]
    if not rivals:
        return f"{text} {metres(table.difficulty['centre_error'])} for guessing the centre."
    text += f" {metres(table.scores[rivals[0]]['mean_error'])} for {table.label(rivals[0])}"
    return (
        f"{text}, the best untrained method."
        if rivals[1:] and name not in table.untrained
        else f"{text}."
    )


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    drawing.render(figure, buffer, format="png", dpi=130)
    return buffer.getvalue()


def _inline(png: bytes) -> str:
    """As a data URL. A large picture gets a palette, which makes it several times smaller."""
    if len(png) > _LARGE_BYTES:
        image, buffer = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
        image = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        image.save(buffer, "png")
        png = buffer.getvalue()
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _row(cell: str, texts: list[str]) -> str:
    return f"<tr>{''.join(tag(cell, text) for text in texts)}</tr>"


def tag(name: str, text: str, style: str = "") -> str:
    """An element round some plain text."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(text)}</{name}>"

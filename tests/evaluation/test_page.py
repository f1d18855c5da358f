import dataclasses
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from csi_jax import Estimate, Survey
from csi_jax.evaluation import rows
from csi_jax.evaluation.protocol import Run
from csi_jax.evaluation.report import figures, writing
from csi_jax.evaluation.report.floor_plan import FloorPlan
from csi_jax.evaluation.table import ResultTable, Trial
from csi_jax.model.index import Index
from csi_jax.survey.provenance import Provenance
from tests import surveys

NAME = '<b>&"x.npz'
QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
SITES = {"room": (3.0, (0, 0), 500), "city": (2000.0, (691000, 5335000), 50_000)}


def made_up(fitted, size, corner, count):
    """Results of the right shape, to lay out."""
    rng = np.random.default_rng(0)
    train, truth = (rng.uniform(0, size, (n, 2)) + corner for n in (count, count // 5))
    radius = rng.lognormal(-3, 0.5, len(truth)) * size
    estimates = {
        name: Estimate(truth + rng.normal(size=truth.shape) * radius[:, None] * spread, radius)
        for name, spread in (("fast", 0.5), ("cmd", 1), ("magn", 4))
    }
    index = Index((train - corner) @ rng.normal(size=(2, 32)), train - corner)
    changes = {"origin": np.array(corner), "projection": None}
    models = {"fast": dataclasses.replace(fitted, **changes).replace(index=index)}
    samples, survey = rows.samples(truth, truth), Survey(np.ones((len(truth), 2, 1)), truth)
    survey.provenance = Provenance(name=NAME)
    return ResultTable(
        rows=rows.join(rows.located(samples, *own, run="") for own in estimates.items()),
        trials=(Trial(run=Run("random", 0, 0.2), train=train, models=models),),
        methods=tuple(estimates),
        survey=survey,
        command=f"csi-jax train --data='{NAME}' --workdir={'w' * 200}",
        configs={"": {"command": "train"}},
    )


@pytest.fixture(scope="module", params=list(SITES))
def report(request, trained, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    size, corner, _ = SITES[request.param]
    walls = np.where((np.indices((300, 400)) % 50).min(axis=0) < 2, 0, 255).astype(np.uint8)
    plan = FloorPlan(np.dstack([walls] * 3), np.array([[0, 0], [size, 0], [0, size]]) + corner)
    table = made_up(surveys.fitted(trained("fast")), *SITES[request.param])
    writing.write_report(dataclasses.replace(table, floor_plan=plan), folder)
    return folder / "report.html"


@pytest.mark.slow
def test_a_report_is_small_has_its_figures_and_keeps_a_name_as_text(report):
    assert report.stat().st_size < 5e6
    assert "<b>" not in report.read_text()
    assert "&lt;b&gt;&amp;&quot;x.npz" in report.read_text()
    for kind, magic in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        written = list(report.parent.glob(f"figures/*.{kind}"))
        assert [file.read_bytes()[:4] for file in written] == [magic] * 9
    assert not any(b"/Type3" in file.read_bytes() for file in written)


def test_maps_have_equal_axes_and_short_numbers(trained):
    (axes,) = figures.survey_map(
        made_up(surveys.fitted(trained("fast")), 500, (691000, 5335000), 50)
    ).axes
    assert (axes.get_aspect(), axes.get_ylabel()) == (1, "y − 5335000 (m)")


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
@pytest.mark.slow
def test_in_a_browser_at_desktop_and_phone_widths(report):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        for width in (1280, 360):
            page, fetched = browser.new_page(viewport={"width": width, "height": 740}), []
            page.on("request", lambda request, fetched=fetched: fetched.append(request.url))
            page.goto(report.as_uri())
            assert fetched == [report.as_uri()]
            assert page.inner_text("h1") == f"Positioning on {NAME}"
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            table = page.locator("table").first.bounding_box()
            assert table["y"] + table["height"] < 740
            widths = page.evaluate("[...document.images].map(i => i.naturalWidth && i.width)")
            assert len(widths) == 9
            assert min(widths) > 300
            page.screenshot(path=report.with_name(f"{width}.png"), full_page=True)
        browser.close()

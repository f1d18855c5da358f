"""The headline, and the part of a report that is about the site."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import csi_jax
from csi_jax import InputError, Survey
from csi_jax.evaluation import site
from csi_jax.evaluation.report import drawing, figures, floor_plan, overview
from csi_jax.evaluation.results import table_of
from tests import surveys

DAY = 86_400


def spots():
    """30 spots with jitter, of 4 packets on each of 3 days."""
    position = np.tile(surveys.field(30).position.repeat(4, axis=0), (3, 1))
    csi = surveys.channels(position)
    jitter = np.random.default_rng(0).normal(0, 0.01, position.shape)
    day, spot = np.arange(360) // 120, np.arange(360) // 4
    return Survey(csi, position + jitter, time=1.7e9 + DAY * day + np.arange(360), track=spot)


@pytest.fixture(scope="module")
def few():
    return csi_jax.compare(spots(), [surveys.FAST])


@pytest.mark.slow
def test_few_test_positions_are_counted_and_cross_validation_leads(few, tmp_path):
    lead, *rest = str(few).splitlines()
    assert "cross-validated mean error" in lead
    assert "over 27 training positions" in lead
    assert "36 test samples at 3 positions" in "".join(rest)
    assert "(" not in "".join(rest[:3])
    page = few.save(tmp_path).read_text()
    assert page.index("cross-validated") < page.index("On 3 test positions")
    record = json.loads((tmp_path / "metrics.json").read_text())
    assert (record["test_positions"], record["validation"]["positions"]) == (3, 27)
    assert "trustworthiness" not in page
    assert 'id="tracks"' not in page


@pytest.mark.slow
def test_every_spot_and_every_day_has_its_mean_error(few, tmp_path):
    page = few.save(tmp_path).read_text()
    table = np.genfromtxt(tmp_path / "spots.csv", delimiter=",", names=True)
    assert table["samples"].tolist() == [12] * 30
    truth = spots().position[few.rows]
    for row in table:
        here = np.hypot(*(truth - (row["x"], row["y"])).T) < 1
        assert not here.any() or row["mean_error"] == pytest.approx(few.errors()[here].mean())
    assert all(f"<td>2023-11-{day}</td><td>120</td>" in page for day in (14, 15, 16))
    drawn = {item.name: item.figure for item in figures.draw(table_of(few))}
    colours = drawn["error_map"].axes[0].collections[-1].get_array()
    np.testing.assert_allclose(colours, table["mean_error"][::-1])


@pytest.mark.slow
def test_a_useless_model_says_so_first_and_its_chart_scores_are_low(tmp_path):
    field = surveys.field(400)
    survey = Survey(surveys.noise_like(field.csi), field.position)
    results = csi_jax.compare(survey, [dataclasses.replace(surveys.FAST, epochs=1)], 0.25)
    assert str(results).startswith("fast does no better than guessing the centre")
    page = results.save(tmp_path).read_text()
    assert page.index("no better than") < page.index("mean error of")
    assert float(page.partition("trustworthiness is ")[2][:5]) < 0.65
    assert 'id="training"' not in page


def test_a_group_or_time_split_says_what_it_held_out(tmp_path):
    for name, part in zip("abcd", np.split(np.arange(200), 4), strict=True):
        surveys.save(tmp_path / f"{name}.npz", surveys.field()[part])
    results = csi_jax.compare(csi_jax.load_survey(tmp_path), ["cmd"], split="group")
    assert f"holds out 1 of 4 files: {'abcd'[results.rows[0] // 50]}.npz." in str(results)
    walk = Survey(surveys.field().csi, surveys.field().position, time=np.arange(200))
    results = csi_jax.compare(walk, ["cmd"], split="time")
    assert "5 of 50 stretches" in str(results)
    assert f"sample: {results.rows[0]} to {results.rows[3]}," in str(results)


def test_cmd_does_not_lead_where_it_is_blind():
    results = csi_jax.compare(surveys.field(antennas=1), ["magn"])
    header = str(results).splitlines()[0]
    assert header.index("vs CMD") > max(header.find("vs LogAmp"), header.find("vs Magn")) > 0
    assert "for CMD" not in results._repr_html_()
    assert "blind" in str(results)


def test_the_first_suggestion_is_in_the_largest_gap():
    grid = np.stack(np.meshgrid(np.arange(20.0), np.arange(20.0)), axis=-1).reshape(-1, 2)
    assert len(site.gaps(grid).suggested) == 0
    found = site.gaps(grid[np.linalg.norm(grid - (13, 6), axis=1) > 4])
    np.testing.assert_allclose(found.suggested[0], (13, 6, 4.1), atol=0.15)
    line = np.c_[[0, 1, 2, 3, 4, 5, 15, 16, 17, 18, 19.0], np.zeros(11)]
    assert site.gaps(line).suggested[0, 0] == pytest.approx(10, abs=0.2)


@pytest.fixture
def picture(tmp_path):
    """Red in its top left quarter, and transparent elsewhere."""
    pixels = np.zeros((40, 60, 4), np.uint8)
    pixels[:20, :30] = (255, 0, 0, 255)
    Image.fromarray(pixels).save(tmp_path / "plan.png")
    return tmp_path / "plan.png"


@pytest.mark.parametrize("corner", [(0, 0), (691_000, 5_335_000)])
def test_a_floor_plan_lies_where_its_extent_says(picture, corner, tmp_path):
    (x, y), position = corner, np.array([[1.0, 1], [11, 8]]) + corner
    plan = floor_plan.read(picture, (x, x + 12, y, y + 9), position, None)
    figure, (axes,) = drawing.panels(1)
    shown = drawing.Map(position, floor_plan=plan)
    shown.scatter(axes, position)
    drawing.write(figure, tmp_path / "map.png")
    pixels = np.asarray(Image.open(tmp_path / "map.png"))[::-1]
    places = np.array([[3, 7], [9, 7], [3, 2]]) + corner - shown.offset
    columns, rows = axes.transData.transform(places).astype(int).T
    assert (pixels[rows, columns, 1] < 200).tolist() == [True, False, False]


def test_the_extent_of_a_survey_in_degrees_is_in_degrees(picture):
    position = np.array([[691_000.0, 5_335_000.0]])
    plan = floor_plan.read(picture, (11.56, 11.58, 48.13, 48.15), position, "EPSG:32632")
    assert np.linalg.norm(plan.corners[2] - plan.corners[0]) == pytest.approx(2224, abs=5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--floor_plan={}"], "together"),
        (["--floor_plan={}", "--floor_plan_extent=0,1,2"], "four numbers"),
        (["--floor_plan={}", "--floor_plan_extent=500,600,0,100"], "no position lies on"),
        (["--floor_plan={}x", "--floor_plan_extent=0,100,0,100"], "cannot be read: No such file"),
    ],
)
def test_a_wrong_floor_plan_is_refused_before_training(flags, cause, picture, data, cli, tmp_path):
    given = (flag.format(picture) for flag in flags)
    outcome = cli("train", f"--data={data}", f"--workdir={tmp_path}/w", *given)
    assert (outcome.status, cause in outcome.err) == (1, True)
    assert not (tmp_path / "w").exists()
    with pytest.raises(InputError, match="no PNG or JPEG"):
        floor_plan.read(data, (0, 1, 0, 1), None, None)


@pytest.mark.parametrize(("shape", "panels"), [((8, 16), 5), ((1, 16), 4), ((8, 1), 2)])
def test_the_overview_has_no_curve_of_one_dot(shape, panels):
    drawn = [axes for axes in overview.draw(surveys.field(30, *shape)).axes if axes.get_title()]
    assert len(drawn) == panels


def test_a_runs_predictions_name_each_samples_file_group_and_track(tmp_path, numbers_only):
    field = surveys.field()
    for name, part in zip("abcd", np.split(np.arange(200), 4), strict=True):
        own = {"csi": field.csi[part], "position": field.position[part], "track": part // 10}
        np.savez(tmp_path / f"{name}.npz", time=part, **own)
    survey = csi_jax.load_survey(tmp_path)
    csi_jax.compare(survey, ["cmd"]).save(tmp_path / "run")
    written = pd.read_csv(tmp_path / "run" / "predictions.csv")
    assert written["file"].tolist() == [f"{'abcd'[at // 50]}.npz" for at in written["index"]]
    np.testing.assert_array_equal(written["group"], survey.group[written["index"]])
    np.testing.assert_array_equal(written["track"].astype(str), survey.track[written["index"]])

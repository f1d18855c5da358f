"""Charts of the simulated room."""

import dataclasses
import json
import logging

import jax
import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, Positioner, Survey, metrics
from csi_jax.charting import chart
from csi_jax.formats.datasets import room
from csi_jax.methods.fast.method import FastMethod
from csi_jax.training import loop
from csi_jax.training.extraction import extract
from csi_jax.training.workdir import Saving
from tests import surveys

RECIPE = dataclasses.replace(surveys.ROOM, epochs=12)
WALKS, TEST = room.walks(4, 400), room.walks(1, 300, seed=1)


def measured(position, time, track=None, gain=1):
    csi = gain * room.channels(position, np.random.default_rng(0))
    return Survey(csi, position, time=time, track=track, station=room.STATION)


def built(survey):
    """The chart alone, without the model that learns it."""
    method = FastMethod.for_survey(RECIPE, survey)
    return chart.build(method, extract(method, survey), np.arange(len(survey)), 0, Saving(None, 0))


def with_pauses():
    rows = np.arange(1600).repeat(np.where(np.arange(1600) % 100 == 50, 150, 1))
    return measured(WALKS.position[rows], 0.2 * np.arange(len(rows)), WALKS.track[rows])


def in_bursts():
    fine, rng = room.walks(4, 4000, 0.02), np.random.default_rng(0)
    return fine[(rng.random(16_000 // 4) < 0.3).repeat(4)]


def of_two_devices():
    """The second is 10 dB stronger, walks at half the speed, and sends three times as often."""
    slow = room.walks(2, 2400, 0.2 / 6, seed=2)
    position, time = (
        np.r_[WALKS.position[:800], slow.position],
        np.r_[WALKS.time[:800], 2 * slow.time],
    )
    track = np.r_[WALKS.track[:800], 2 + slow.track]
    return measured(position, time, track, np.where(track < 2, 1, 3)[:, None, None])


KINDS = {
    "pauses": with_pauses,
    "a high rate": lambda: room.walks(4, 4000, 0.02),
    "bursts": in_bursts,
    "two devices": of_two_devices,
    "rows in any order": lambda: WALKS[np.random.default_rng(0).permutation(1600)],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_walks_as_they_are_recorded_give_a_chart(kind):
    survey = KINDS[kind]()
    found = built(survey)
    assert metrics.affine_error(survey.position, found.position) < 0.5
    assert found.quality.warnings() == []


def once_round():
    angle = np.linspace(0, 5.5, 400)
    return measured((6, 4.5) + np.c_[np.cos(angle), np.sin(angle)] * (5, 3.5), np.arange(400))


def in_two_rooms():
    other = surveys.room(0, size=(20, 5), position=WALKS.position[800:] * (1.6, 0.5))
    csi = np.r_[WALKS.csi[:800], other.csi]
    return Survey(csi, time=WALKS.time, track=WALKS.track, station=room.STATION)


BAD = {
    "hardly ever cross": once_round,
    "fallen apart": in_two_rooms,
    "folded": lambda: measured(WALKS.position, np.random.default_rng(0).permutation(1600)),
}


@pytest.mark.slow
@pytest.mark.parametrize("words", BAD)
def test_a_bad_chart_says_why(words):
    (warning,) = built(BAD[words]()).quality.warnings()
    assert words in warning


@pytest.mark.parametrize(
    ("survey", "recipe", "cause"),
    [
        (Survey(WALKS.csi), RECIPE, "needs each sample's time"),
        (WALKS[:100], RECIPE, "over 200 usable samples"),
        (Survey(WALKS.csi, time=np.zeros(1600)), RECIPE, "at different times"),
        (WALKS, surveys.PAPER, "recipe `fast`"),
    ],
)
@pytest.mark.slow
def test_what_is_missing_is_named(survey, recipe, cause):
    with pytest.raises(InputError, match=cause):
        csi_jax.chart(survey, recipe)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chart")
    return csi_jax.chart(WALKS, RECIPE, 0, folder), folder


@pytest.mark.slow
def test_a_chart_locates_tracks_saves_and_exports(model, tmp_path):
    found = model[0].locate(TEST)
    assert metrics.affine_error(TEST.position, found.position) < 0.5
    assert metrics.kruskal_stress(TEST.position, found.position) < 0.12
    assert found.familiar.mean() > 0.9
    assert metrics.affine_error(TEST.position, model[0].track(TEST, True).position) < 0.5
    loaded = Positioner.load(model[1])
    assert "chart coordinates" in str(loaded)
    np.testing.assert_array_equal(loaded.locate(TEST).position, found.position)
    loaded.export(tmp_path / "model.jax")
    out = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes())).call(
        TEST.csi[:4]
    )
    np.testing.assert_allclose(out["position"], found.position[:4], atol=0.01)
    with pytest.raises(InputError, match="in chart coordinates"):
        csi_jax.evaluate(loaded, TEST)


@pytest.mark.slow
def test_a_chart_resumes_exactly_and_ignores_positions(model, tmp_path, monkeypatch):
    walks, advance = (
        Survey(WALKS.csi, time=WALKS.time, track=WALKS.track, station=room.STATION),
        loop.advance,
    )
    walks.subcarrier_order = "ascending"

    def preempted(state, data, until):
        if until > 50:
            raise csi_jax.TrainingStopped("preempted")
        return advance(state, data, until)

    with monkeypatch.context() as patch, pytest.raises(csi_jax.TrainingStopped):
        patch.setattr(loop, "advance", preempted)
        csi_jax.chart(walks, RECIPE, workdir=tmp_path, checkpoint_seconds=0)
    with pytest.raises(InputError, match="seed 0, not 1"):
        csi_jax.chart(walks, RECIPE, 1, tmp_path)
    csi_jax.chart(walks, RECIPE, workdir=tmp_path)
    np.testing.assert_equal(surveys.weights(tmp_path), surveys.weights(model[1]))


@pytest.mark.slow
def test_three_known_positions_give_metres_and_a_radius(caplog):
    spots = measured(np.array([[2.0, 2], [10, 2], [6, 7]]), np.full(3, np.nan), np.full(3, -1))
    parts = (np.r_[getattr(WALKS, name), getattr(spots, name)] for name in ("csi", "time", "track"))
    csi, time, track = parts
    position = np.r_[WALKS.position * np.nan, spots.position]
    model = csi_jax.fit(Survey(csi, position, time=time, track=track, station=room.STATION), RECIPE)
    error = surveys.errors(model, TEST)
    assert error.mean() < 0.7
    for found in (model.locate(TEST), model.track(TEST, smooth=True)):
        assert (
            np.linalg.norm(found.position - TEST.position, axis=1) <= found.radius90
        ).mean() > 0.75
        assert np.median(found.radius90) < 3
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.slow
def test_three_known_positions_cannot_vouch_for_a_bad_chart(caplog):
    walk = once_round()
    walk.position = np.where(np.isin(np.arange(400), [0, 130, 260])[:, None], walk.position, np.nan)
    with pytest.raises(InputError, match=r"no usable chart.* 4 labelled samples, not 3"):
        csi_jax.fit(walk, RECIPE)
    assert "it takes 6 known positions to check it" in caplog.text


@pytest.mark.slow
def test_the_command_scores_on_held_out_walks_beside_the_triplet_network(cli, tmp_path):
    data = surveys.save(tmp_path / "<b>.npz", room.walks(5, 400))
    given = f"--data={data}", "--stations=0,0,0,1,1,1,2,2,2", *surveys.flags_for(RECIPE)[1:]
    outcome = cli("chart", *given, f"--workdir={tmp_path}/w")
    assert "400 samples of held-out walks" in outcome.out
    record = json.loads((tmp_path / "w" / "metrics.json").read_text())
    assert record["affine_error"] < min(0.5, record["methods"]["triplet"]["affine_error"])
    page = (tmp_path / "w" / "report.html").read_text()
    assert "The chart beside the truth" in page
    assert "<b>" not in page

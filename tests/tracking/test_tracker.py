import json

import jax
import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, Survey
from tests import surveys

WALK = surveys.walk()


def error(estimate, survey=WALK):
    return np.linalg.norm(estimate.position - survey.position, axis=1)


def retimed(survey, time, csi=None):
    return Survey(survey.csi if csi is None else csi, survey.position, time=time)


def test_filtering_beats_single_samples_and_smoothing_beats_both(noisy_model):
    walks = surveys.joined(*(surveys.walk(seed=seed) for seed in range(4)))
    found = [noisy_model.locate(walks), *(noisy_model.track(walks, s) for s in (False, True))]
    single, filtered, smoothed = (error(one, walks).mean() for one in found)
    assert smoothed < 0.9 * filtered < 0.9 * 0.85 * single
    for one in found[1:]:
        assert 0.75 <= np.mean(error(one, walks) <= one.radius90) <= 0.99
        assert len(np.unique(one.radius90)) > len(walks) / 2


def test_the_filter_uses_only_the_past_and_the_live_tracker_agrees(noisy_model):
    whole, tracker = noisy_model.track(WALK), noisy_model.tracker()
    np.testing.assert_allclose(
        noisy_model.track(WALK[:50]).position, whole.position[:50], atol=0.02
    )
    sizes = set()
    for row in range(40):
        live = tracker.update(WALK.csi[row], WALK.time[row])
        np.testing.assert_allclose(live.position[0], whole.position[row], atol=0.05)
        np.testing.assert_allclose(live.radius90[0], whole.radius90[row], rtol=0.02)
        assert live.familiar[0] == whole.familiar[row]
        sizes.add(sum(np.size(leaf) for leaf in jax.tree.leaves(vars(tracker))))
    assert len(sizes) == 1
    with pytest.raises(InputError, match="the time went back"):
        tracker.update(WALK.csi[0], WALK.time[0])


@pytest.mark.parametrize("smooth", [False, True])
def test_tracks_bear_shuffled_rows_a_gap_a_jump_and_two_devices(noisy_model, smooth):
    parts = [surveys.walk(60, seed) for seed in (0, 1, 5)]
    first = surveys.joined(*parts)
    assert np.linalg.norm(first.position[119] - first.position[120]) > 40
    time = np.cumsum(np.r_[0, np.abs(np.diff(first.time)).clip(max=1.2)])
    time[60:] += 3600
    time[21] = time[20]
    csi = np.where(np.arange(180)[:, None, None] == 30, 0, first.csi)
    first, second = retimed(first, time, csi), surveys.walk(100, seed=6, start=0)
    wanted = [noisy_model.track(one, smooth) for one in (first, second)]

    both = surveys.joined(first, second)
    shuffle = np.random.default_rng(0).permutation(len(both))
    found = noisy_model.track(both[shuffle], smooth)
    ordered = np.concatenate([one.position for one in wanted])
    np.testing.assert_allclose(found.position, ordered[shuffle], atol=0.05)

    errors, single = error(wanted[0], first), np.nanmean(error(noisy_model.locate(first), first))
    assert errors[30] < 3 * single
    assert not wanted[0].familiar[30]
    for start in (60, 124):
        assert errors[start : start + 10].mean() < 1.5 * single


@pytest.mark.parametrize("smooth", [False, True])
def test_unfamiliar_samples_do_not_drag_the_track(noisy_model, smooth):
    csi = WALK.csi.copy()
    csi[60:66] = surveys.noise_like(csi[60:66])
    found = noisy_model.track(retimed(WALK, WALK.time, csi), smooth)
    assert not found.familiar[60:66].any()
    assert error(found)[60:70].max() < 12 < error(noisy_model.locate(csi))[60:66].mean()
    assert found.radius90[65 - 3 * smooth] > found.radius90[50:60].min()


@pytest.mark.parametrize("factor", [1 / 50, 50])
def test_no_speed_is_assumed(noisy_model, factor):
    other = retimed(WALK, (WALK.time - WALK.time[0]) * factor)
    usual = error(noisy_model.track(WALK, True)).mean()
    assert error(noisy_model.track(other, True)).mean() == pytest.approx(usual, rel=0.2)


def test_a_given_speed_counts(noisy_model):
    right, wrong = (error(noisy_model.track(WALK, speed=speed)).mean() for speed in (1.0, 1000))
    assert right < 0.85 * wrong
    with pytest.raises(InputError, match="speed must be above 0"):
        noisy_model.track(WALK, speed=0)


def test_samples_without_a_time_are_located_alone(noisy_model):
    time = np.where(np.arange(len(WALK)) % 10 == 0, np.nan, WALK.time)
    found, single = noisy_model.track(retimed(WALK, time)), noisy_model.locate(WALK)
    np.testing.assert_array_equal(found.position[::10], single.position[::10])
    with pytest.raises(InputError, match="needs each sample's time"):
        noisy_model.track(retimed(WALK, None))


@pytest.mark.parametrize("name", ["fast", "paper", "direct"])
def test_models_of_the_first_format_track(name):
    model = csi_jax.Positioner.load(surveys.ROOT / "tests/fixtures/format2" / name)
    position = np.linspace([20, 20], [80, 70], 40)
    walk = Survey(surveys.channels(position, 7, 8), position, time=np.arange(40))
    found = model.track(walk, smooth=True)
    assert error(found, walk).mean() < 1.2 * error(model.locate(walk), walk).mean()
    assert np.isfinite(found.radius90).all()


def test_predict_and_evaluate_track_on_request(noisy_model, cli, tmp_path):
    noisy_model.save(tmp_path / "model")
    given = f"--model={tmp_path}/model", f"--data={surveys.save(tmp_path / 'walk.npz', WALK)}"
    lines = cli("predict", *given, "--out=-", "--tracking=filter", "--speed=1").out.splitlines()
    assert lines[0] == "index,x,y,radius90"
    wanted = noisy_model.track(WALK, speed=1).position
    np.testing.assert_array_equal(np.loadtxt(lines[1:], delimiter=",")[:, 1:3], wanted)
    assert "--speed needs --tracking" in cli("predict", *given, "--out=-", "--speed=1").err

    done = cli("evaluate", *given, f"--workdir={tmp_path}/e", "--tracking=smooth")
    assert "fast (smoothed)" in done.out and "fast (single samples)" in done.out
    record = json.loads((tmp_path / "e" / "metrics.json").read_text())
    assert record["mean_error"] == pytest.approx(error(noisy_model.track(WALK, True)).mean())
    page = (tmp_path / "e" / "report.html").read_text()
    assert all(text in page for text in ('id="tracks"', 'id="error_time"', "trustworthiness"))
    assert "tracking smooth, not off" in cli("evaluate", *given, f"--workdir={tmp_path}/e").err

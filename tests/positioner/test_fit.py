import dataclasses

import jax
import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, Survey, baselines, metrics
from csi_jax.methods import METHODS
from tests import surveys
from tests.surveys import FAST, PAPER, TINY

CHANGES = {
    "UTM": lambda s: Survey(s.csi, s.position + np.array([691000, 5335000])),
    "tiny": lambda s: Survey(s.csi.astype(complex) * 1e-12, s.position),
    "huge and big-endian": lambda s: Survey((s.csi * 1e9).astype(">c16"), s.position),
}


def centre_error(train, test):
    return metrics.difficulty(train.position, test.position)["centre_error"]


@pytest.mark.parametrize("name", ["fast", "paper"])
@pytest.mark.parametrize("change", list(CHANGES))
@pytest.mark.slow
def test_offsets_and_scales_change_no_error(name, change, trained, parts):
    train, test = map(CHANGES[change], parts)
    found = surveys.errors(csi_jax.fit(train, TINY[name]), test)
    np.testing.assert_allclose(found, surveys.errors(trained(name), parts[1]), atol=0.02)


@pytest.mark.parametrize("name", ["paper", "direct"])
def test_images_have_the_papers_size(name, parts):
    method = METHODS[name].for_survey(TINY[name], parts[0])
    images = method.features(np.asarray(parts[0].csi[:]) / method.unit)
    assert np.median(np.sqrt((images**2).mean(axis=(1, 2)))) == pytest.approx(20, rel=0.1)


def test_jax_in_64_bits_changes_nothing(trained, parts, tmp_path):
    with jax.enable_x64(True):
        csi_jax.fit(parts[0], FAST).save(tmp_path / "model")
        found = surveys.errors(csi_jax.Positioner.load(tmp_path / "model"), parts[1])
    np.testing.assert_array_equal(found, surveys.errors(trained("fast"), parts[1]))


def test_positions_in_millimetres_scale_the_errors_and_radii(trained, parts):
    train, test = (Survey(part.csi, 1000 * part.position) for part in parts)
    model = csi_jax.fit(train, FAST)
    expected = surveys.errors(trained("fast"), parts[1])
    np.testing.assert_allclose(surveys.errors(model, test), 1000 * expected, rtol=1e-3)
    radius = trained("fast").locate(parts[1]).radius90
    np.testing.assert_allclose(model.locate(test).radius90, 1000 * radius, rtol=1e-3)


@pytest.mark.parametrize("name", ["fast", "paper"])
def test_models_learn(name, trained, parts):
    assert surveys.errors(trained(name), parts[1]).mean() < 0.3 * centre_error(*parts)
    assert surveys.fitted(trained(name)).losses[-1] < surveys.fitted(trained(name)).losses[0]


@pytest.mark.parametrize("name", ["fast", "paper"])
@pytest.mark.slow
def test_unusable_samples_are_counted_and_left_out(name, caplog):
    survey = surveys.field(182)
    survey.csi[1], survey.csi[2, 0], survey.position[3] = 0, np.nan, np.nan
    model = csi_jax.fit(survey, TINY[name])
    assert "2 of 182 samples are left out of training: 1 with CSI" in caplog.text
    assert len(surveys.fitted(model).index.positions) == 180
    assert np.flatnonzero(np.isnan(model.locate(survey).position[:, 0])).tolist() == [1]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda s: Survey(0 * s.csi, s.position), "all 200 samples are zero"),
        (lambda s: Survey(s.csi[:0], s.position[:0]), "no samples"),
        (lambda s: s[:0], "no samples"),
        (lambda s: s[:3], "at least 4 usable samples, not 3"),
        (lambda s: Survey(s.csi, s.position[1:]), "200 CSI samples but 199 positions"),
        (lambda s: Survey(s.csi), "no positions"),
        (lambda s: Survey(s.csi, 0 * s.position), "the same position"),
    ],
)
def test_a_survey_with_nothing_to_train_on_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        csi_jax.fit(make(surveys.field()), PAPER)


@pytest.fixture(scope="module")
def wifi():
    """A model, its training samples, more packets from their spots, and those from other spots."""
    seen, unseen = surveys.wifi(7).split()
    again = np.arange(len(seen)) % 7 == 0
    return csi_jax.fit(seen[~again], FAST), seen[~again], seen[again], unseen


@pytest.mark.slow
def test_wifi_is_located_at_spots_never_seen(wifi):
    model, train, _, test = wifi
    cmd = metrics.errors(baselines.baseline_estimate("cmd", train, test), test.position)
    assert surveys.errors(model, test).mean() < min(cmd.mean(), 0.4 * centre_error(train, test))


@pytest.mark.slow
def test_a_return_to_a_surveyed_spot_is_not_blurred(wifi):
    model, _, again, _ = wifi
    assert np.median(surveys.errors(model, again)) < 1


def test_a_small_room_gets_a_threshold_that_works(parts):
    room = Survey(parts[0].csi, parts[0].position * 0.03)
    with pytest.raises(InputError, match=r"--negative_distance=0\.\d+$") as caught:
        csi_jax.fit(room, PAPER)
    suggested = float(str(caught.value).rpartition("=")[2])
    model = csi_jax.fit(room, dataclasses.replace(PAPER, negative_distance=suggested))
    assert np.isfinite(model.locate(room).position).all()


@pytest.mark.parametrize(
    ("antennas", "subcarriers", "kind"), [(1, 16, np.asarray), (3, 1, np.asarray), (3, 16, abs)]
)
@pytest.mark.slow
def test_fast_learns_from_one_antenna_one_tone_or_amplitudes(antennas, subcarriers, kind):
    survey = surveys.field(200, antennas, subcarriers)
    train, test = Survey(kind(survey.csi), survey.position).split()
    assert surveys.errors(csi_jax.fit(train, FAST), test).mean() < 0.7 * centre_error(train, test)
    with pytest.raises(InputError, match="at least 7 antennas"):
        csi_jax.fit(train, PAPER)


@pytest.mark.slow
def test_fft_order_is_noticed_and_changes_nothing(trained, parts):
    train, test = (Survey(np.fft.ifftshift(s.csi, axes=-1), s.position) for s in parts)
    model = csi_jax.fit(train, FAST)
    assert surveys.fitted(model).method.layout.subcarrier_order == "fft"
    expected = surveys.errors(trained("fast"), parts[1])
    np.testing.assert_allclose(surveys.errors(model, test), expected, atol=0.02)


def test_shuffled_positions_get_a_warning(parts, caplog):
    csi_jax.fit(Survey(parts[0].csi, parts[0].position[::-1]), PAPER)
    assert "no better than guessing the centre" in caplog.text


@pytest.mark.slow
def test_three_dimensions_in_bfloat16_on_too_few_positions_for_a_radius(caplog):
    survey = surveys.field(5)
    survey = Survey(survey.csi, np.c_[survey.position, np.arange(5)])
    model = csi_jax.fit(survey, dataclasses.replace(FAST, dimensions=3, dtype="bfloat16"))
    estimate = model.locate(survey)
    np.testing.assert_allclose(estimate.position, survey.position, atol=1)
    assert np.isnan(estimate.radius90).all()
    assert "too few to calibrate" in caplog.text

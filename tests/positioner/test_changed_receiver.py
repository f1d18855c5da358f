"""A model of the room, after its receivers have changed."""

import dataclasses
import logging

import jax
import numpy as np
import pytest

import csi_jax
from csi_jax import InputError, Positioner, Survey
from csi_jax.training.faults import with_noise
from tests import surveys
from tests.surveys import STATION, changed, noise_like

pytestmark = pytest.mark.slow

TEST = surveys.room(200, seed=1)
CSI, NOISE = TEST.csi, noise_like(TEST.csi)
ANTENNA, TONE = np.arange(9)[:, None], np.arange(64)
RNG = np.random.default_rng(0)
PHASES = np.exp(2j * np.pi * RNG.random((9, 1)))
GAINS = 10 ** (RNG.normal(0, 4, (9, 1)) / 20)
DELAYS = np.exp(-2j * np.pi * RNG.normal(0, 1, (9, 1)) * (TONE - 32) / 64)


def scored(model, csi):
    """The mean error, the share inside the radius, and the share that is familiar."""
    found = model.locate(csi)
    error = np.linalg.norm(found.position - TEST.position, axis=1)
    return error.mean(), (error <= found.radius90).mean(), found.familiar.mean()


def test_good_data_is_familiar_and_gets_no_warning(room_model, caplog):
    error, inside, familiar = scored(room_model, CSI)
    assert error < 0.4
    assert 0.8 < inside < 0.98
    assert familiar >= 0.94  # of these 200; the rate is 2% to 3%
    assert room_model.locate(surveys.room(2000, seed=1)).familiar.mean() >= 0.96
    assert caplog.messages == []


@pytest.mark.parametrize(
    "csi",
    [
        CSI * 10**0.5,
        CSI / 10,
        CSI * np.exp(-2j * np.pi * TONE / 8),
        CSI * PHASES[STATION] * DELAYS[STATION],
    ],
    ids=["stronger", "weaker", "later", "each station's own phase and timing"],
)
def test_gain_and_timing_are_routine(room_model, csi):
    error, inside, familiar = scored(room_model, csi)
    assert error < 1.2 * scored(room_model, CSI)[0]
    assert min(inside, familiar) > 0.8


def test_another_gain_is_named_only_if_most_samples_have_it(room_model, caplog):
    room_model.locate(np.r_[CSI[:60] * 100, CSI[60:]])  # as many as a sparse survey's gaps gate
    assert caplog.messages == []
    room_model.locate(CSI * 100)
    assert caplog.messages == ["the gain or the timing differs from the survey's, and is ignored."]


IMPAIRED = {
    "antenna 7 is noise, and is ignored.": np.where(ANTENNA == 7, 10 * NOISE, CSI),
    "antenna 4 is noise, and is ignored.": np.where(ANTENNA == 4, 0.1 * NOISE, CSI),
    "antenna 1 is silent, and is ignored.": np.where(ANTENNA == 1, np.nan, CSI),
    "subcarrier 20 is jammed, and is ignored.": CSI + 30 * NOISE * (TONE == 20),
    "subcarriers 10-15 are lost, and are filled in.": CSI * ((TONE < 10) | (TONE > 15)),
    "station 2 is silent, and is ignored.": CSI * (STATION != 2)[:, None],
}


@pytest.mark.parametrize("line", IMPAIRED)
def test_an_impairment_is_borne_and_named(room_model, line, caplog):
    error, inside, familiar = scored(room_model, IMPAIRED[line])
    assert caplog.messages == [line]
    assert error < 1.6 * scored(room_model, CSI)[0]
    assert min(inside, familiar) >= 0.8


def weak(snr):
    """With noise so far below each station's own power; one SNR, or one for each station."""
    rng, snrs = np.random.default_rng(0), np.broadcast_to(snr, 3)
    return np.hstack([with_noise(CSI[:, at == STATION], snrs[at], rng) for at in range(3)])


@pytest.mark.parametrize(("snr", "most"), [(10, 1.6), (5, 2.0), (0, 3.5), ((0, 30, 30), 1.6)])
def test_a_weak_channel_is_familiar_and_its_radius_follows(room_model, snr, most, caplog):
    error, inside, familiar = scored(room_model, weak(snr))
    assert error < most * scored(room_model, CSI)[0]
    assert min(inside, familiar) > 0.8
    assert caplog.messages == []
    radii = (np.median(room_model.locate(csi).radius90) for csi in (CSI, weak(snr)))
    assert np.diff([*radii]) > 0


def test_the_radius_holds_with_only_the_strongest_station(room_model):
    power = (abs(CSI) ** 2).reshape(200, 3, -1).sum(axis=2)
    _, inside, familiar = scored(room_model, CSI * (power.argmax(1)[:, None] == STATION)[..., None])
    assert min(inside, familiar) > 0.8


UNLIKE = {
    "stations in another order": (np.roll(CSI, 3, axis=1), "stations disagree about the place"),
    "noise": (NOISE, "look like noise"),
    "another room": (surveys.room(200, seed=1, size=(20, 5)).csi, "run adapt"),
    "I and Q swapped": (1j * CSI.conj(), "I and Q are swapped: run adapt"),
    "two antennas swapped": (CSI[:, [0, 1, 2, 3, 4, 5, 8, 7, 6]], "run adapt"),
    "a restart": (CSI * PHASES, "the gains or the phases have changed: run adapt"),
}


@pytest.mark.parametrize("name", UNLIKE)
def test_what_is_unlike_the_survey_is_flagged_in_one_warning(room_model, name, caplog):
    csi, cause = UNLIKE[name]
    found = room_model.locate(csi)
    (warning,) = (text for text in caplog.messages if "unfamiliar" in text)
    assert warning.startswith(f"{(~found.familiar).sum()} of 200 samples are unfamiliar")
    assert cause in warning
    assert found.familiar.mean() < (0.05 if name == "noise" else 0.4)
    assert np.isfinite(found.position).all()
    assert (found.radius90[~found.familiar] > 4).all()
    assert found.radius90.max() <= np.hypot(12, 9)


def test_a_change_is_not_named_if_undoing_it_leaves_many_unfamiliar(room_model, caplog):
    swapped, elsewhere = UNLIKE["I and Q swapped"][0], UNLIKE["another room"][0]
    room_model.locate(np.r_[swapped[:42], elsewhere[:22]])
    (warning,) = caplog.messages
    assert warning.startswith("64 of 64 samples are unfamiliar")
    assert "I and Q" not in warning


@pytest.mark.parametrize("change", [PHASES, GAINS**2], ids=["phases", "gains"])
def test_a_change_solved_for_on_a_part_of_the_site_is_only_one_possible_cause(
    room_model, change, caplog
):
    room_model.locate(CSI[TEST.position[:, 0] < 6] * change)
    (warning,) = (text for text in caplog.messages if "unfamiliar" in text)
    assert "have changed, or that the device has left the surveyed area" in warning
    assert warning.endswith("run adapt with some labelled samples.")


def test_a_samples_answer_does_not_depend_on_the_others(room_model):
    mixed = np.concatenate([CSI[:5], NOISE[:5], *(csi[:1] for csi in IMPAIRED.values())])
    together = room_model.locate(mixed)
    for row in (0, 6, 10, 13):
        alone = room_model.locate(mixed[row])
        np.testing.assert_allclose(alone.position[0], together.position[row], atol=0.01)
        assert alone.familiar[0] == together.familiar[row]


REWIRED = {
    "phases moved": lambda csi: csi * PHASES,
    "gains moved": lambda csi: csi * GAINS,
    "I and Q are swapped": lambda csi: 1j * csi.conj(),
    "timing moved": lambda csi: (csi * PHASES * GAINS * DELAYS).conj(),
    "at station 0, the signal now comes as station 1's": lambda csi: np.roll(csi, 3, axis=1),
    "at station 2, antennas 7, 8 have changed order": lambda csi: csi[:, [*range(7), 8, 7]],
    "as station 2's, the antennas' phases moved": lambda csi: (csi * PHASES)[
        :, [6, 7, 8, 3, 4, 5, 0, 1, 2]
    ],
    "no change that matters": lambda csi: csi,
}


@pytest.mark.parametrize("finding", REWIRED)
def test_adapt_undoes_a_change_from_twenty_samples_and_says_which(room_model, finding, caplog):
    change, checks = REWIRED[finding], surveys.room(20, seed=2)
    before = room_model.locate(CSI).position
    caplog.set_level("INFO", "csi_jax")
    adapted = room_model.adapt(changed(checks, change(checks.csi)))
    assert finding in caplog.text
    error, inside, familiar = scored(adapted, change(CSI))
    assert error < 1.3 * scored(room_model, CSI)[0]
    assert inside > 0.8
    assert familiar > 0.9
    np.testing.assert_array_equal(room_model.locate(CSI).position, before)


def test_adapt_takes_unlabelled_samples_from_all_over_but_not_from_a_corner(room_model):
    spread = surveys.room(400, seed=2)
    adapted = room_model.adapt(Survey(spread.csi * PHASES))
    assert scored(adapted, CSI * PHASES)[0] < 1.3 * scored(room_model, CSI)[0]
    corner = (spread.position < (5, 5)).all(axis=1)
    with pytest.raises(InputError, match="labelled samples|known positions"):
        room_model.adapt(Survey(spread.csi[corner] * PHASES))


@pytest.mark.parametrize(
    ("survey", "cause"),
    [
        (TEST[:2], "needs samples from 3 known positions"),
        (TEST[:0], "no samples"),
        (changed(TEST, NOISE)[:20], "no correction makes these samples like the survey"),
        (changed(TEST, NOISE)[:60], "guessing the centre"),
        (Survey(CSI[:20], TEST.position[20:40]), "cannot determine|no correction"),
        (Survey(CSI[:20, :8], TEST.position[:20]), "was trained on"),
    ],
)
def test_adapt_refuses_what_cannot_determine_the_change(room_model, survey, cause):
    with pytest.raises(InputError, match=cause):
        room_model.adapt(survey)


def test_with_more_samples_adapt_fine_tunes_what_no_correction_undoes(room_model, caplog):
    crosstalk = np.eye(9) + 0.6 * np.roll(np.eye(9), 1, axis=1) * (STATION[:, None] == STATION)
    more = surveys.room(240, seed=2)
    caplog.set_level("INFO", "csi_jax")
    adapted = room_model.adapt(changed(more, crosstalk @ more.csi))
    assert "fine-tuning helped" in caplog.text
    error, inside, familiar = scored(adapted, crosstalk @ CSI)
    assert error < 0.5 * scored(room_model, crosstalk @ CSI)[0]
    assert min(inside, familiar) > 0.8


def test_an_adapted_model_is_saved_and_exported_whole(room_model, tmp_path):
    checks = surveys.room(20, seed=2)
    adapted = room_model.adapt(changed(checks, np.roll(checks.csi.conj() * PHASES, 3, axis=1)))
    csi = np.concatenate([np.roll(CSI[:6].conj() * PHASES, 3, axis=1), NOISE[:2]]).astype(
        np.complex64
    )
    expected = adapted.locate(csi)
    assert expected.familiar.tolist() == [True] * 6 + [False] * 2
    adapted.save(tmp_path / "model")
    np.testing.assert_array_equal(
        Positioner.load(tmp_path / "model").locate(csi).position, expected.position
    )
    adapted.export(tmp_path / "model.jax")
    out = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes())).call(csi)
    np.testing.assert_array_equal(out["familiar"], expected.familiar)
    np.testing.assert_allclose(out["position"][:6], expected.position[:6], atol=0.01)


def test_stress_gives_a_table_and_a_report(room_model, cli, tmp_path):
    room_model.save(tmp_path / "model")
    data = surveys.save(tmp_path / "<b>.npz", TEST)
    outcome = cli(
        "stress", f"--model={tmp_path}/model", f"--data={data}", f"--workdir={tmp_path}/s"
    )
    results = csi_jax.stress(room_model, TEST)
    assert outcome.out.startswith(str(results))
    assert "Warning" not in outcome.err
    scores = results.scores
    error, inside, familiar = scored(room_model, CSI)
    usual = [scores["unchanged"][key] for key in ("mean_error", "coverage90", "unfamiliar")]
    assert usual == pytest.approx([error, inside, 1 - familiar], rel=1e-4)
    assert scores["nothing but noise"]["unfamiliar"] == 1
    assert (
        scores["station 1 silent"]["cmd_error"] > scores["station 1 silent"]["mean_error"] > error
    )
    assert scores["noise added, at 0 dB SNR"]["mean_error"] > error
    assert scores["stations in reverse order"]["unfamiliar"] > 0.9
    assert max(score["misled"] for score in scores.values()) < 0.25
    assert len((tmp_path / "s" / "stress.csv").read_text().splitlines()) == len(scores) + 1
    page = (tmp_path / "s" / "report.html").read_text()
    assert "I and Q swapped" in page
    assert "<b>" not in page


def test_stations_that_are_unequal_and_often_silent_in_the_survey(caplog):
    def intermittent(survey):
        heard = np.random.default_rng(3).random((len(survey), 3)) > 0.2
        csi = (survey.csi * heard[:, STATION, None])[:, [0, 3, 6, 1, 4, 7, 2, 5]]
        return Survey(csi, survey.position, station=list("abcabcab"))[heard.any(axis=1)]

    model, test = csi_jax.fit(intermittent(surveys.room(700)), surveys.ROOM), intermittent(TEST)
    found, error = model.locate(test), surveys.errors(model, test)
    assert error.mean() < 0.8
    assert (error <= found.radius90).mean() > 0.8
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    assert model.embed(test).shape == (len(test), 32)


def test_gain_is_used_where_it_is_all_there_is():
    def corridor(count, seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(2, 30, count)
        fading = np.fft.fft(noise_like(np.ones((count, 1, 4)), seed), 32)
        fading /= np.sqrt((abs(fading) ** 2).mean(axis=2, keepdims=True))
        return Survey(fading / x[:, None, None], np.c_[x, rng.random(count)])

    train, test = corridor(150, 0), corridor(50, 1)
    assert surveys.errors(csi_jax.fit(train, surveys.FAST), test).mean() < 1
    uncalibrated = dataclasses.replace(surveys.FAST, calibration_fraction=0)
    assert surveys.errors(csi_jax.fit(train, uncalibrated), test).mean() < 2
    without = dataclasses.replace(surveys.FAST, views="amplitude")
    assert surveys.errors(csi_jax.fit(train, without), test).mean() > 4


def test_fixed_bins_are_named_and_change_nothing(caplog):
    junk = np.isin(TONE, [0, *range(28, 36)])
    caplog.set_level("INFO", "csi_jax")

    def outcomes(value):
        train, test = (
            Survey(np.where(junk, value, np.fft.ifftshift(s.csi[:, :3], axes=-1)), s.position)
            for s in (surveys.room(150), TEST)
        )
        model = csi_jax.fit(train, surveys.FAST)
        noisy = csi_jax.stress(model, test).scores["noise added, at 5 dB SNR"]["mean_error"]
        return np.r_[surveys.errors(model, test), model.locate(test).radius90, noisy]

    fixed = outcomes(20 * np.exp(1j * TONE))
    assert "No channel is on subcarriers 0, 28-35" in caplog.text
    assert "in fft order" in caplog.text
    assert "Warning" not in caplog.text.title()
    np.testing.assert_allclose(fixed, outcomes(0), atol=1e-3)

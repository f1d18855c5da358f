"""The surveys of 3GPP TR 38.901, as far as they need no Sionna."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import csi_jax
from experiments.tr38901 import draw, fields, sites, surveys, write
from tests.test_experiments import parsed


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    """One path to each of two stations, five taps late."""
    file, count = tmp_path_factory.mktemp("drop") / "paths.npz", 6100
    gain, delay = np.ones((count, 2, 1, 1), "c8"), np.full((count, 2, 1), 50e-9, "f4")
    position = np.random.default_rng(0).uniform(0, 60, (count, 2))
    np.savez(file, site="factory", position=position, gain=gain, delay=delay)
    return file


@pytest.fixture(scope="module")
def paths(file):
    return surveys.Paths(file)


def test_fields_have_an_exponential_correlation():
    position = np.random.default_rng(0).uniform(0, 30, (250, 2))
    factor = fields.correlated(fields.cholesky(position, 10), np.eye(250, dtype="f4"))
    np.testing.assert_allclose(
        factor @ factor.T, np.exp(-cdist(position, position) / 10), atol=1e-5
    )


def test_the_factory_has_one_percent_line_of_sight_and_late_arrivals_otherwise():
    rng, site = np.random.default_rng(0), sites.SITES["factory"]
    position = rng.uniform(*site.corners, (1000, 2))
    los, delay = draw.arrivals("factory", position, lambda _, n: rng.standard_normal(n, "f4"))
    late = delay - cdist(np.c_[position, np.full(1000, 1.5)], site.stations) / 299_792_458
    assert los.mean() == pytest.approx(0.01, abs=0.004)
    assert abs(late[los]).max() < 1e-15
    assert np.log10(late[~los]).mean() == pytest.approx(-7.5, abs=0.1)


def test_a_survey_has_its_delay_noise_and_timing_error(paths):
    rng, rows = np.random.default_rng(0), paths.tests
    taps = abs(np.fft.ifft(paths.survey(rows, rng, snr_db=10).csi)) ** 2
    assert np.delete(taps, 5, axis=2).mean() * 64 / taps[..., 5].mean() == pytest.approx(0.1, 0.02)
    csi = paths.survey(rows, rng, snr_db=99, timing_seconds=10e-9, stations=[1]).csi
    delay = -np.angle(csi[:, 0, 1] / csi[:, 0, 0]) / (2 * np.pi) * 640e-9 - 50e-9
    assert csi.shape == (2000, 1, 64)
    assert (delay.std(), abs(delay).max()) == pytest.approx((8.8e-9, 20e-9), rel=0.04)


def test_walks_stay_in_the_site_at_a_walking_pace(paths):
    site = sites.SITES["campus"]
    path = sites.walk(site, np.random.default_rng(0))
    speed = np.linalg.norm(np.diff(path, axis=0), axis=1) / sites.WALK_SECONDS
    assert 0.8 <= speed.min() <= speed.max() <= 1.6
    assert (site.corners[0] < path).all() and (path < site.corners[1]).all()
    walks = paths.walks(np.random.default_rng(0))
    assert (walks.track.max(), walks.time.max()) == (7, 124.75)


def test_a_written_survey_is_that_of_the_tables(file, paths, tmp_path):
    out = tmp_path / "survey.npz"
    with pytest.raises(csi_jax.InputError, match="has 100 points to survey, not 101"):
        write.run(parsed(write, f"--paths={file}", f"--out={out}", "--points=101"))
    write.run(parsed(write, f"--paths={file}", f"--out={out}", "--points=80"))
    found, wanted = csi_jax.load_survey(out), paths.surveyed(80)
    for name in ("csi", "position", "station"):
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))
    with pytest.raises(csi_jax.InputError, match="exists"):
        write.run(parsed(write, f"--paths={file}", f"--out={out}"))

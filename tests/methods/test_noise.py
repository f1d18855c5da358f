"""The noise estimate, and the noise that training adds."""

import jax
import numpy as np
import pytest

from csi_jax.methods.fast import augmentation, cir
from csi_jax.methods.fast import constants as c
from csi_jax.training.faults import with_noise
from tests import surveys

ARRIVAL = cir.Arrival(0.1, is_noise_aware=True)
ROOM = surveys.room(400).csi
aligned = jax.jit(cir.aligned_cir, static_argnums=(1, 2))


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("snr", [10, 5, 0])
def test_the_share_of_noise_is_estimated(snr, antennas):
    noisy = with_noise(ROOM[:, :antennas], snr, np.random.default_rng(0))
    assert aligned(noisy, 16, ARRIVAL).noise.mean() == pytest.approx(
        1 / (1 + 10 ** (snr / 10)), rel=0.15
    )


def test_noise_is_not_taken_for_the_first_arrival():
    noisy = with_noise(ROOM[:, :3], 0, np.random.default_rng(0))

    def share_moved(arrival):
        first, second = (
            np.asarray(aligned(x, 16, arrival).toa) @ [1, 1j] for x in (ROOM[:, :3], noisy)
        )
        return (abs(np.angle(first / second)) > 2 * 2 * np.pi / 64).mean()  # two taps

    assert share_moved(ARRIVAL) < 0.03 < 0.1 < share_moved(cir.Arrival(0.05))


@pytest.mark.slow
def test_noise_in_training_is_like_noise_on_the_band(monkeypatch):
    monkeypatch.setattr(c, "SNR_DB", (0.0, 0.0))
    real = aligned(with_noise(ROOM[:, :3], 0, np.random.default_rng(0)), 16, ARRIVAL)
    added = augmentation.add_noise(
        jax.random.key(0), aligned(ROOM[:, :3], 16, ARRIVAL), 64, ARRIVAL
    )
    ours, theirs = ((own.taps**2).mean(axis=(0, 2)) for own in (added, real))
    np.testing.assert_allclose(ours, theirs, rtol=0.2)
    assert added.amplitude.std() == pytest.approx(float(real.amplitude.std()), rel=0.05)


def test_added_noise_keeps_zeros_and_amplitudes():
    amplitudes = abs(ROOM[:5]) * (np.arange(64) > 3)
    noisy = with_noise(amplitudes.astype(np.complex64), 0, np.random.default_rng(0))
    assert not noisy.imag.any()
    np.testing.assert_array_equal(noisy.real > 0, amplitudes > 0)

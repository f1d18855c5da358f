import numpy as np
import pytest

from csi_jax.survey import band
from tests import surveys

CSI = surveys.room(60).csi[:, :3]
GUARDS = np.isin(np.arange(64), [0, 1, 2, 3, 32, 61, 62, 63])
GAIN = np.random.default_rng(0).lognormal(size=(60, 1, 1))
FILLINGS = {
    "zeros": 0,
    "fixed": 3 - 1j,
    "fixed, then scaled with the packet": 20 * GAIN,
    "weak noise": 0.03 * surveys.noise_like(CSI),
    "loud rubbish": 30 * surveys.noise_like(CSI),
}


@pytest.mark.parametrize("filling", FILLINGS)
@pytest.mark.parametrize("order", ["ascending", "fft"])
def test_unused_bins_and_the_order_are_found(filling, order):
    shift = np.fft.ifftshift if order == "fft" else lambda values, axes: values
    csi = shift(np.where(GUARDS, FILLINGS[filling], CSI), axes=-1)
    unused = band.unused_bins(csi)
    np.testing.assert_array_equal(unused, shift(GUARDS, axes=-1))
    assert band.likely_order(csi * ~unused) == order


@pytest.mark.parametrize(
    "csi",
    [
        CSI,
        abs(CSI),
        CSI[..., ::8],
        surveys.noise_like(CSI),
        CSI * np.sign(CSI[..., :1]).conj(),
        CSI[:3],
    ],
    ids=["plain", "amplitudes", "sparse", "rough", "phase from the first bin", "few"],
)
def test_an_ordinary_band_has_no_unused_bin(csi):
    assert not band.unused_bins(csi).any()

"""Surveys from the paths that `draw` has written. It needs no Sionna.

Stations share a clock, but each has its own phase in every sample. Phases follow random fields, not
the paths' lengths, so nothing fades at the scale of a wavelength.
"""

from pathlib import Path

import numpy as np

from csi_jax import InputError, Survey
from csi_jax.survey.provenance import Provenance
from experiments.tr38901 import sites

SUBCARRIERS, SNR_DB, TEST_POINTS = 64, 20.0, 2000
CREDIT = "Simulated data: 3GPP TR 38.901, computed by Sionna."
_ROWS, _GAIN = 200, 1e4


class Paths:
    """One drop. Its points are the reference points, then the test points, then the walks."""

    def __init__(self, file: Path) -> None:
        with np.load(file) as stored:
            self._name, self.position = str(stored["site"]), stored["position"]
            self._gain = stored["gain"]  # [n, stations, antennas, paths]
            self._delay = stored["delay"]  # [n, stations, paths]
        self.site = sites.SITES[self._name]
        points = len(self.position) - sites.WALKS * sites.WALK_SAMPLES
        self.references, self.tests, self.walked = np.split(
            np.arange(len(self.position)), [points - TEST_POINTS, points]
        )

    def survey(
        self,
        rows: np.ndarray,
        rng: np.random.Generator,
        *,
        snr_db: float = SNR_DB,
        timing_seconds: float = 0.0,
        stations: slice | list[int] = slice(None),
    ) -> Survey:
        """H[n] = exp(jφ) Σ gain exp(−j 2π fₙ (delay + e)) + noise, at some points and stations.

        The noise is `snr_db` below each station's own power. The timing error e is drawn for each
        sample and station, from a normal distribution with a deviation of `timing_seconds`, cut
        off at twice that.
        """
        gain, delay = self._gain[rows][:, stations], self._delay[rows][:, stations]
        late = timing_seconds * truncated_normal(rng, (*delay.shape[:2], 1))
        hz = (np.arange(SUBCARRIERS) - SUBCARRIERS // 2) * self.site.bandwidth_hz / SUBCARRIERS
        csi = np.empty((*gain.shape[:3], SUBCARRIERS), np.complex64)
        for part in (slice(at, at + _ROWS) for at in range(0, len(rows), _ROWS)):
            angle = (-2 * np.pi * (delay[part] + late[part])[..., None] * hz).astype(np.float32)
            csi[part] = gain[part] @ (np.cos(angle) + 1j * np.sin(angle))
        noise = (abs(csi) ** 2).mean(axis=(2, 3), keepdims=True) * 10 ** (-snr_db / 10)
        white = rng.standard_normal((*csi.shape, 2), np.float32).view(np.complex64)[..., 0]
        csi += np.sqrt(noise / 2) * white
        csi *= _GAIN * np.exp(2j * np.pi * rng.random((*csi.shape[:2], 1, 1)))
        survey = Survey(
            csi.reshape(len(rows), -1, SUBCARRIERS),
            self.position[rows],
            station=np.repeat(np.arange(csi.shape[1]), csi.shape[2]),
            subcarrier_order="ascending",
        )
        survey.provenance = Provenance(name=self._name, credit=CREDIT)
        return survey

    def surveyed(self, points: int) -> Survey:
        """Of so many random reference points: the same ones, with the same noise, every time."""
        if not 0 < points <= len(self.references):
            raise InputError(f"the drop has {len(self.references)} points to survey, not {points}")
        rng = np.random.default_rng(0)
        return self.survey(rng.permutation(self.references)[:points], rng)

    def walks(self, rng: np.random.Generator) -> Survey:
        """The drop's eight walks, with their times."""
        survey = self.survey(self.walked, rng)
        survey.track, step = np.divmod(np.arange(len(survey)), sites.WALK_SAMPLES)
        survey.time = step * sites.WALK_SECONDS
        return survey


def truncated_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normal numbers, drawn again until they are within ±2."""
    values = rng.standard_normal(shape)
    while (beyond := abs(values) > 2).any():
        values[beyond] = rng.standard_normal(beyond.sum())
    return values

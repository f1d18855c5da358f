"""The facts about a receiver that are found from the training samples and stored in the model."""

import dataclasses
import functools
from typing import ClassVar, TypeVar

import numpy as np
from jax import Array

_A = TypeVar("_A", np.ndarray, Array)


@dataclasses.dataclass(frozen=True)
class Limits:
    """Beyond these, an antenna is noise or a tone is jammed. `fast.screen` gives the measures."""

    VARYING: ClassVar = ("loudness", "roughness", "odd_roughness", "tone_power")

    loudness: tuple[float, ...]  # for each antenna
    roughness: tuple[float, ...]  # for each station
    odd_roughness: float
    tone_power: float


@dataclasses.dataclass(frozen=True)
class Layout:
    """Static under jit."""

    VARYING: ClassVar = ("unit", "limits")

    antennas: int
    subcarriers: int
    subcarrier_order: str
    unit: float = 1.0  # CSI is divided by this first
    taps: int = 0
    views: tuple[str, ...] = ()
    positions: int = 0  # how many distinct ones the encoder saw
    fits_batch: bool = True  # to the number of positions; checkpoints before format 4 did not
    carries_over: bool = True  # whether any view is alike at neighbouring positions
    early_share: float = 0.0  # of a distance comes from the encoder's first layer
    stations: tuple[int, ...] = ()  # each antenna's, counted from 0; empty for one station
    station_names: tuple[str, ...] = ()
    unused_antennas: tuple[int, ...] = ()
    patchy_antennas: tuple[int, ...] = ()  # often missing in the survey, so that is no news
    unused_bins: tuple[int, ...] = ()
    limits: Limits | None = None  # None in a method that screens nothing

    @functools.cached_property
    def members(self) -> np.ndarray:
        """Each station's antennas [stations, most in one], padded with -1. Unused ones are -1."""
        station = np.array(self.stations or (0,) * self.antennas)
        table = np.full((station.max() + 1, np.bincount(station).max()), -1)
        for number, row in enumerate(table):
            own = np.flatnonzero(station == number)
            row[: len(own)] = own
        return np.where(np.isin(table, self.unused_antennas), -1, table)

    @functools.cached_property
    def band(self) -> np.ndarray:
        """The bins from the lowest frequency that is used to the highest."""
        bins = np.arange(self.subcarriers)
        bins = np.fft.fftshift(bins) if self.subcarrier_order == "fft" else bins
        used = np.flatnonzero(~np.isin(bins, self.unused_bins))
        return bins[used[0] : used[-1] + 1]

    @property
    def frequency(self) -> np.ndarray:
        """Each bin's place from the band's centre, in bins."""
        steps = np.arange(self.subcarriers) - self.subcarriers // 2
        return np.fft.ifftshift(steps) if self.subcarrier_order == "fft" else steps

    def by_station(self, csi: _A) -> _A:
        """CSI as [n, stations, antennas, band], with zeros for padding and for what is unused."""
        if not np.array_equal(self.band, np.arange(self.subcarriers)):
            csi = csi[..., self.band] * ~np.isin(self.band, self.unused_bins)
        elif self.unused_bins:
            csi = csi * ~np.isin(self.band, self.unused_bins)
        if not np.array_equal(self.members.ravel(), np.arange(self.antennas)):
            csi = csi[:, self.members.ravel()] * (self.members.reshape(-1, 1) >= 0)
        return csi.reshape(csi.shape[0], *self.members.shape, len(self.band))

    def by_antenna(self, values: np.ndarray, unused: complex) -> np.ndarray:
        """Values [stations, antennas] back in the order of the survey's antennas."""
        ordered = np.full(self.antennas, unused, values.dtype)
        ordered[self.members[self.members >= 0]] = values[self.members >= 0]
        return ordered

"""A survey at a glance, so that a wrong reading of its files can be seen."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csi_jax.evaluation.report.drawing import COLOURS, Map, panels
from csi_jax.evaluation.report.floor_plan import FloorPlan
from csi_jax.runtime.text import counted
from csi_jax.survey import band, splits, stream
from csi_jax.survey.survey import Survey

_LINES = 6
_RANGE_DB = 60
_TITLE_LETTERS = 9  # to an inch


def draw(survey: Survey, floor_plan: FloorPlan | None = None) -> Figure:
    """Amplitude and phase over the band, the delay profile, power by antenna, and the map."""
    csi = stream.probe(survey).astype(np.complex128)
    unused = band.unused_bins(csi)
    order = survey.subcarrier_order or band.likely_order(csi * ~unused)
    bins = np.fft.fftshift(np.arange(len(unused))) if order == "fft" else np.arange(len(unused))
    ascending = (csi * ~unused)[..., bins]
    has_band, has_array = csi.shape[2] > 1, csi.shape[1] > 1  # one of either would be a single dot
    count = 3 * has_band + has_array + 1
    figure, (*plots, area) = panels(count, columns=3 if count > 4 else min(count, 2), height=3.4)
    if has_band:
        _over_the_band(plots[0], plots[1], csi, unused)
        _delay_profile(plots[2], ascending)
    if has_array:
        _by_antenna(plots[-1], ascending)
    _map(area, survey, floor_plan)
    shape = "{} samples, {} antennas, {} subcarriers".format(*survey.csi.shape)
    # Matplotlib's own `wrap` takes text between dollar signs for a formula, whatever it is told.
    width = int(_TITLE_LETTERS * figure.get_figwidth())
    figure.suptitle(textwrap.fill(f"{survey.provenance.name}: {shape}", width), parse_math=False)
    for axes in plots:
        axes.grid(alpha=0.3)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.where(power > 0, power, np.nan))


def _over_the_band(amplitude: Axes, phase: Axes, csi: np.ndarray, unused: np.ndarray) -> None:
    """A few antennas of a few samples. A channel is smooth here."""
    heard = np.argwhere(csi.any(axis=2))
    picked = np.random.default_rng(0).permutation(heard)[:_LINES]
    used = np.flatnonzero(~unused)
    style: dict[str, Any] = {"linewidth": 0.9, "marker": ".", "markersize": 2.5}
    for (sample, antenna), colour in zip(picked, COLOURS, strict=False):
        line = csi[sample, antenna]
        amplitude.plot(_decibels(abs(line) ** 2), color=colour, **style)
        live = used[line[used] != 0]
        phase.plot(live, np.unwrap(np.angle(line[live])), color=colour, **style)
    for at in np.flatnonzero(unused):
        amplitude.axvspan(at - 0.5, at + 0.5, color="#dddddd", linewidth=0)
    title = "Amplitude; unused bins in grey" if unused.any() else "Amplitude"
    amplitude.set(title=title, xlabel="subcarrier, as stored", ylabel="dB")
    title = "Phase, unwrapped" if csi.imag.any() else "Phase: there is none"
    phase.set(title=title, xlabel="subcarrier, as stored", ylabel="radians")


def _delay_profile(axes: Axes, csi: np.ndarray) -> None:
    """A channel has a peak with a tail after it; noise or a wrong axis is flat."""
    count = csi.shape[2]
    taps = (abs(np.fft.ifft(csi * np.hanning(count + 2)[1:-1])) ** 2).sum(axis=1)
    taps /= np.maximum(taps.max(axis=1, keepdims=True), 1e-300)
    delays = np.arange(count) - count // 4
    aligned = np.take_along_axis(taps, (taps.argmax(axis=1)[:, None] + delays) % count, axis=1)
    low, middle, high = _decibels(np.quantile(aligned, [0.1, 0.5, 0.9], axis=0) + 1e-12)
    axes.fill_between(delays, low, high, color=COLOURS[0], alpha=0.25, linewidth=0)
    axes.plot(delays, middle, color=COLOURS[0], marker="." if count < 8 else "")
    axes.set(title="Delay profile", xlabel="taps after the strongest", ylabel="dB")
    axes.set_ylim(max(low.min(), -_RANGE_DB) - 2, 2)


def _by_antenna(axes: Axes, csi: np.ndarray) -> None:
    power = _decibels((abs(csi) ** 2).mean(axis=2))
    live, dead = (np.flatnonzero(np.isfinite(power).any(axis=0) == wanted) for wanted in (1, 0))
    if len(live):
        low, middle, high = np.nanquantile(power[:, live], [0.1, 0.5, 0.9], axis=0)
        axes.vlines(live, low, high, color=COLOURS[0], alpha=0.4)
        axes.plot(live, middle, ".", color=COLOURS[0])
    for at in dead:
        axes.axvspan(at - 0.5, at + 0.5, color=COLOURS[1], alpha=0.3, linewidth=0)
    title = f"Power; dead: {counted('antenna', dead)}" if len(dead) else "Power"
    axes.set(title=title if len(title) < 40 else "Power; dead antennas shaded")
    axes.set(xlabel="antenna", ylabel="dB", xlim=(-0.5, csi.shape[1] - 0.5))


def _map(axes: Axes, survey: Survey, floor_plan: FloorPlan | None) -> None:
    """Coloured by power, which should change smoothly unless the receiver controls its gain."""
    known = [] if survey.position is None else np.isfinite(survey.position[:, :2]).all(axis=1)
    rows = splits.thinned(np.flatnonzero(known), 1024)
    if survey.position is None or len(rows) == 0:
        axes.set(title="No positions", xticks=[], yticks=[])
        return
    chunks = stream.chunks(survey[rows], "drawing")
    power = np.concatenate([(abs(c.csi).astype(float) ** 2).mean(axis=(1, 2)) for c in chunks])
    plan = Map(survey.position[known], floor_plan=floor_plan)
    plan.scatter(axes, survey.position[known], color="#dddddd")
    spots, spot = np.unique(survey.position[rows, :2], axis=0, return_inverse=True)
    mean = np.bincount(spot, power) / np.bincount(spot)
    dots = plan.scatter(axes, spots, _decibels(mean), cmap="viridis")
    axes.figure.colorbar(dots, ax=axes, label="mean power (dB)")
    axes.set_title("Positions")

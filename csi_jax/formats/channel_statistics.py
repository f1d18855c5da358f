"""Channel statistics that identify an array's axes: CSI is correlated across subcarriers."""

from typing import NamedTuple

import numpy as np

from csi_jax.errors import InputError
from csi_jax.formats.axes import ANTENNA, COMPLEX, SAMPLE, SUBCARRIER, Axes
from csi_jax.formats.containers import stored
from csi_jax.survey import band, lazy

MIN_SUBCARRIERS = 12  # to estimate smoothness from
_SMOOTH, _ROUGH = 0.5, 0.8  # the difference between adjacent values over distant ones
_INCOHERENT = 0.5
_MAX_CHAINS = 9  # of a Wi-Fi card; more antennas than this make an array
_INTEL_SUBCARRIERS = 30
_WIFI_SUBCARRIERS = (_INTEL_SUBCARRIERS, 51, 52, 56, 114, 117, 234, 242)
_FFT_SIZES = (64, 128, 256, 512, 1024)
_SIMILAR = 0.6  # packets differ less than this share of what antennas do
_TAP_SHARE, _POWER_SHARE = 1 / 8, 0.8  # fading puts two fifths of the power in an eighth of a band
_JUMP = 2.5  # times the usual step, and those beside it
_PEAK_TAPS, _PEAK_POWER = 3, 0.3  # which a narrow signal in a wide band does not have
_WEIGHT_CAP = 0.8  # a quantile
_SAMPLES = 64


class _Variation(NamedTuple):
    """How amplitudes change along an axis, as a share of their size."""

    adjacent: float
    distant: float
    coherence: float  # of the phase's steps; 0 for real values

    @property
    def is_smooth(self) -> bool:
        return self.adjacent < _SMOOTH * self.distant

    @property
    def is_rough(self) -> bool:
        return self.adjacent > _ROUGH * self.distant and self.coherence < _INCOHERENT


def antennas_look_like_subcarriers(csi: lazy.Csi) -> bool:
    """Whether the channel is smooth along the antennas, and its subcarriers look like antennas.

    An array's amplitudes can be smooth too, so with one subcarrier the count must be Wi-Fi's.
    """
    _, antennas, subcarriers = csi.shape
    if antennas < MIN_SUBCARRIERS:
        return False
    if antennas == _INTEL_SUBCARRIERS and len(csi) <= _MAX_CHAINS < subcarriers:
        return True  # that card's own layout, with the packets last
    excerpt = _excerpt(csi)
    across = _variation(excerpt, 1)
    if not across.is_smooth:
        return False
    if subcarriers == 1:
        return antennas in _WIFI_SUBCARRIERS
    along = _variation(excerpt, 2)
    if subcarriers <= _MAX_CHAINS:
        return across.adjacent < _SMOOTH * along.adjacent
    return along.is_rough


def at_one_spot(array: stored.Stored) -> Axes | None:
    """The axes of a file whose samples share one position; None if that is ambiguous."""
    values, shape = stored.excerpt(array), array.shape
    found = dict.fromkeys(range(len(shape)), ANTENNA)
    pairs = [at for at, size in enumerate(shape) if size == 2 and len(shape) > 2]
    if array.dtype.kind != "c" and pairs and (values < 0).any():
        parts = (values.take([part], pairs[-1]) for part in range(2))
        found[pairs[-1]], values = COMPLEX, stored.from_parts(*parts)
    if values.size == 0:
        return None
    values = np.where(np.isfinite(values), values, 0).astype(np.complex128)
    free = [at for at, size in enumerate(values.shape) if size > 1]
    subcarrier = _subcarrier_axis(values, free, shape)
    if subcarrier is None:
        return None
    found[subcarrier], free = SUBCARRIER, [at for at in free if at != subcarrier]
    sample = _sample_axis(values, free, subcarrier, shape)
    if sample is None:
        return None
    return tuple((found | {sample: SAMPLE}).values())


def look_like_taps(csi: lazy.Csi) -> bool:
    """Whether a few bins hold nearly all of each sample's power, as in a delay response."""
    if csi.shape[2] < 2 * MIN_SUBCARRIERS:
        return False
    excerpt = _excerpt(csi).astype(np.complex64)
    if len(excerpt) < MIN_SUBCARRIERS:
        return False
    power = np.sort((abs(excerpt[..., ~band.unused_bins(excerpt)]).astype(float) ** 2).sum(axis=1))
    if power.shape[1] < 2 * MIN_SUBCARRIERS:
        return False
    shares = np.median(power / (power.sum(axis=1, keepdims=True) + 1e-300), axis=0)[::-1].cumsum()
    few, peak = shares[round(_TAP_SHARE * len(shares)) - 1], shares[_PEAK_TAPS - 1]
    return bool(few > _POWER_SHARE * shares[-1] and peak > _PEAK_POWER)


def is_rough(csi: lazy.Csi, axis: int) -> bool:
    """Whether neighbours along an axis differ as much as any two."""
    return _variation(_excerpt(csi), axis).is_rough


def is_smoother(csi: lazy.Csi, other: lazy.Csi) -> bool:
    """Whether neighbouring subcarriers are far more alike in one reading than in another."""
    ours, theirs = (_variation(_excerpt(own), 2).adjacent for own in (csi, other))
    return csi.shape[2] >= MIN_SUBCARRIERS and ours < _SMOOTH * theirs


def require_one_antenna(csi: lazy.Csi) -> None:
    """Ask, if the amplitude jumps at regular intervals, as between concatenated antennas."""
    count, amplitude = csi.shape[2], abs(_excerpt(csi)[:, 0])
    if count in (*_WIFI_SUBCARRIERS, _FFT_SIZES[0]):
        return  # one band, which has a gap in its middle
    steps = abs(np.diff(amplitude, axis=1)).sum(axis=0)
    for antennas in range(_MAX_CHAINS, 1, -1):
        width, odd = divmod(count, antennas)
        if not odd and width >= MIN_SUBCARRIERS:
            boundaries = np.arange(width - 1, count - 1, width)
            beside = np.maximum(steps[boundaries - 1], steps[boundaries + 1])
            if (steps[boundaries] > _JUMP * np.maximum(beside, np.median(steps))).all():
                raise InputError(
                    f"its columns look like {antennas} antennas: if they are, give"
                    f" --shape={antennas}x{width}; if not, --shape=1x{count}"
                )


def _subcarrier_axis(values: np.ndarray, free: list[int], shape: tuple[int, ...]) -> int | None:
    """The smooth axis along which the channel changes most; or else the one of a usual length."""
    variations = {at: _variation(values, at) for at in free if values.shape[at] >= MIN_SUBCARRIERS}
    if smooth := [at for at, variation in variations.items() if variation.is_smooth]:
        return max(smooth, key=lambda at: variations[at].distant - variations[at].adjacent)
    coherent = [at for at, variation in variations.items() if variation.coherence > _ROUGH]
    usual = [at for at in free if shape[at] in (*_WIFI_SUBCARRIERS, *_FFT_SIZES)]
    return next((axes[0] for axes in (coherent, usual) if len(axes) == 1), None)


def _sample_axis(
    values: np.ndarray, free: list[int], subcarrier: int, shape: tuple[int, ...]
) -> int | None:
    """The one axis too long for a card's antennas; or else the one along which nothing changes."""
    size = np.sqrt((abs(values) ** 2).mean(axis=subcarrier, keepdims=True))
    shapes = values / np.where(size > 0, size, 1)
    if len(free) < 2:
        spare = [at for at, length in enumerate(shape) if length == 1]
        is_few = free and shape[free[0]] <= _MAX_CHAINS
        if spare and (not free or (is_few and spare[0] in (0, len(shape) - 1))):
            return spare[0] if spare[0] == 0 else spare[-1]
        if not free or is_few:
            return None
        across, along = (_variation(shapes, at).distant for at in (free[0], subcarrier))
        return free[0] if across < _SIMILAR * along else None
    first, second, *_ = ranked = sorted((_variation(shapes, at).distant, at) for at in free)
    long = [at for _, at in ranked if shape[at] > _MAX_CHAINS]
    is_similar = first[0] < _SIMILAR * second[0]
    if len(long) == 1 and (shape[long[0]] not in (16, 32, *_FFT_SIZES) or not is_similar):
        return long[0]
    return first[1] if is_similar else None


def _excerpt(csi: lazy.Csi) -> np.ndarray:
    """A few samples from one stretch, which is quick to read in any layout."""
    count = min(_SAMPLES, lazy.samples_in(1 << 22, csi.shape), len(csi))
    start = (len(csi) - count) // 2
    excerpt = csi[start : start + count]
    return np.where(np.isfinite(excerpt), excerpt, 0).astype(np.complex128)


def _variation(values: np.ndarray, axis: int) -> _Variation:
    """Medians weighted by capped amplitude, so that null bins and outliers do not count."""
    lines = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    amplitude = abs(lines)

    def change(other: np.ndarray) -> float:
        size = (amplitude + other).sum(axis=0)
        shares = abs(amplitude - other).sum(axis=0)[size > 0] / size[size > 0]
        if len(shares) == 0:
            return 0.0
        weights = np.minimum(size[size > 0], np.quantile(size[size > 0], _WEIGHT_CAP))
        return float(np.quantile(shares, 0.5, weights=weights, method="inverted_cdf"))

    steps = np.sign(lines[:, 1:] * lines[:, :-1].conj())
    coherence = abs(steps.sum(axis=1)).sum() / max(np.count_nonzero(steps), 1)
    return _Variation(
        adjacent=change(np.roll(amplitude, 1, axis=1)),
        distant=change(np.roll(amplitude, max(lines.shape[1] // 3, 1), axis=1)),
        coherence=float(coherence) if lines.imag.any() else 0.0,
    )

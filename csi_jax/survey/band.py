"""What a few samples [n, antennas, subcarriers] show of the band: its unused bins and its order."""

import numpy as np

_CLEAR_BREAK = 1.2  # how much larger the middle's jump must be to overrule the usual order
_FEWEST_BINS, _FEWEST_SAMPLES = 8, 8  # to tell anything but zeros
_MOST_VALUES = 1 << 20
_FIXED = 0.02  # a fixed value's spread, over that of a typical bin
_SMOOTH = 0.6  # the coherence of neighbouring bins above which a break in it means something


def unused_bins(csi: np.ndarray) -> np.ndarray:
    """A mask of the bins that never carry a channel, as guards and DC do not.

    Receivers fill them with zeros, with a fixed value, or with values that are
    uncorrelated with the bins beside them.
    """
    unused = (csi == 0).all(axis=(0, 1))
    if len(csi) < _FEWEST_SAMPLES or (~unused).sum() < _FEWEST_BINS:
        return unused
    live = np.flatnonzero(~unused)
    values = csi[:: max(csi.size // _MOST_VALUES, 1), :, live].astype(np.complex128)
    if len(values) < _FEWEST_SAMPLES or not values.any(axis=(0, 1)).all():
        values = csi[..., live].astype(np.complex128)
    odd = _fixed(values)
    odd[~odd] = _unrelated(values[..., ~odd], live[~odd])
    if odd.mean() < 0.5:  # or it is the survey that is unlike a channel
        unused[live[odd]] = True
    return unused


def likely_order(csi: np.ndarray) -> str:
    """The order of the subcarriers, judged by where the channel breaks between neighbours.

    In FFT order the band's two edges meet in the middle, and the last subcarrier lies next to the
    first. In ascending order it is the other way round. Unused subcarriers are passed over, but
    a wide run of them in the middle settles it.
    """
    live = np.flatnonzero((csi != 0).any(axis=(0, 1)))
    middle = np.searchsorted(live, (csi.shape[-1] + 1) // 2)
    if len(live) < 8 or not 0 < middle < len(live):
        return "ascending"

    guard = live[middle] - live[middle - 1] - 1
    if guard > 5 and live[0] <= 2 and live[-1] == csi.shape[-1] - 1:  # wider than any gap at DC
        return "fft"

    def jump(first: int, second: int) -> float:
        a, b = (abs(csi[..., live[at]]).astype(np.float64) for at in (first, second))
        return float((abs(a - b) / (a + b + 1e-300)).mean())

    return "fft" if jump(middle - 1, middle) > _CLEAR_BREAK * jump(-1, 0) else "ascending"


def _fixed(csi: np.ndarray) -> np.ndarray:
    """Bins whose amplitude never changes; or, if they stand out, whose phase alone does not."""
    amplitude = abs(csi)
    spread = amplitude.std(axis=0).sum(axis=0) / amplitude.mean(axis=0).sum(axis=0)
    steadiness = abs(np.sign(csi).sum(axis=0)).sum(axis=0) / (csi != 0).sum(axis=(0, 1))
    level = amplitude.mean(axis=(0, 1))
    stands_out = abs(np.log(level / np.median(level))) > np.log(4)
    phase_is_fixed = (steadiness > 1 - _FIXED) & (np.median(steadiness) < 0.5)
    return (spread < _FIXED * np.median(spread)) | (phase_is_fixed & stands_out)


def _unrelated(csi: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Bins that do not follow those beside them, where the rest do."""
    if len(bins) < _FEWEST_BINS:
        return np.zeros(len(bins), bool)
    phase = np.sign(csi)
    step = phase[..., 1:] * phase[..., :-1].conj()
    usual_step = np.sign(step.sum(axis=2, keepdims=True))  # the sample's own timing
    turned = step * usual_step.conj() ** np.diff(bins)
    coherence = abs(turned.sum(axis=(0, 1))) / np.maximum((step != 0).sum(axis=(0, 1)), 1)
    typical = np.median(coherence)
    if typical < _SMOOTH:
        return np.zeros(len(bins), bool)
    with_either_side = np.maximum(np.r_[coherence, 0], np.r_[0, coherence])
    return with_either_side < typical / 3

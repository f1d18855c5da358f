"""Several senders' packets, as one receiver hears them in turn, as the stations of one sample."""

import numpy as np

_STALE = 1.0  # seconds, after which a sender's last packet is no longer held


class Rounds:
    """A sample for each round of packets, which ends when a sender comes again or time runs out.

    A sender that is missing from a round has its last packet there, or zeros if that is stale.
    """

    def __init__(self, senders: int, shape: tuple[int, int]) -> None:
        self._csi, self._time = np.zeros((senders, *shape), np.complex64), np.zeros(senders)
        self._seen: set[int] = set()
        self._began = self._now = np.nan

    def add(
        self, csi: np.ndarray, time: np.ndarray, sender: np.ndarray, is_last: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The CSI and times of the rounds that these packets end, and each one's last row."""
        samples = []
        for row, (own, now) in enumerate(zip(sender.tolist(), time.tolist(), strict=True)):
            if self._seen and (own in self._seen or now - self._began > _STALE):
                samples.append(self._ended(row - 1))
            if not self._seen:
                self._began = now
            self._seen.add(own)
            self._csi[own], self._time[own], self._now = csi[row], now, now
        if is_last and self._seen:
            samples.append(self._ended(len(csi) - 1))
        joined, ends, last = ([sample[at] for sample in samples] for at in range(3))
        shape = len(samples), self._csi.shape[0] * self._csi.shape[1], self._csi.shape[2]
        return np.array(joined, np.complex64).reshape(shape), np.array(ends), np.array(last, int)

    def _ended(self, row: int) -> tuple[np.ndarray, float, int]:
        self._seen = set()
        return self._csi * ~(self._now - self._time > _STALE)[:, None, None], self._now, row

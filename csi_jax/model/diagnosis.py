"""The warnings about located samples: impairments, and why some are unfamiliar."""

import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy

from csi_jax.model import alignment, ood
from csi_jax.model.index import Index
from csi_jax.model.model import Correction, Faults, Located
from csi_jax.model.search import DROPPED, RELATIVE
from csi_jax.runtime import hosts
from csi_jax.runtime.text import counted

if TYPE_CHECKING:
    from csi_jax.model.locator import Locator

_log = logging.getLogger(__name__)
# Samples come in bursts from one place, so chance alone gives more than independent draws would.
_ORDINARY, _CLEARLY_MORE, _CHANCE = 2 * ood.FALSE_ALARMS, 0.1, 1e-3
_FEWEST_IMPAIRED, _IMPAIRED_SHARE = 3, 0.2
_GATED_SHARE = 0.5  # a change reaches all samples, but a sparse survey's gaps can gate a fifth
_KEPT, _FEWEST_TO_SOLVE = 64, 16  # unfamiliar samples that the cause is sought in
_NOISE = 0.6  # a frequency decorrelation
_RAISED, _SIGNIFICANT = 2.0, 4.0  # standard deviations


def is_clearly_unfamiliar(count: int, total: int) -> bool:
    """Whether so many unfamiliar samples are more than false alarms."""
    if count <= _CLEARLY_MORE * total:
        return False
    return bool(scipy.special.bdtrc(count - 1, total, _ORDINARY) < _CHANCE)  # the binomial's tail


class Diagnosis:
    """Counts over the chunks of one survey."""

    def __init__(self, locator: "Locator") -> None:
        self._locator, self._model, self._layout = locator, locator.model, locator.layout
        self._total = self._unfamiliar = self._gated = 0
        self._faults = Faults(noisy=0, missing=0, lost=0, jammed=0)
        self._kept: list[np.ndarray] = []

    def add(self, csi: np.ndarray, located: Located) -> None:
        """Count one chunk."""
        usable = np.isfinite(located.position[:, 0])
        unfamiliar = np.flatnonzero(usable & ~located.familiar)
        self._total += int(usable.sum())
        self._unfamiliar += len(unfamiliar)
        self._gated += int(located.impairments[located.familiar][:, [RELATIVE, DROPPED]].sum())
        counts = (fault[located.familiar].sum(axis=0) for fault in located.faults)
        self._faults = Faults(*(old + new for old, new in zip(self._faults, counts, strict=True)))
        room = unfamiliar[: _KEPT - len(self._kept)]
        self._kept.extend(csi[room])

    def pool(self) -> None:
        """Count in what the other hosts have seen. Each must have added a chunk."""
        counts = np.array([[self._total, self._unfamiliar, self._gated]])
        self._total, self._unfamiliar, self._gated = hosts.gather(counts).sum(axis=0).tolist()
        self._faults = Faults(*(hosts.gather(own[None]).sum(axis=0) for own in self._faults))
        kept = np.array(self._kept, np.complex64).reshape(-1, *self._locator.input_shape)
        self._kept = list(hosts.gather(kept)[:_KEPT])

    def log(self) -> None:
        """A line for each impairment that the model copes with, and one for the unfamiliar."""
        if not self._total or not hosts.number_from_first(
            lambda: _log.isEnabledFor(logging.WARNING)
        ):
            return
        for line in self._impairments():
            _log.warning("%s", line)
        if is_clearly_unfamiliar(self._unfamiliar, self._total):
            _log.warning(
                "%d of %d samples are unfamiliar: do not trust their positions and radii. %s",
                self._unfamiliar,
                self._total,
                self._cause(),
            )

    def _impairments(self) -> Iterator[str]:
        layout, faults = self._layout, self._faults
        often = max(_FEWEST_IMPAIRED, _IMPAIRED_SHARE * self._total)
        expected = (layout.members >= 0) & ~np.isin(layout.members, layout.intermittent_antennas)
        missing = (faults.missing >= often) & expected
        silent = (missing == (layout.members >= 0)).all(axis=1) & missing.any(axis=1)
        if len(layout.members) > 1:
            for station in np.flatnonzero(silent):
                yield f"station {layout.station_names[station]} is silent, and is ignored."
            missing &= ~silent[:, None]
        lost = (faults.lost - faults.jammed >= often).any(axis=0)
        for noun, numbers, state, remedy in (
            ("antenna", layout.members[missing], "silent", "ignored"),
            ("antenna", layout.members[faults.noisy >= often], "noise", "ignored"),
            ("subcarrier", layout.band[(faults.jammed >= often).any(axis=0)], "jammed", "ignored"),
            ("subcarrier", layout.band[lost], "lost", "filled in"),
        ):
            if len(numbers):
                verb = "is" if len(numbers) == 1 else "are"
                yield f"{counted(noun, numbers)} {verb} {state}, and {verb} {remedy}."
        if self._gated >= max(_FEWEST_IMPAIRED, _GATED_SHARE * self._total):
            yield "the gain or the timing differs from the survey's, and is ignored."

    def _cause(self) -> str:
        csi = np.array(self._kept)
        located, detector = self._locator.run(csi), self._model.detector
        scores = np.zeros(len(ood.FEATURES))
        if detector is not None:
            scores = np.median(detector.standardised(located.ood_features, located.impairments), 0)
        score = dict(zip(ood.FEATURES, scores, strict=True))
        decorrelation = np.median(located.ood_features[:, ood.DECORRELATION])
        is_raised = score["decorrelation"] > _RAISED and decorrelation > _NOISE
        if is_raised or (detector is not None and decorrelation > detector.noise_limit):
            return "They look like noise: check the receiver, and --axes."
        if change := self._change(csi):
            return change
        if score["rss"] > _SIGNIFICANT:
            return "It seems that the gain has changed: run adapt."
        if score["disagreement"] > _RAISED:
            return (
                "Their stations disagree about the place: if those have changed order, gain or"
                " timing, run adapt with some labelled samples."
            )
        otherwise = (
            "the site and the receiver are the survey's, run adapt with some labelled samples."
        )
        if score["profile"] > _RAISED:
            return (
                "Their delay profiles are outside the range of the surveyed ones, so the device may"
                f" have left the surveyed area. If {otherwise}"
            )
        return f"If {otherwise}"

    def _change(self, csi: np.ndarray) -> str | None:
        """Each likely change of the receiver is undone in turn.

        Gains and phases that are solved for on a part of the site can turn one place into another.
        """
        plain = Correction.none(self._layout.antennas)
        if self._model.correction is not None and self._undone(csi, plain):
            return "It seems that the receiver is as it was in the survey again: run adapt."
        if self._undone(csi, plain._replace(mirrored=plain.mirrored + 1)):
            return "It seems that I and Q are swapped: run adapt."
        references = self._model.references() if len(csi) >= _FEWEST_TO_SOLVE else None
        if references is None:
            return None
        for cause, correction in self._solved(csi, plain, references):
            if not (located := self._undone(csi, correction)):
                continue
            if alignment.coverage(references, located.position) >= alignment.COVERED:
                return f"It seems that {cause}: run adapt."
            return (
                f"It may be that {cause}, or that the device has left the surveyed area. If it has"
                " not, run adapt with some labelled samples."
            )
        return None

    def _undone(self, csi: np.ndarray, correction: Correction) -> Located | None:
        """The corrected samples, if those that stay unfamiliar could be false alarms.

        A majority is not enough: near the threshold, a wrong correction also turns many familiar.
        """
        located = self._locator.run(csi, correction)
        left = int((~located.familiar).sum())
        return None if left >= len(csi) / 2 or is_clearly_unfamiliar(left, len(csi)) else located

    def _solved(
        self, csi: np.ndarray, plain: Correction, references: Index
    ) -> Iterator[tuple[str, Correction]]:
        unknown = np.full((len(csi), 2), np.nan)
        solved = alignment.solve(
            references, self._locator.encode(csi, plain)[0].statistics, unknown
        )
        gain, phase = (
            self._layout.by_antenna(part, unused=0).astype(np.float32)
            for part in (solved.gain, solved.phase)
        )
        yield "the antennas' gains have changed", plain._replace(gain=gain)
        yield "the gains or the phases have changed", plain._replace(gain=gain, phase=phase)

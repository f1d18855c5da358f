"""All the checks of one survey, and the repairs that they are sure of."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from csi_jax.auditing import groups, heights, impossible, matching, rows, time_offset
from csi_jax.auditing.finding import Finding
from csi_jax.errors import InputError
from csi_jax.survey.sites import floor_first, site_of
from csi_jax.survey.survey import Survey, positions_of


class Audited(NamedTuple):
    """A survey as training takes it, the axes that a model of it keeps, and what was found."""

    survey: Survey
    dimensions: int
    findings: tuple[Finding, ...] = ()

    @property
    def unlabelled(self) -> np.ndarray:
        """A mask of the samples whose labels were wrong, and have been taken away."""
        return self._named(finding for finding in self.findings if finding.repair)

    @property
    def doubted(self) -> np.ndarray:
        """A mask of the samples whose labels were only named."""
        return self._named(self.findings) & ~self.unlabelled

    @property
    def repairs(self) -> list[str]:
        """What was done to the labels, each in a few words."""
        return [finding.repair for finding in self.findings if finding.repair]

    def _named(self, findings: Iterable[Finding]) -> np.ndarray:
        mask = np.zeros(len(self.survey), bool)
        for finding in findings:
            mask[finding.rows] = True
        return mask


class Audit:
    """What is doubtful about a survey's labels. Get one from `audit`. It prints its findings."""

    def __init__(self, found: Audited) -> None:
        self._texts = [finding.text for finding in found.findings]
        self._unlabelled, self._doubted = found.unlabelled, found.doubted

    def __repr__(self) -> str:
        return "\n".join(self.findings) or "No fault was found in the labels."

    @property
    def findings(self) -> list[str]:
        """One for each fault. It names the rows, counted from 0, their files, and the remedy."""
        return list(self._texts)

    @property
    def suspect(self) -> np.ndarray:
        """A mask of the samples whose labels are doubted. An offset in time doubts none."""
        return self._unlabelled | self._doubted

    @property
    def impossible(self) -> np.ndarray:
        """A mask of the suspect samples that training takes as unlabelled. It keeps the others."""
        return self._unlabelled.copy()


def audit(survey: Survey, *, dimensions: int | None = None) -> Audit:
    """Check a survey's labels against each other and against its channels. Every training does.

    It finds impossible positions; groups, files, tracks and samples that disagree with the rest;
    an offset of up to 10 s between the clocks of positions and CSI; and heights or floors, which a
    model keeps unless its `dimensions` are 2. Each finding says whether training repairs the fault.
    The survey is not changed.
    """
    return Audit(audited(survey, dimensions))


def audited(survey: Survey, dimensions: int | None, keep_labels: bool = False) -> Audited:
    """Each check sees the labels as those before it have left them.

    With `keep_labels`, only the impossible ones are taken away, and other faults are named.
    """
    if dimensions not in (None, 2, 3):
        raise InputError(f"dimensions must be 2 or 3, not {dimensions!r}")
    position = floor_first(positions_of(survey, dimensions or heights.dimensions_of(survey)))
    site = site_of(position)
    channels = matching.channels_of(survey, position, site.far)
    wrong = impossible.impossible_rows(position, site, channels)
    found = [impossible.finding(survey, wrong)] if len(wrong) else []
    survey = impossible.unlabelled(survey, wrong)
    if channels is not None:
        survey, more = _against_channels(survey, channels.relabelled(survey), keep_labels)
        found += more
    found += heights.findings(survey, dimensions)
    return Audited(survey, dimensions or heights.dimensions_of(survey), tuple(found))


def _against_channels(
    survey: Survey, channels: matching.Channels, keep_labels: bool
) -> tuple[Survey, list[Finding]]:
    """An offset in time explains other disagreement, and a group's explains its samples'."""
    found = []
    if len(np.unique(channels.spot)) < 2:
        return survey, []
    if offset := time_offset.offset_of(survey, channels):
        moved = time_offset.moved(survey, offset.late)
        found.append(time_offset.finding(survey, moved, offset, keep_labels))
        survey, channels = moved if found[-1].repair else survey, channels.relabelled(moved)
    parts = list(groups.findings(survey, channels, keep_labels))
    for finding in parts:
        channels = channels.take(~np.isin(channels.rows, finding.rows))
        survey = impossible.unlabelled(survey, finding.rows) if finding.repair else survey
    return survey, [*found, *parts, *rows.findings(survey, channels)]

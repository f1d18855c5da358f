"""Files, groups and tracks whose labels disagree with those of the rest."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csi_jax.auditing import frames, heights
from csi_jax.auditing.finding import Finding, in_files
from csi_jax.auditing.matching import Channels
from csi_jax.survey import sites, splits
from csi_jax.survey.survey import Survey, positions_of

_QUERIES, _AROUND = 2048, 16
_FAR_OFF = 0.5  # of the site's radius
_WORSE, _AS_ALIKE, _UNRELATED = 4.0, 1.1, 0.7
_ALIKE = 1.5  # the distance to a part's nearest channels, over the others'
_ONE_WITNESS = 0.9  # the most of a part's matches that one other part may give
_AS_ACCURATE = 2.0  # a part's error in its own frame, over the others'
_WIDE = 0.25  # the spread across some positions, over that along them
_SAME_LEVEL = 0.5  # metres, or floors


class Parts(NamedTuple):
    """A survey's files, groups or tracks, as far as they hold some of its `rows`."""

    survey: Survey
    noun: str
    labels: np.ndarray  # of all samples
    rows: np.ndarray
    number: np.ndarray  # of each of those rows' part

    @property
    def total(self) -> int:
        """The number of parts."""
        return int(self.number.max()) + 1

    def rows_of(self, at: int) -> np.ndarray:
        """All the survey's rows in a part."""
        return np.flatnonzero(self.labels == self._label(at))

    def name_of(self, at: int) -> str:
        """Such as "file a.csv" or "group 3 (in a.csv)"."""
        if self.noun == "file":
            return f"file {self.survey.provenance.files[self._label(at)]}"
        return f"{self.noun} {self._label(at)}{in_files(self.survey, self.rows_of(at))}"

    def _label(self, at: int) -> Any:
        return self.labels[self.rows[np.argmax(self.number == at)]]


class _Cause(NamedTuple):
    """How a part disagrees with the references."""

    text: str
    off: float  # its median error
    is_plain: bool = False  # whether the fault is its own, if the references are the majority


def partitions(survey: Survey, rows: np.ndarray) -> Iterator[Parts]:
    """Files, then groups, then tracks, where they divide these rows in a new way."""
    seen: list[np.ndarray] = []
    kinds = {"file": survey.provenance.file, "group": survey.group, "track": survey.track}
    for noun, labels in kinds.items():
        if labels is not None:
            number = splits.number(labels[rows])
            if number.any() and not any(np.array_equal(number, other) for other in seen):
                seen.append(number)
                yield Parts(survey=survey, noun=noun, labels=labels, rows=rows, number=number)


def findings(survey: Survey, channels: Channels, keep_labels: bool) -> Iterator[Finding]:
    """Each part is located by the nearest channels of the other parts.

    It is named if it has `frames.other_frame`. It is also named if its error is four times the
    others', though its channels match as well as theirs, and if those measured at its labels are
    nearly as unlike them as random ones.

    A part in another frame is unlabelled if the rest outvote it. They must be most of the parts,
    with most of the labels, and locate each other three times better. Two or more must locate it,
    with channels nearly as alike and, in its frame, errors nearly as small as among themselves. A
    part along a line must also lie where they measured unrelated channels.
    """
    is_labelled = np.isfinite(positions_of(survey, channels.position.shape[1])).all(axis=1)
    is_named = np.zeros(len(survey), bool)
    height = np.zeros(len(channels.rows))
    if heights.dimensions_of(survey) == 3:
        height = sites.floor_first(positions_of(survey, 3))[channels.rows, 2]
    for parts in partitions(survey, channels.rows):
        causes = _wrong_parts(channels, parts.number, height)
        rows = {at: parts.rows_of(at) for at in causes}
        new = [at for at in causes if not is_named[rows[at]].all()]  # or named as a file already
        for at in new:
            is_named[rows[at]] = True
        are_few = 2 * len(causes) < parts.total and is_named[is_labelled].mean() < 0.5
        for at in new:
            is_sure = are_few and causes[at].is_plain
            yield _finding(
                parts.name_of(at), causes[at].text, rows[at], is_sure and not keep_labels
            )


def _finding(name: str, cause: str, rows: np.ndarray, is_repaired: bool) -> Finding:
    text = f"The positions of {name} disagree with the rest: {cause}."
    if not is_repaired:
        remedy = f"correct whichever are wrong, or leave its {len(rows)} samples out"
        return Finding(f"{text} They are kept: {remedy}.", rows)
    remedy = f"Its {len(rows)} samples count as unlabelled: correct them, or give --keep_labels."
    return Finding(f"{text} {remedy}", rows, f"those of {name} are left out")


def _wrong_parts(channels: Channels, part: np.ndarray, height: np.ndarray) -> dict[int, _Cause]:
    """Those that disagree with a rest that agrees; or failing that, all that disagree with any.

    A wrong part makes those that it overlaps look wrong, so the worst stop being references first.
    """
    accused: list[int] = []
    first = causes = _causes(channels, part, height, is_reference=part >= 0)
    while new := sorted(causes.keys() - accused, key=lambda at: -causes[at].off):
        accused += new[: max(len(new) // 2, 1)]
        causes = _causes(channels, part, height, is_reference=~np.isin(part, accused))
    if any(cause.is_plain for cause in causes.values()) and 2 * len(causes) <= part.max():
        return causes
    if 1 < len(first) <= part.max():
        again = _causes(channels, part, height, is_reference=~np.isin(part, list(first)))
        first = {at: again[at] for at in first if at in again} or first
    return {at: cause._replace(is_plain=False) for at, cause in first.items()}


def _causes(
    channels: Channels, part: np.ndarray, height: np.ndarray, is_reference: np.ndarray
) -> dict[int, _Cause]:
    """How each part disagrees with the references, if it does."""
    queries = channels.some(_QUERIES)
    found = channels.nearest(queries, 3, lambda i, j: (part[i] == part[j]) | ~is_reference[j])
    is_matched = np.isfinite(found.distance).all(axis=1)
    queries, matches, alike = (
        x[is_matched] for x in (queries, found.samples, found.distance[:, 0])
    )
    label = channels.position[queries, :2]
    estimate = np.median(channels.position[matches, :2], axis=1)
    error, causes = np.linalg.norm(estimate - label, axis=1), {}
    for at in np.unique(part[queries]):
        own, is_other = part[queries] == at, is_reference & (part != at)
        rest = is_other[queries]
        if len(np.unique(channels.spot[queries[own]])) < frames.FEWEST_POSITIONS or not rest.any():
            continue
        off, site = float(np.median(error[own])), frames.radius(label[rest])
        usual, unlike = np.median(error[rest]), np.median(alike[own])
        unlike /= max(np.median(alike[rest]), 1e-30)
        are_unrelated = functools.partial(
            _are_unrelated, channels, queries[own], is_other, alike[own]
        )
        frame = frames.other_frame(estimate[own], label[own], site)
        if frame and _is_level(height[part == at], height[is_other], frame.scale):
            share = np.bincount(part[matches[own]].ravel()).max() / matches[own].size
            is_plain = (
                share <= _ONE_WITNESS
                and unlike < _ALIKE
                and frames.GAIN * usual < off
                and frame.residual <= _AS_ACCURATE * usual + frames.LEAST_SHIFT * site
                and (_is_wide(estimate[own]) or are_unrelated())
            )
            causes[at] = _Cause(f"by the channels, they seem to {frame}", off, is_plain)
        elif off > max(_WORSE * usual, _FAR_OFF * site) and unlike < _AS_ALIKE and are_unrelated():
            text = f"the same channels were measured {off:.3g} m away, in the median"
            causes[at] = _Cause(text, off)
    return causes


def _is_wide(position: np.ndarray) -> bool:
    """Whether positions [n, 2] cover an area. Along a line, the next lane can look the same."""
    centred = position - np.median(position, axis=0)
    along, across = np.median(abs(centred @ np.linalg.svd(centred.T @ centred)[0]), axis=0)
    return bool(across > _WIDE * along)


def _is_level(own: np.ndarray, others: np.ndarray, scale: float) -> bool:
    """Whether the others have most of these heights. Another storey's channels prove nothing."""
    tree = KDTree(np.unique(others[np.isfinite(others)])[:, None])
    own = own[np.isfinite(own), None]
    gaps = np.minimum(tree.query(own)[0], tree.query(own / scale)[0])
    return bool(2 * (gaps < _SAME_LEVEL).sum() >= len(own))


def _are_unrelated(
    channels: Channels, queries: np.ndarray, is_other: np.ndarray, alike: np.ndarray
) -> bool:
    """Whether the labels lie among the others', whose channels there are little better than chance.

    `alike` are the distances from the queries to their nearest channels anywhere.
    """
    others = np.flatnonzero(is_other)
    spots = np.unique(channels.position[others], axis=0)
    spacing = np.median(KDTree(spots).query(spots, k=[min(_AROUND, len(spots))])[0])
    gap, nearest = KDTree(channels.position[others]).query(channels.position[queries])
    drawn = np.random.default_rng(0).choice(others, len(queries))
    there, chance = np.median(channels.distances(queries, np.c_[others[nearest], drawn]), axis=0)
    best = np.median(alike)
    return bool(np.median(gap) <= spacing and there - best > _UNRELATED * (chance - best))

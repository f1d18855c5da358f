"""A test's labels against a model's estimates. Faults are only named: a repair would flatter it."""

from collections.abc import Iterator

import numpy as np

from csi_jax.auditing import frames, groups, time_offset
from csi_jax.survey import splits
from csi_jax.survey.sites import floor_first
from csi_jax.survey.survey import Survey

_MOST_SAMPLES = 2048


def doubts(survey: Survey, truth: np.ndarray, estimate: np.ndarray) -> list[str]:
    """An offset in time; or else another frame, of all labels or of a file, group or track.

    The labels [n, d] and the estimates [n, d] of single samples are in the model's coordinates.
    """
    is_scored = np.isfinite(truth).all(axis=1) & np.isfinite(estimate).all(axis=1)
    rows = splits.thinned(np.flatnonzero(is_scored), _MOST_SAMPLES)
    if late := time_offset.behind(survey, truth, rows, estimate[rows]):
        return [
            f"By the model's estimates, the test positions are {time_offset.logged(late)}, which"
            f" adds to the errors: give {time_offset.flag(survey, late)}, unless the survey that"
            " it was trained on had the offset."
        ]
    both = floor_first(np.r_[estimate, truth])[:, :2]
    return [
        f"By the model's estimates, {which} seem to {frame}, which adds to the errors. Correct"
        " them, unless the receiver has changed."
        for which, frame in _frames(survey, is_scored, *np.split(both, 2))
    ]


def _frames(
    survey: Survey, is_scored: np.ndarray, estimate: np.ndarray, label: np.ndarray
) -> Iterator[tuple[str, frames.Frame]]:
    """For each part that has another frame, and then for the remaining labels together."""
    site = frames.radius(estimate[is_scored]) if is_scored.any() else 0.0

    def frame_of(rows: np.ndarray) -> frames.Frame | None:
        rows = splits.thinned(rows[is_scored[rows]], _MOST_SAMPLES)
        return frames.other_frame(estimate[rows], label[rows], site)

    is_named = ~is_scored
    for parts in groups.partitions(survey, np.flatnonzero(is_scored)):
        for at in range(parts.total):
            rows = parts.rows_of(at)
            if not is_named[rows].all() and (frame := frame_of(rows)):
                is_named[rows] = True
                yield f"the test positions of {parts.name_of(at)}", frame
    if frame := frame_of(np.flatnonzero(~is_named)):
        yield f"the {'other ' * bool(is_named[is_scored].any())}test positions", frame

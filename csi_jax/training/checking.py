"""The audit that every way to train begins with."""

import logging

from csi_jax.auditing.audit import Audited, audited
from csi_jax.runtime import files
from csi_jax.survey.survey import Survey
from csi_jax.training.workdir import run_format_of

_log = logging.getLogger(__name__)


def checked(
    survey: Survey, dimensions: int | None, keep_labels: bool, workdir: files.PathLike | None
) -> Audited:
    """It logs the findings. A run that an earlier release began gets no new repair."""
    run = run_format_of(workdir)
    if workdir is not None:
        dimensions = dimensions or run.dimensions(files.local_path(workdir))
    if not run.drops_impossible:
        assert dimensions is not None
        return Audited(survey, dimensions)
    found = audited(survey, dimensions, keep_labels or not run.repairs)
    for finding in found.findings:
        _log.warning("%s", finding.text)
    return found

"""How every way to train begins: with the audit, and with the migration of an earlier run."""

import logging

from csi_jax.auditing.audit import Audited, audited
from csi_jax.methods import kind_of
from csi_jax.methods.base import Method
from csi_jax.recipes import Fast, Recipe
from csi_jax.runtime import files, hosts
from csi_jax.survey.survey import Survey
from csi_jax.training.training_set import TrainingSet
from csi_jax.training.workdir import Saving, Workdir, stored_run

_log = logging.getLogger(__name__)


def checked(
    survey: Survey, dimensions: int | None, keep_labels: bool, workdir: files.PathLike | None
) -> Audited:
    """It logs the findings. A migrated run keeps the labels and axes that its weights know."""
    if workdir is not None and "migrated" in stored_run(workdir):
        from csi_jax.legacy import runs

        folder = files.local_path(workdir)
        hosts.on_first(lambda: runs.migrate(folder, survey))
        dimensions = dimensions or hosts.number_from_first(lambda: runs.dimensions(folder))
        keep_labels = True
    found = audited(survey, dimensions, keep_labels)
    for finding in found.findings:
        _log.warning("%s", finding.text)
    return found


def method_for(recipe: Recipe, survey: Survey, workdir: Workdir | None) -> Method:
    """The recipe's method for this survey; in a migrated run, with the inputs of its weights."""
    if workdir and "migrated" in (stored := stored_run(workdir.path)):
        from csi_jax.legacy import runs

        return runs.method(stored, recipe, survey)
    return kind_of(recipe).for_survey(recipe, survey)


def migrated_method(method: Method, data: TrainingSet, saving: Saving) -> Method | None:
    """If an earlier release began this training, the method that its weights fit."""
    if not saving.workdir or "migrated" not in stored_run(saving.workdir.path):
        return None
    from csi_jax.legacy import runs
    from csi_jax.training.checkpoints import Checkpoints  # orbax is slow to import

    checkpoints = Checkpoints(saving.workdir.path / f"checkpoints{saving.stage}")
    if not checkpoints.is_migrated:
        return None
    if not isinstance(method.recipe, Fast):
        return method
    inputs = hosts.number_from_first(lambda: checkpoints.shapes()["rest"]["centre"].shape[-1])
    return runs.with_inputs(data.prepared(method, slice(None)).method, inputs)

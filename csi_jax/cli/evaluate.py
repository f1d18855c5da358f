"""Test a trained model on a survey with known positions."""

import csi_jax
from csi_jax.cli import common, distributed, options
from csi_jax.errors import naming
from csi_jax.runtime import files


def define(values: options.Flags) -> None:
    common.define_model(values)
    options.define_data(values)
    options.define_path(values, "workdir", "Where the metrics and the report go.")
    common.define_tracking(values)
    common.define_floor_plan(values)
    distributed.define(values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.positioner.positioner import locator_of
    from csi_jax.runtime import hosts
    from csi_jax.survey import fingerprint

    model = common.open_model(values)
    survey = common.load(values, model).survey
    tracking = {"tracking": values.tracking, "speed": values.speed}
    config = {"command": "evaluate", "model": locator_of(model).model.identity, **tracking}
    stored = files.local_path(values.workdir) / "config.json"
    if hosts.number_from_first(stored.exists):  # only then is it worth a pass over the survey
        with naming(survey.provenance.name):
            config["data"] = fingerprint.of(survey)
    with common.working(values, survey, **config):
        common.report(csi_jax.evaluate(model, survey, command=command, **tracking), values)

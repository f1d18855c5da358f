"""Test a trained model on a survey with known positions."""

import csi_jax
from csi_jax.cli import common, distributed, options


def define(values: options.Flags) -> None:
    common.define_model(values)
    options.define_data(values)
    options.define_path(values, "workdir", "Where the metrics and the report go.")
    common.define_tracking(values)
    common.define_floor_plan(values)
    distributed.define(values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.positioner.positioner import locator_of

    model = csi_jax.Positioner.load(values.model)
    survey = common.load(values, model).survey
    tracking = {"tracking": values.tracking, "speed": values.speed}
    identity = locator_of(model).fitted.identity
    with common.working(values, survey, command="evaluate", model=identity, **tracking):
        common.report(csi_jax.evaluate(model, survey, command=command, **tracking), values)

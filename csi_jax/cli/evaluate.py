"""Test a trained model on a survey with known positions."""

from csi_jax import _flags as options


def define(values: options.Flags) -> None:
    options.define_model(values)
    options.define_data(values)
    options.define_path(values, "workdir", "Where the metrics and the report go.")


def run(values: options.Flags, command: str) -> None:
    from csi_jax.evaluation import runs
    from csi_jax.positioner.positioner import Positioner

    model = Positioner.load(values.model)
    runs.evaluate(model, options.load(values, model.input_shape), values.workdir, command)

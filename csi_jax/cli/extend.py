"""Add surveyed points to a model without training, giving a new model."""

import csi_jax
from csi_jax import _flags
from csi_jax.cli import common
from csi_jax.errors import naming


def define(values: _flags.Flags) -> None:
    common.define_model(values)
    _flags.define_data(values)
    _flags.define_path(values, "out", "The folder for the new model.")
    common.define_overwrite(values)


def run(values: _flags.Flags, command: str) -> None:

    model = csi_jax.Positioner.load(values.model)
    survey = common.load(values, model.input_shape).survey
    with naming(survey.provenance.name):
        extended = model.extend(survey)
    extended.save(values.out, overwrite=values.overwrite)
    print(f"Wrote {extended} to {values.out}.")

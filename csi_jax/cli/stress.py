"""Test a model on a survey with known positions, under changes and faults of the receiver."""

from absl import flags

import csi_jax
from csi_jax import _flags
from csi_jax.cli import common


def define(values: _flags.Flags) -> None:
    common.define_model(values)
    _flags.define_data(values)
    _flags.define_path(values, "workdir", "Where the table and the report go.")
    flags.DEFINE_integer("seed", 0, "Seeds the changes.", lower_bound=0, flag_values=values)


def run(values: _flags.Flags, command: str) -> None:
    model = csi_jax.Positioner.load(values.model)
    survey = common.load(values, model).survey
    common.report(csi_jax.stress(model, survey, seed=values.seed, command=command), values.workdir)

"""Test a model on a survey with known positions, under changes and faults of the receiver."""

from absl import flags

import csi_jax
from csi_jax.cli import common, options
from csi_jax.errors import naming


def define(values: options.Flags) -> None:
    common.define_model(values)
    options.define_data(values)
    options.define_path(values, "workdir", "Where the table and the report go.")
    flags.DEFINE_integer("seed", 0, "Seeds the changes.", lower_bound=0, flag_values=values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.evaluation.stressing import config_of

    model = common.open_model(values)
    survey = common.load(values, model).survey
    with naming(survey.provenance.name):
        config = config_of(model, survey, values.seed)
    with common.working(values, survey, **config):
        common.report(csi_jax.stress(model, survey, seed=values.seed, command=command), values)

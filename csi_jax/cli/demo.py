"""Train and test the default recipe on the built-in simulated Munich survey."""

from absl import flags

import csi_jax
from csi_jax import _files, _flags
from csi_jax.cli import common


def define(values: _flags.Flags) -> None:
    flags.DEFINE_string("workdir", "runs/demo", "Where the results go.", flag_values=values)
    _flags.define_split(values)
    _flags.define_training(values, ["fast"])


def run(values: _flags.Flags, command: str) -> None:

    recipe = _flags.chosen_recipe(values, "fast")
    _files.local(values.workdir)  # a bucket is refused before the slow work
    common.train(values, csi_jax.load_survey("munich"), recipe, command)

"""Train and test the default recipe on the built-in simulated Munich survey."""

from absl import flags

from csi_jax import _flags as options


def define(values: options.Flags) -> None:
    flags.DEFINE_string("workdir", "runs/demo", "Where the results go.", flag_values=values)
    options.define_split(values)
    options.define_training(values, ["fast"])


def run(values: options.Flags, command: str) -> None:
    from csi_jax.evaluation import runs

    recipe = options.chosen_recipes(values, ["fast"])["fast"]
    runs.train(runs.Trial.from_flags(values, command), recipe, values.workdir)

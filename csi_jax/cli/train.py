"""Train a model on a survey, and test it on held-out samples. The same command resumes."""

from absl import flags

from csi_jax import _flags as options
from csi_jax import recipes
from csi_jax.cli import hosts


def define(values: options.Flags) -> None:
    options.define_data(values)
    options.define_path(values, "workdir", "Where the model, checkpoints and report go.")
    text = "How to train."
    flags.DEFINE_enum("recipe", "fast", list(recipes._BY_NAME), text, flag_values=values)
    options.define_split(values)
    options.define_training(values)
    hosts.define(values)


def run(values: options.Flags, command: str) -> None:
    recipe = options.chosen_recipes(values, [values.recipe])[values.recipe]
    hosts.join(values)
    from csi_jax.evaluation import runs

    runs.train(runs.Trial.from_flags(values, command), recipe, values.workdir)

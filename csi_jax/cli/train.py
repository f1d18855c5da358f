"""Train a model on a survey, and test it on held-out samples. The same command resumes."""

from absl import flags

from csi_jax import recipes
from csi_jax.cli import common, distributed, options


def define(values: options.Flags) -> None:
    options.define_data(values)
    options.define_path(values, "workdir", "Where the model, checkpoints and report go.")
    text = "How to train."
    flags.DEFINE_enum("recipe", "fast", [*recipes.BY_NAME, "custom"], text, flag_values=values)
    options.define_split(values)
    options.define_training(values)
    common.define_keep_cmd(values)
    common.define_floor_plan(values)
    distributed.define(values)


def run(values: options.Flags, command: str) -> None:
    recipe = options.chosen_recipe(values, values.recipe)
    common.train(values, common.load(values).survey, recipe, command)

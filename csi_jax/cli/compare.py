"""Run several methods on one split of a survey. The same command resumes."""

from absl import flags

from csi_jax import _flags as options
from csi_jax.cli import hosts


def define(values: options.Flags) -> None:
    options.define_data(values)
    options.define_path(values, "workdir", "Where the report goes, with a folder per method.")
    text = "The methods, with commas. A recipe's flag applies to each that has it."
    flags.DEFINE_list("methods", ",".join(options.METHODS), text, flag_values=values)
    options.define_split(values)
    options.define_training(values)
    hosts.define(values)


def run(values: options.Flags, command: str) -> None:
    hosts.join(values)
    from csi_jax.evaluation import runs

    trial = runs.Trial.from_flags(values, command)
    results = runs.compare(trial, runs.chosen_methods(values, trial), values.workdir)
    if results is not None:
        runs.announce(results, values.workdir)

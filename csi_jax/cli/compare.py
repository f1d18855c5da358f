"""Run several methods on the same splits of a survey. The same command resumes."""

from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

import csi_jax
from csi_jax.cli import common, distributed, options
from csi_jax.errors import InputError
from csi_jax.runtime import files

if TYPE_CHECKING:
    from csi_jax.evaluation.protocol import Repeats


def define(values: options.Flags) -> None:
    options.define_data(values)
    options.define_path(values, "workdir", "Where the report goes, with a folder per method.")
    text = "The methods, with commas. A recipe's flag applies to each that has it."
    options.define_methods(values, text)
    options.define_split(values, several=True)
    text = "In place of --test_fraction: test every sample once, in so many folds."
    flags.DEFINE_integer("folds", None, text, lower_bound=2, flag_values=values)
    text = "In place of --seed: repeat for each of these, such as 0,1,2, and pool the results."
    flags.DEFINE_list("seeds", None, text, flag_values=values)
    flags.register_validator(
        "seeds",
        lambda seeds: all(seed.isdecimal() for seed in seeds or ()),
        "give whole numbers, such as 0,1,2",
        flag_values=values,
    )
    common.define_floor_plan(values)
    distributed.define(values)


def run(values: options.Flags, command: str) -> None:
    from csi_jax.evaluation.protocol import Repeats
    from csi_jax.runtime import hosts

    if values.folds and values["test_fraction"].present:
        raise InputError("give either --folds or --test_fraction: folds test every sample once")
    survey = common.load(values).survey
    repeats = {
        "test_fraction": values.test_fraction,
        "split": values.split,
        "seed": values.seed,
        "seeds": None if values.seeds is None else list(map(int, values.seeds)),
        "folds": values.folds,
    }
    keywords = options.comparison(values, antennas=survey.csi.shape[1])
    folder, runs = files.local_path(values.workdir), Repeats.of(**repeats)
    with common.working(values, survey, command="compare"):
        hosts.on_first(lambda: _require_folders(folder, runs, [*keywords["methods"], "cmd"]))
        results = csi_jax.compare(survey, workdir=folder, command=command, **repeats, **keywords)
        common.report(results, values)


def _require_folders(folder: Path, repeats: "Repeats", methods: list[str]) -> None:
    """Those of each kind of split, each of its runs, and each of their methods."""
    from csi_jax.training import contents
    from csi_jax.training.workdir import require_workdir

    for split in repeats.splits:
        of_split = folder / split if repeats.splits[1:] else folder
        require_workdir(of_split, command="compare")
        for name in repeats.runs(split):
            require_workdir(of_split / name, command="compare")
            for method in methods:
                contents.require_method(of_split / name / method)

"""Run several methods on the same splits of a survey. The same command resumes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags

import csi_jax
from csi_jax.cli import common, distributed, options
from csi_jax.errors import InputError
from csi_jax.runtime import files

if TYPE_CHECKING:
    from csi_jax.evaluation.protocol import Run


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
    define_sweep(values)
    common.define_floor_plan(values)
    distributed.define(values)


def define_sweep(values: options.Flags) -> None:
    """The settings to choose among, and the method to measure the others against."""
    text = "Values of a recipe's flag to choose among on validation samples: temperature=0.5,1.5;"
    text += " or paper.epochs=2 for one method. It may be repeated, for all combinations."
    flags.DEFINE_multi_string("grid", None, text, flag_values=values)
    values["grid"].help = text
    text = "A method: each other's error is also given over this one's, with a paired interval."
    flags.DEFINE_string("reference", None, text, flag_values=values)


def sweep(values: options.Flags) -> dict[str, Any]:
    """The keywords for `compare` that `define_sweep` gives. Values are read as their flags' are."""
    grid: dict[str, list[Any]] = {}
    scratch = flags.FlagValues()
    options.define_training(scratch)
    for given in values.grid or ():
        key, _, listed = given.partition("=")
        field = key.rpartition(".")[2]
        if not listed or field not in scratch or key in grid:
            raise InputError(
                f"--grid={given}: name a recipe's flag once, with its values: temperature=0.5,1.5"
            )
        try:
            for text in flags.ListParser().parse(listed):
                scratch[field].parse(text)
                value = options.given_parts(scratch).get(field, scratch[field].value)
                grid.setdefault(key, []).append(value)
        except (ValueError, flags.Error) as error:
            raise InputError(f"--grid={given}: {error}") from error
    return {"grid": grid, "reference": values.reference and values.reference.lower()}


def run(values: options.Flags, command: str) -> None:
    from csi_jax.evaluation.protocol import runs_of
    from csi_jax.runtime import hosts

    if values.folds and values["test_fraction"].present:
        raise InputError("give either --folds or --test_fraction: folds test every sample once")
    keywords = sweep(values)
    survey = common.load(values).survey
    repeats = {
        "test_fraction": values.test_fraction,
        "split": values.split,
        "seed": values.seed,
        "seeds": None if values.seeds is None else list(map(int, values.seeds)),
        "folds": values.folds,
    }
    keywords |= options.comparison(values, antennas=survey.csi.shape[1])
    folder, runs = files.local_path(values.workdir), runs_of(**repeats)
    with common.working(values, survey, command="compare"):
        hosts.on_first(lambda: _require_folders(folder, runs, [*keywords["methods"], "cmd"]))
        results = csi_jax.compare(survey, workdir=folder, command=command, **repeats, **keywords)
        common.report(results, values)


def _require_folders(folder: Path, runs: "list[Run]", methods: list[str]) -> None:
    """Those of each kind of split, each of its runs, and each of their methods."""
    from csi_jax.evaluation.protocol import configs_of
    from csi_jax.training import contents
    from csi_jax.training.workdir import run_format_of

    for name in configs_of(runs):
        run_format_of(folder / name, command="compare")
    for run in runs:
        run_format_of(folder / run.name, command="compare")
        for method in methods:
            contents.require_method(folder / run.name / method)

"""What several commands do alike."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from absl import flags

import csi_jax
from csi_jax import recipes
from csi_jax.cli import options
from csi_jax.cli.options import Flags, data_options, define_data, define_path
from csi_jax.errors import naming
from csi_jax.recipes import Recipe
from csi_jax.runtime import files

if TYPE_CHECKING:
    import numpy as np

    from csi_jax import Positioner, Results, StressResults, Survey
    from csi_jax.evaluation.report.floor_plan import FloorPlan
    from csi_jax.formats.load import Loaded


def define_model(values: Flags) -> None:
    """The trained model to use."""
    define_path(values, "model", "The model/ folder that `train` wrote.")
    options.define_parts(values, recipes.NETWORK_PARTS)


def open_model(values: Flags, to_locate: bool = False) -> "Positioner":
    """What `define_model` describes."""
    from csi_jax.model import storage

    folder = files.local_path(values.model)
    return csi_jax.Positioner(storage.load(folder, options.given_parts(values), to_locate))


def define_overwrite(values: Flags) -> None:
    """Permission to replace the output."""
    flags.DEFINE_bool(
        "overwrite", False, "Replace what is at --out, unless it is an input.", flag_values=values
    )


def define_keep_cmd(values: Flags) -> None:
    """Whether the model that is written has CMD's covariances."""
    text = "Store the covariances with which `evaluate` shows CMD; they can be most of a model."
    flags.DEFINE_bool("keep_cmd", True, text, flag_values=values)


def define_floor_plan(values: Flags) -> None:
    """A picture to draw under the maps."""
    text = "A PNG or JPEG picture to draw under the maps."
    flags.DEFINE_string("floor_plan", None, text, flag_values=values)
    text = "Its edges in the survey's coordinates: LEFT,RIGHT,BOTTOM,TOP."
    flags.DEFINE_list("floor_plan_extent", None, text, flag_values=values)


def floor_plan(values: Flags, position: "np.ndarray | None", crs: str | None) -> "FloorPlan | None":
    """What `define_floor_plan` describes, if it lies under these positions."""
    from csi_jax.evaluation.report.floor_plan import read

    return read(values.floor_plan, values.floor_plan_extent, position, crs)


def define_tracking(values: Flags) -> None:
    """Whether to follow the devices through time."""
    text = "Follow each device by the samples' times: from the past alone (filter), or from all."
    flags.DEFINE_enum("tracking", "off", list(recipes.TRACKING), text, flag_values=values)
    text = "For tracking, the usual speed in the positions' unit a second; found unless given."
    flags.DEFINE_float("speed", None, text, flag_values=values)
    flags.register_multi_flags_validator(
        ["tracking", "speed"],
        lambda given: given["speed"] is None or given["tracking"] != "off",
        "--speed needs --tracking=filter or smooth",
        flag_values=values,
    )


def define_new_model(values: Flags) -> None:
    """A model, some data, and where the model made from both goes."""
    define_model(values)
    define_data(values)
    define_path(values, "out", "The folder for the new model.")
    define_overwrite(values)
    define_keep_cmd(values)


def write_new_model(values: Flags, make: Callable[["Positioner", "Survey"], "Positioner"]) -> None:
    """What `define_new_model` describes."""
    from csi_jax.model import storage
    from csi_jax.positioner.positioner import locator_of
    from csi_jax.runtime import outputs
    from csi_jax.survey import fingerprint

    out = files.local_path(values.out)
    with outputs.claimed(out.resolve()):
        model = open_model(values)
        survey = load(values, model).survey
        with sparing(values, survey), naming(survey.provenance.name):
            sources = locator_of(model).model.identity, fingerprint.of(survey).value
            made_from = " ".join([make.__name__, *sources])
            storage.require(out, values.overwrite, made_from)
            made = make(model, survey)
            fitted = locator_of(made).model
            fitted = fitted if values.keep_cmd else fitted.replace(cmd=None)
            storage.save(fitted, out, values.overwrite, made_from)
    print(f"Wrote {made} to {values.out}.")


def load(values: Flags, model: "Positioner | None" = None) -> "Loaded":
    """The survey that the data flags name, read as the model's own was."""
    from csi_jax.formats import load, part
    from csi_jax.survey.provenance import Reading

    if "workdir" in values:
        files.local_path(values.workdir)  # a bucket is refused before the slow work
    usual, shape = Reading(), None
    if model is not None:
        from csi_jax.positioner.positioner import locator_of

        usual, shape = locator_of(model).model.reading, model.input_shape
    elif "workdir" in values:
        from csi_jax.training.workdir import run_format_of

        usual = Reading(edition=run_format_of(values.workdir).edition)
    known = part.Hints(shape=shape, usual=usual, labelled="positions" in values)
    loaded = load.with_flags(known, **data_options(values))
    if "floor_plan" in values and model is None:  # a wrong one is refused before the slow work
        floor_plan(values, loaded.survey.position, loaded.survey.crs)
    return loaded


def sparing(values: Flags, survey: "Survey | None") -> contextlib.AbstractContextManager[None]:
    """Within it, no result replaces the survey's files, the model or the floor plan."""
    from csi_jax.runtime import outputs

    inputs = [] if survey is None else list(survey.provenance.inputs)
    if "floor_plan" in values and values.floor_plan:
        inputs.append(files.local_path(values.floor_plan))
    if "model" in values:
        from csi_jax.model import storage

        inputs += storage.files_of(files.local_path(values.model))
    return outputs.sparing(inputs)


@contextlib.contextmanager
def working(values: Flags, survey: "Survey", **config: Any) -> Iterator[None]:
    """Hold --workdir from before the work to the report, unless it refuses such a run."""
    from csi_jax.runtime import hosts, outputs
    from csi_jax.training.workdir import run_format_of

    folder = files.local_path(values.workdir)
    with sparing(values, survey), contextlib.ExitStack() as stack:
        run_format_of(folder, **config)  # first, so that a refused folder gets no lock file
        hosts.on_first(lambda: stack.enter_context(outputs.claimed_workdir(folder)))
        yield


def train(values: Flags, survey: "Survey", recipe: Recipe, command: str) -> None:
    """Train in the work directory, and report on the test samples if there are any."""
    from csi_jax.evaluation.runs import train_and_test

    with working(values, survey, command="train", test_fraction=values.test_fraction):
        results = train_and_test(
            survey,
            recipe,
            test_fraction=values.test_fraction,
            split=values.split,
            seed=values.seed,
            workdir=values.workdir,
            checkpoint_seconds=values.checkpoint_seconds,
            tensorboard=values.tensorboard,
            keep_cmd="keep_cmd" not in values or values.keep_cmd,
            command=command,
        )
        if results is not None:
            report(results, values)
    _print_once(f"Model: {files.local_path(values.workdir) / 'model'}")


def chart(values: Flags, survey: "Survey", recipe: Recipe, command: str) -> None:
    """Make a chart in the work directory, and report on it."""
    from csi_jax.evaluation.chart_run import chart_and_test
    from csi_jax.evaluation.report import chart_page
    from csi_jax.runtime import hosts
    from csi_jax.training.workdir import Saving

    assert isinstance(recipe, recipes.Fast)
    folder = files.local_path(values.workdir)
    with working(values, survey, command="chart"):
        found = chart_and_test(
            survey,
            recipe,
            test_fraction=values.test_fraction,
            seed=values.seed,
            workdir=folder,
            saving=Saving(None, values.checkpoint_seconds, values.tensorboard),
            command=command,
        )
        hosts.on_first(lambda: print(chart_page.write(found, folder)))
    _print_once(f"Report: {folder / 'report.html'}\nModel: {folder / 'model'}")


def report(results: "Results | StressResults", values: Flags) -> None:
    """Save the results; the first host prints their table and where the report is."""
    plan = {
        name: values[name].value for name in ("floor_plan", "floor_plan_extent") if name in values
    }
    page = results.save(values.workdir, **plan)
    _print_once(f"{results}\nReport: {page}")


def _print_once(text: str) -> None:
    from csi_jax.runtime import hosts

    if hosts.is_first():
        print(text)

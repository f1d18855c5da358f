"""Train and test the default recipe on a built-in simulated survey."""

import dataclasses

from absl import flags

import csi_jax
from csi_jax.cli import common, live, options
from csi_jax.errors import InputError, requiring
from csi_jax.recipes import Recipe
from csi_jax.runtime import files

_LIVE_EPOCHS = 20  # so that the map moves within a minute


def define(values: options.Flags) -> None:
    text = "Where the results go; by default with -walk, -chart or -live added for those."
    flags.DEFINE_string("workdir", "runs/demo", text, flag_values=values)
    text = "Learn from 250 labels and unlabelled walks, then follow other walks."
    flags.DEFINE_bool("walk", False, text, flag_values=values)
    text = "Make a map of a simulated room from walks alone, without any position."
    flags.DEFINE_bool("chart", False, text, flag_values=values)
    text = "Watch simulated devices move through a simulated room, on a map in the browser."
    flags.DEFINE_bool("live", False, text, flag_values=values)
    live.define_http(values, "8000")
    flags.mark_bool_flags_as_mutual_exclusive(["walk", "chart", "live"], flag_values=values)
    options.define_split(values)
    options.define_training(values, ["fast"])


def run(values: options.Flags, command: str) -> None:
    recipe = options.chosen_recipe(values, "fast")
    files.local_path(values.workdir)  # a bucket is refused before the slow work
    if not values["workdir"].present:
        values.workdir += "-walk" * values.walk + "-chart" * values.chart + "-live" * values.live
    if values.walk:
        _walk(values, recipe, command)
    elif values.live:
        _live(values, recipe)
    elif values.chart:
        from csi_jax.formats.datasets import room

        common.chart(values, room.walks(seed=values.seed), recipe, command)
    else:
        common.train(values, csi_jax.load_survey("munich"), recipe, command)


def _walk(values: options.Flags, recipe: Recipe, command: str) -> None:
    """Smoothed, filtered and single estimates, beside those of a model of the labels alone."""
    import numpy as np

    from csi_jax.evaluation.results import with_estimates
    from csi_jax.formats.datasets import munich_walks

    if values["split"].present or values["test_fraction"].present:
        raise InputError("--walk tests on walks of its own: leave out --split and --test_fraction")
    workdir = files.local_path(values.workdir)
    train, test = munich_walks.surveys(values.seed)
    values.workdir = str(workdir / "test")
    with common.working(values, test, command="evaluate"):
        model = csi_jax.fit(
            train,
            recipe,
            seed=values.seed,
            workdir=workdir,
            checkpoint_seconds=values.checkpoint_seconds,
            tensorboard=values.tensorboard,
        )
        assert train.position is not None
        alone = csi_jax.fit(train[np.isfinite(train.position[:, 0])], recipe, seed=values.seed)
        results = csi_jax.evaluate(model, test, tracking="smooth", command=command)
        single = results.estimates["single"]
        more = {"filtered": model.track(test), "single": single, "labels": alone.locate(test)}
        common.report(with_estimates(results, more), values)
    print(f"Model: {workdir / 'model'}")


def _live(values: options.Flags, recipe: Recipe) -> None:
    with requiring("aiohttp", "live", "the map"):
        import aiohttp  # noqa: F401  (before the slow work)
    from csi_jax.formats.datasets import room
    from csi_jax.positioner.positioner import locator_of
    from csi_jax.streaming.session import Session

    recipe = dataclasses.replace(recipe, epochs=recipe.epochs or _LIVE_EPOCHS)
    survey = room.points(seed=values.seed)
    model = csi_jax.fit(survey, recipe, seed=values.seed, workdir=values.workdir)
    with live.showing(model, values, room.CREDIT) as show:
        session = Session(locator_of(model), [room.walkers(seed=values.seed)], is_batched=False)
        print("Four simulated devices are walking. Open the map; Ctrl-C ends.", flush=True)
        for batch in live.until_stopped(session):
            show(batch)

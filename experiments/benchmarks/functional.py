"""A training step through `csi_jax.functional`, over one in `fit`, on the simulated room."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from absl import app, flags

from csi_jax import functional, recipes
from csi_jax.formats.datasets import room
from csi_jax.training import step
from experiments.benchmarks.timing import alternate, spread

FLAGS = flags.FLAGS


def compare(recipe: recipes.Recipe) -> None:
    data = functional.prepare(recipe, room.walks(4, 250))
    start = functional.init(recipe, data, jax.random.key(0))

    def in_fit() -> Any:
        return step.advance(jax.tree.map(jax.numpy.copy, start), data, FLAGS.steps)

    def in_a_loop(train_step: Callable[..., Any]) -> Any:
        state = start
        for _ in range(FLAGS.steps):
            state, _ = train_step(recipe, state, data)
        return state

    @jax.jit
    def scanned(state: functional.State, data: functional.Data) -> Any:
        return jax.lax.scan(
            lambda now, _: functional.train_step(recipe, now, data), state, length=FLAGS.steps
        )

    works: dict[str, Callable[[], Any]] = {
        "fit": in_fit,
        "a plain loop": functools.partial(in_a_loop, functional.train_step),
        "under jit": functools.partial(in_a_loop, jax.jit(functional.train_step)),
        "under scan": functools.partial(scanned, start, data),
    }
    rivals = {name: functools.partial(waited_for, work) for name, work in works.items()}
    alternate(dict(rivals), 1)
    seconds = alternate(dict(rivals), FLAGS.rounds)
    print(f"{recipe.name}: {1e3 * np.median(seconds['fit']) / FLAGS.steps:.3g} ms a step in fit")
    for name in list(rivals)[1:]:
        print(f"  {name}: {spread(seconds[name] / seconds['fit'])} times that")


def waited_for(work: Callable[[], Any]) -> None:
    jax.block_until_ready(work())


def main(_: list[str]) -> None:
    compare(recipes.FAST)
    compare(dataclasses.replace(recipes.PAPER, negative_distance=2.0))


if __name__ == "__main__":
    flags.DEFINE_integer("steps", 100, "In a turn.")
    flags.DEFINE_integer("rounds", 7, "Turns that each way takes.")
    app.run(main)

"""The whole system of Deng et al.: python -m experiments.paper_loop --data=munich"""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
from absl import app, flags

from csi_jax import Survey, functional, load_survey, metrics, neighbours, recipes

FLAGS = flags.FLAGS
CHUNK = 256  # samples that are embedded at a time


def embeddings(recipe: recipes.Paper, state: functional.State, survey: Survey) -> np.ndarray:
    chunks = (survey.csi[at : at + CHUNK] for at in range(0, len(survey), CHUNK))
    return np.concatenate([functional.embed(recipe, state, csi) for csi in chunks])


def main(_: list[str]) -> None:
    recipe = dataclasses.replace(recipes.PAPER, epochs=FLAGS.epochs, temperature=FLAGS.temperature)
    train, test = load_survey(FLAGS.data).split(test_fraction=0.1, seed=FLAGS.seed)
    assert test.position is not None

    data = functional.prepare(recipe, train)  # H Hᴴ as images, and each sample's 16 positives
    state = functional.init(recipe, data, jax.random.key(FLAGS.seed))  # the network, and Adam
    with ocp.CheckpointManager(Path(FLAGS.workdir).absolute()) as checkpoints:
        if (done := checkpoints.latest_step() or 0) > 0:
            state = checkpoints.restore(done, args=ocp.args.StandardRestore(state))
        for epoch in range(done + 1, state.epochs + 1):
            for _step in range(state.steps_per_epoch):  # 32 anchors, with 64 new negatives each
                state, loss = functional.train_step(recipe, state, data)
            checkpoints.save(epoch, args=ocp.args.StandardSave(state))
            print(f"Epoch {epoch}: loss {loss:.3f}")

    train = train[data.samples]  # those with both CSI and a position
    queries, surveyed = embeddings(recipe, state, test), embeddings(recipe, state, train)
    found = neighbours.knn_estimate(queries, surveyed, data.positions, recipe.neighbours)
    errors = metrics.errors(np.asarray(found) + data.origin, test.position[:, : len(data.origin)])
    print(f"Mean error: {errors.mean():.4g} m")


if __name__ == "__main__":
    flags.DEFINE_string("data", "munich", "The survey; munich is simulated.")
    flags.DEFINE_string("workdir", "runs/paper_loop", "For checkpoints, which a new call resumes.")
    flags.DEFINE_integer("epochs", recipes.PAPER.epochs, "Passes over the samples.")
    flags.DEFINE_float("temperature", recipes.PAPER.temperature, "τ in the loss.")
    flags.DEFINE_integer("seed", 0, "Of the split, the weights and the batches.")
    app.run(main)

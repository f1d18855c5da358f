"""Your own network with one of our losses: picking a beam from a few noisy pilots.

    python experiments/beam_selection.py

The channels are simulated. A 16-element array has 16 beams, but only 6 elements send a pilot.
A small network learns an embedding with `class_supcon_loss`, and the nearest training samples
vote for a beam.
"""

from typing import Any

import jax
import numpy as np
import optax
from absl import app, flags
from flax import nnx

from csi_jax.features import covariance_image
from csi_jax.losses import class_supcon_loss
from csi_jax.neighbours import nearest

ELEMENTS, PILOTS = 16, [0, 1, 4, 9, 11, 15]


def simulate(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Features of the pilots [count, 36], and the best beam [count] of three-path channels."""

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    steering = np.exp(1j * np.pi * rng.uniform(-1, 1, (count, 3, 1)) * np.arange(ELEMENTS))
    channel = (normal(count, 3, 1) * [[1], [0.3], [0.2]] * steering).sum(axis=1)
    pilots = channel[:, PILOTS] + 0.1 * normal(count, len(PILOTS))
    pilots /= np.linalg.norm(pilots, axis=1, keepdims=True)
    features = np.asarray(covariance_image(pilots[..., None])).reshape(count, -1)
    return features * len(PILOTS), abs(np.fft.fft(channel)).argmax(axis=1)


def accuracies(steps: int, seed: int) -> tuple[float, float]:
    """The share of test samples given their best beam, before and after training."""
    rng, rngs = np.random.default_rng(seed), nnx.Rngs(seed)
    (x, beam), (test_x, test_beam) = simulate(rng, 4000), simulate(rng, 1000)
    network = nnx.Sequential(
        nnx.Linear(x.shape[1], 64, rngs=rngs), nnx.relu, nnx.Linear(64, 16, rngs=rngs)
    )
    graph, params = nnx.split(network)
    optimizer = optax.adam(3e-3)

    @jax.jit
    def step(params: Any, state: Any, batch: np.ndarray, labels: np.ndarray) -> tuple[Any, Any]:
        gradients = jax.grad(lambda p: class_supcon_loss(nnx.merge(graph, p)(batch), labels))(
            params
        )
        updates, state = optimizer.update(gradients, state)
        return optax.apply_updates(params, updates), state

    def accuracy(params: Any) -> float:
        z, test_z = (nnx.merge(graph, params)(part) for part in (x, test_x))
        z, test_z = (part / np.linalg.norm(part, axis=1, keepdims=True) for part in (z, test_z))
        votes = np.eye(ELEMENTS)[beam[np.asarray(nearest(test_z, z, 9)[1])]].sum(axis=1)
        return float((votes.argmax(axis=1) == test_beam).mean())

    before, state = accuracy(params), optimizer.init(params)
    for _ in range(steps):
        rows = rng.choice(len(x), 256, replace=False)
        params, state = step(params, state, x[rows], beam[rows])
    return before, accuracy(params)


def main(_: list[str]) -> None:
    before, after = accuracies(flags.FLAGS.steps, flags.FLAGS.seed)
    print(f"Best beam found (simulated): {before:.0%} untrained, {after:.0%} trained.")


if __name__ == "__main__":
    flags.DEFINE_integer("steps", 600, "Training steps.")
    flags.DEFINE_integer("seed", 0, "Seeds the channels and the network.")
    app.run(main)

"""A step of `paper` against the same network in eager PyTorch, and against a plain product."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from absl import app, flags

from csi_jax import recipes
from csi_jax.methods.base import Batch, Labels
from csi_jax.methods.layout import Layout
from csi_jax.methods.paper.method import PaperMethod
from csi_jax.runtime.feature_store import FeatureStore, on_devices
from csi_jax.sampling import draw_negatives
from csi_jax.training import step
from experiments.benchmarks.timing import alternate, spread

FLAGS = flags.FLAGS
RECIPE = recipes.PAPER
LAYERS = {"conv1": 0, "conv2": 2, "norm2": 3, "conv3": 5, "norm3": 6, "conv4": 8, "hidden": 11}
LAYERS["output"] = 13


def torch_network(side: int) -> Any:
    nn = torch.nn
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 5, 2, 1), nn.Tanh()),
        *(nn.Conv2d(8, 16, 3, 1, 1), nn.BatchNorm2d(16), nn.Tanh()),
        *(nn.Conv2d(16, 16, 3, 1, 1), nn.BatchNorm2d(16), nn.Tanh()),
        *(nn.Conv2d(16, 32, 3), nn.Tanh(), nn.Flatten()),
        *(nn.Linear(32 * side**2, 256), nn.Tanh(), nn.Linear(256, 32)),
    )


def in_torch_layout(params: Any, side: int) -> dict[str, np.ndarray]:
    """Our weights or gradients under PyTorch's names and axes."""
    found = {}
    for name, number in LAYERS.items():
        weight = np.array(params[name].get("kernel", params[name].get("scale")))
        if name == "hidden":
            weight = weight.reshape(side, side, 32, -1).transpose(2, 0, 1, 3).reshape(-1, 256)
        found[f"{number}.weight"] = weight.transpose(3, 2, 0, 1) if weight.ndim == 4 else weight.T
        found[f"{number}.bias"] = np.array(params[name]["bias"])
    return found


def torch_loss(network: Any, images: Any, rows: np.ndarray) -> Any:
    z = network(images[rows.ravel()][:, None]).reshape(*rows.shape, -1)
    logits = torch.einsum("ad,amd->am", z[:, 0], z[:, 1:]) / RECIPE.temperature
    return -logits.log_softmax(dim=1)[:, : RECIPE.positives].sum(dim=1).mean()


def flops_per_image(side: int) -> float:
    """Forward and backward; the first layer needs no gradient for its input."""
    inner = (side + 2) ** 2
    later = inner * 9 * 16 * (8 + 16) + side**2 * 32 * (9 * 16 + 256) + 256 * 32
    return 2 * (2 * inner * 25 * 8 + 3 * later)


def main(_: list[str]) -> None:
    rng, count, antennas = np.random.default_rng(0), FLAGS.samples, FLAGS.antennas
    side = (antennas - 3) // 2 - 1
    method = PaperMethod(RECIPE, Layout(antennas, 1, "ascending"))
    images = rng.normal(size=(count, antennas, antennas)).astype(np.float32)
    labels = Labels(rng.uniform(-1, 1, (count, 2)).astype(np.float32), 300)
    data = method.prepare(FeatureStore.of(images, count), labels)
    method, start = method.initialise(data, 0)
    state = step.init(RECIPE, data.replace(method=method, start=start), jax.random.key(0))
    on_device = on_devices(data, state.plan.mesh)
    network, torch_images = torch_network(side), torch.from_numpy(images)
    weights = {k: torch.tensor(v) for k, v in in_torch_layout(state.params, side).items()}
    network.load_state_dict(weights, strict=False)

    def draw(seed: int) -> np.ndarray:
        anchors = rng.choice(count, RECIPE.batch_size, replace=False)
        key, far = jax.random.key(seed), data.radius
        negatives = draw_negatives(key, data.labels, anchors, RECIPE.negatives, far)[0]
        return np.column_stack([anchors, data.positives[anchors], negatives])

    def our_loss(params: Any, data: Any, anchors: Any) -> Any:
        mask = jnp.ones(len(anchors), bool)
        batch = Batch(anchors, mask, key=jax.random.key(0), shard=lambda x: x, single_cpu=True)
        return method.loss(method.restore(params, state.rest), data, batch)

    rows = draw(0)
    ours, gradients = jax.jit(jax.value_and_grad(our_loss))(state.params, on_device, rows[:, 0])
    theirs = torch_loss(network, torch_images, rows)
    theirs.backward()
    expected = {name: value.grad.numpy() for name, value in network.named_parameters()}
    gap = max(abs(v - expected[k]).max() for k, v in in_torch_layout(gradients, side).items())
    gap /= max(abs(value).max() for value in expected.values())
    loss_gap = abs(float(ours) / theirs.item() - 1)
    print(f"Relative difference from PyTorch: loss {loss_gap:.1e}, gradients {gap:.1e}")
    if max(gap, loss_gap) > 1e-4:
        raise SystemExit("the two sides disagree")

    optimizer = torch.optim.Adam(
        network.parameters(), RECIPE.learning_rate, weight_decay=RECIPE.weight_decay
    )
    square = jnp.ones((2048, 2048))
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))

    def our_steps(steps: int) -> None:
        nonlocal state
        state, finite = step.advance(state, on_device, int(state.step) + steps)
        finite.block_until_ready()

    def torch_steps(steps: int) -> None:
        for seed in range(steps):
            optimizer.zero_grad()
            torch_loss(network, torch_images, draw(seed)).backward()
            optimizer.step()

    def products(times: int) -> None:
        for _ in range(times):
            product(square, square).block_until_ready()

    rivals = {"ours": our_steps, "PyTorch": torch_steps, "product": products}
    for work in rivals.values():
        work(1)
    blocks: dict[str, Any] = {n: functools.partial(w, FLAGS.steps) for n, w in rivals.items()}
    seconds = {n: t / FLAGS.steps for n, t in alternate(blocks, FLAGS.rounds).items()}
    rate = 2 * len(square) ** 3 / seconds["product"]
    print(f"Seconds per step: ours {spread(seconds['ours'])}, PyTorch {spread(seconds['PyTorch'])}")
    print(f"Our speed over PyTorch's: {spread(seconds['PyTorch'] / seconds['ours'])}")
    print(f"A plain matrix product: {spread(rate / 1e9)} GFLOP/s")
    for what, used in (("all", rows.size), ("distinct", len(np.unique(rows)))):
        flops = used * flops_per_image(side)
        share = spread(flops / seconds["ours"] / rate)
        print(f"Share of that rate, counting {what} images ({flops / 1e9:.0f} GFLOP): {share}")


if __name__ == "__main__":
    flags.DEFINE_integer("antennas", 56, "The side of an image.")
    flags.DEFINE_integer("samples", 4480, "Images to draw from.")
    flags.DEFINE_integer("steps", 8, "Steps per round, in one call as in training.")
    flags.DEFINE_integer("rounds", 3, "Turns that each side takes.")
    app.run(main)

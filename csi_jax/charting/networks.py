"""Small networks on the steps' vectors, trained by time on the one loop."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx, struct
from jax import Array, random

from csi_jax.charting.steps import Steps
from csi_jax.losses import info_nce_loss
from csi_jax.methods.base import Batch, Weights
from csi_jax.methods.fast.encoder import dense
from csi_jax.recipes import Fast
from csi_jax.runtime import devices
from csi_jax.runtime.batching import ShardedMap
from csi_jax.training import loop, step
from csi_jax.training.workdir import Saving

_STEPS, _LAGS, _DROPOUT, _TEMPERATURE, _DECAY = 800, 4, 0.3, 0.2, 1.0
_MARGIN, _ROWS = 1.0, 1024


class _Vectors(NamedTuple):
    x: Any  # [m, d]
    anchors: Any  # the steps that have four more after them


class _ChartMlp(nnx.Module):
    def __init__(self, inputs: int, outputs: int, recipe: Fast, rngs: nnx.Rngs) -> None:
        hidden, dtype = recipe.hidden_size, recipe.dtype
        self.first = dense(inputs, hidden, dtype, rngs)
        self.second = dense(hidden, hidden, dtype, rngs)
        self.output = dense(hidden, outputs, dtype, rngs)

    def __call__(self, x: Array) -> Array:
        return self.output(jax.nn.gelu(self.second(jax.nn.gelu(self.first(x))))).astype("f4")


class TimeNetwork(struct.PyTreeNode):
    """A step's positive is one of the next four. Three tenths of the inputs are dropped out.

    The loss is InfoNCE on unit embeddings; or, for the usual triplet network with two outputs,
    max(‖z − z₊‖ − ‖z − z₋‖ + 1, 0) with a random negative.
    """

    recipe: Fast = struct.field(pytree_node=False)
    inputs: int = struct.field(pytree_node=False)
    is_triplet: bool = struct.field(pytree_node=False, default=False)

    @property
    def batch_size(self) -> int:
        return self.recipe.batch_size

    def module(self, rngs: nnx.Rngs) -> _ChartMlp:
        outputs = 2 if self.is_triplet else self.recipe.embedding_size
        return _ChartMlp(self.inputs, outputs, self.recipe, rngs)

    def restore(self, *values: dict[str, Any]) -> _ChartMlp:
        graph, state = nnx.split(nnx.eval_shape(lambda: self.module(nnx.Rngs(0))))
        for some in values:
            nnx.replace_by_pure_dict(state, some)
        return nnx.merge(graph, state)

    def embed(self, weights: Weights, x: Array) -> Array:
        """Embeddings [n, size]."""
        z = self.restore(weights)(x)
        return z if self.is_triplet else z / optax.safe_norm(z, 1e-12, axis=1, keepdims=True)

    def loss(self, network: _ChartMlp, data: _Vectors, batch: Batch) -> Array:
        lag_key, dropout_key = random.split(batch.key)
        anchors = data.anchors[batch.anchors]
        positives = anchors + random.randint(lag_key, anchors.shape, 1, _LAGS + 1)
        x = data.x[batch.shard(jnp.concatenate([anchors, positives]))]
        x *= random.bernoulli(dropout_key, 1 - _DROPOUT, x.shape) / (1 - _DROPOUT)
        z, positive = jnp.split(network(x), 2)
        if not self.is_triplet:
            return info_nce_loss(z, positive, _TEMPERATURE)
        near, far = (
            optax.safe_norm(z - other, 1e-6, axis=1) for other in (positive, positive[::-1])
        )
        return jax.nn.relu(near - far + _MARGIN).mean()

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        steps, rate = steps_per_epoch * epochs, self.recipe.learning_rate
        schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 16, steps)
        return optax.adamw(schedule, weight_decay=_DECAY)

    def epochs(self, steps_per_epoch: int) -> int:
        return self.recipe.epochs or math.ceil(_STEPS / steps_per_epoch)


class ChartNetwork(NamedTuple):
    """Call it on vectors [n, d] for their embeddings."""

    network: TimeNetwork
    weights: Weights
    scale: float  # of its inputs

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return ShardedMap(TimeNetwork.embed, self.network, self.weights)(x * self.scale, _ROWS)


def train(
    network: TimeNetwork, x: np.ndarray, steps: Steps, seed: int, saving: Saving
) -> ChartNetwork:
    """On the steps' vectors [m, d]; with checkpoints, if there is a work directory."""
    scale, checkpoints = 1 / float(x.std()), None
    data = _Vectors(x * scale, steps.pairs(_LAGS).first.astype(np.int32))
    if saving.workdir:
        from csi_jax.training.checkpoints import Checkpoints  # orbax is slow to import

        saving.workdir.begin()
        checkpoints = Checkpoints(saving.workdir.path / "checkpoints-chart")
    plan = step.make_plan(network, len(data.anchors))
    state = step.initial_state(plan, network.module(nnx.Rngs(seed)), seed)
    state = loop.train(
        state, devices.replicate(data, plan.mesh), checkpoints, saving.seconds, label="charting"
    )
    return ChartNetwork(network, step.weights_of(state), scale)

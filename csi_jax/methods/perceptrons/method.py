"""Training the perceptrons side by side. Held-out samples then choose one, or their mean."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array, random

from csi_jax.methods.base import Batch, Data, Encoder, Labels, Method, Weights
from csi_jax.methods.layout import probe
from csi_jax.methods.perceptrons.inputs import Inputs, inputs
from csi_jax.methods.perceptrons.network import Perceptrons
from csi_jax.methods.readout import Readout
from csi_jax.recipes import Recipe, dimensions_of
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.survey import splits, stream
from csi_jax.survey.survey import Survey

_FEWEST_STEPS, _MOST_STEPS, _WARMUP_STEPS = 3000, 20_000, 100
_VISITS = 80  # of each position; `fast` has at most as many
_DROPOUT = 0.1  # of the inputs
_STANDARDISING_SAMPLES, _LEAST_SPREAD = 2048, 1e-3  # the second is of the mean spread


class PerceptronMethod(Method):
    """The method of `recipes.ProbMap` and `recipes.Regression`."""

    @classmethod
    def for_survey(cls, recipe: Recipe, survey: Survey) -> Self:
        csi, layout = probe(survey)
        stations = () if survey.station is None else tuple(splits.number(survey.station).tolist())
        return cls(recipe, dataclasses.replace(layout, input_stations=stations), stream.unit(csi))

    def features(self, csi: Array) -> Inputs:
        layout = dataclasses.replace(self.layout, stations=self.layout.input_stations)
        return inputs(layout.by_station(csi))

    def encoder(self, rngs: nnx.Rngs) -> Perceptrons:
        csi = jax.ShapeDtypeStruct((1, self.layout.antennas, self.layout.subcarriers), np.complex64)
        sizes = (part.shape[1] for part in jax.eval_shape(lambda h: self.features(h), csi))
        return Perceptrons(Inputs(*sizes), self.recipe, rngs)

    def prepare(self, features: FeatureStore, labels: Labels) -> Data:
        return Data(features=features, labels=labels.position, scale=np.float32(labels.scale))

    def initialise(self, data: Data, seed: int) -> tuple[Self, Weights]:
        some = data.features[splits.thinned(np.arange(len(data.labels)), _STANDARDISING_SAMPLES)]
        floor = data.labels[:, :2]
        values = {"bounds": np.stack([floor.min(axis=0), floor.max(axis=0)]), "scale": data.scale}
        for name, x in some._asdict().items():
            spread = x.std(axis=0) + _LEAST_SPREAD * x.std(axis=0).mean() + 1e-5
            values[name] = {"centre": x.mean(axis=0), "spread": spread}
        positions = self.layout.positions or len(np.unique(data.labels, axis=0))
        return self.with_layout(positions=positions), values

    def loss(self, network: Perceptrons, data: Data, batch: Batch) -> Array:
        """The mean of ‖p̂ − p‖ / s, for the size s of a map's cell.

        A map adds its cross-entropy to the target softmax(−‖cₖ − p‖² / s²) over its cells c.
        """
        x, position = batch.shard((data.features[batch.anchors], data.labels[batch.anchors]))
        kept = (
            random.bernoulli(key, 1 - _DROPOUT, own.shape) / (1 - _DROPOUT)
            for key, own in zip(random.split(batch.key, len(x)), x, strict=True)
        )
        outputs, size = network.outputs(x, Inputs(*kept)), network.cell_size()
        loss = optax.safe_norm(network.positions(outputs) - position, 0.0, axis=-1) / size
        if network.cells:
            gaps = (position[:, None, :2] - network.centres()) / size
            target = jax.nn.softmax(-(gaps**2).sum(axis=-1))
            loss += optax.softmax_cross_entropy(outputs[..., : network.cells], target[None])
        return jnp.mean(loss.mean(axis=0), where=batch.mask)

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        recipe, steps = self.recipe, steps_per_epoch * epochs
        warmup = min(_WARMUP_STEPS, steps // 10)
        schedule = optax.warmup_cosine_decay_schedule(0, recipe.learning_rate, warmup, steps)
        return optax.adamw(schedule, weight_decay=recipe.weight_decay)

    def epochs(self, steps_per_epoch: int) -> int:
        steps = _VISITS * self.layout.positions // self.recipe.batch_size
        steps = min(max(steps, _FEWEST_STEPS), _MOST_STEPS)
        return self.recipe.epochs or math.ceil(steps / steps_per_epoch)

    def variants(self, weights: Weights, features: Inputs) -> list[Encoder]:
        """The perceptrons' mean, and each alone."""
        alone = np.eye(len(features), dtype=np.float32)
        return [Encoder(self, weights | {"share": own}) for own in (alone.mean(axis=0), *alone)]

    def readout(self) -> Readout:
        return Readout(form="direct", neighbours=1, size=dimensions_of(self.recipe))

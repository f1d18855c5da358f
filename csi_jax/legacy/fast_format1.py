"""`fast` as it is in models of format 1 and in checkpoints of format 2.

All antennas are one array, nothing is masked, and RSS and ToA are views like the others. Its
weights fit no later encoder, so it can still be trained, for an unfinished run.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx, struct
from jax import Array, random

from csi_jax.features import unit_length
from csi_jax.losses import soft_supcon_loss
from csi_jax.methods.base import Batch, Data, Labels, Method, Weights
from csi_jax.methods.fast import augmentation, batches, initialisation, receiver, views
from csi_jax.methods.fast import constants as c
from csi_jax.methods.fast.cir import AlignedCir, Arrival, aligned_cir, cir_shapes
from csi_jax.methods.fast.encoder import Fixed, covariance_rank, dense
from csi_jax.methods.layout import Layout
from csi_jax.methods.readout import Readout, SearchSpace
from csi_jax.model.index import Index, Samples
from csi_jax.model.search import Nearest
from csi_jax.recipes import Fast
from csi_jax.runtime.compiler import jit
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.survey import splits, stream
from csi_jax.survey.survey import Survey

_SKETCH_SIZE = 256
_VIEWS = views.VIEWS | {
    "beams": lambda cir, beams, _: views.beam_power(cir.taps, beams, floor=0.1),
    "gain": lambda cir, *_: cir.rss,
    "delay": lambda cir, *_: cir.toa,
}


class Format1Encoder(nnx.Module):
    """Views, each centred and weighted, through two hidden layers to a unit-length embedding."""

    def __init__(self, recipe: Fast, layout: Layout, rngs: nnx.Rngs) -> None:
        rank, hidden, self.views = covariance_rank(recipe, layout), recipe.hidden_size, layout.views
        self.beams = nnx.Param(jnp.zeros((2, layout.antennas, recipe.beams)))
        self.basis = Fixed(jnp.zeros((2, layout.antennas, rank)))
        self.sketch = Fixed(jnp.zeros((rank**2, min(rank**2, _SKETCH_SIZE))))
        cir = cir_shapes(layout.antennas, layout.subcarriers, layout.taps)
        inputs = jax.eval_shape(self._inputs, cir).size
        self.centre = Fixed(jnp.zeros(inputs))
        self.spread, self.weight = Fixed(jnp.ones(inputs)), Fixed(jnp.ones(inputs))
        self.first = dense(inputs, hidden, recipe.dtype, rngs)
        self.second = dense(hidden, hidden, recipe.dtype, rngs)
        self.output = dense(hidden, recipe.embedding_size, recipe.dtype, rngs)

    def __call__(self, cir: AlignedCir) -> Array:
        x = (self._inputs(cir) - self.centre[...]) / self.spread[...]
        x = jax.nn.gelu(self.first(jnp.clip(x, -c.CLIP, c.CLIP) * self.weight[...]))
        return unit_length(self.output(jax.nn.gelu(self.second(x))).astype(jnp.float32))

    def _inputs(self, cir: AlignedCir) -> Array:
        return jnp.hstack(
            [_VIEWS[name](cir, self.beams[...], self.basis[...]) for name in self.views]
        )


class Format1Method(Method):
    """Its embedding is followed by a linear sketch of the covariance, which may be regressed on."""

    FORMAT = 1

    recipe: Fast = struct.field(pytree_node=False)

    @classmethod
    def for_survey(cls, recipe: Fast, survey: Survey) -> Self:
        csi = stream.probe(survey)
        order = survey.subcarrier_order or "ascending"  # a run has recorded it
        ascending = np.fft.fftshift(csi, axes=-1) if order == "fft" else csi
        profiles = receiver.delay_profiles(
            ascending, recipe.taps, Arrival(recipe.arrival_threshold)
        )
        taps = receiver.taps_holding(c.CIR_POWER, profiles)
        return cls(recipe, Layout(csi.shape[1], csi.shape[2], order, taps=taps), stream.unit(csi))

    def features(self, csi: Array) -> AlignedCir:
        csi = jnp.fft.fftshift(csi, axes=-1) if self.layout.subcarrier_order == "fft" else csi
        return aligned_cir(csi, self.layout.taps, Arrival(self.recipe.arrival_threshold))

    def compact(self, features: AlignedCir) -> AlignedCir:
        return features.in_float16()

    def prepare(self, features: FeatureStore, labels: Labels) -> Data:
        return batches.neighbourhoods(self.recipe, features, labels)

    def encoder(self, rngs: nnx.Rngs) -> Format1Encoder:
        return Format1Encoder(self.recipe, self.layout, rngs)

    def embed(self, weights: Weights, features: AlignedCir) -> Array:
        cir = features.in_float32()
        covariance = views.covariance(cir.taps, weights["basis"])
        sketched = jnp.matmul(covariance, weights["sketch"], precision="highest")
        return jnp.hstack([self.restore(weights)(cir), sketched])

    def initialise(self, data: Data, seed: int) -> tuple[Self, Weights]:
        recipe, spot = self.recipe, splits.number(data.labels)
        rows = np.random.default_rng(seed).permutation(len(spot))[: c.INITIAL_SAMPLES]
        last, turn = np.zeros(spot.max() + 1, int), np.arange(len(rows))
        np.maximum.at(last, spot, np.arange(len(spot)))
        near, repeat = data.positives[rows, turn % min(data.choices, 2)], last[spot[rows]]
        near = np.where((turn % 4 < 2) | (repeat == rows), near, repeat)
        pair = [data.features[at].in_float32() for at in (rows, near)]
        rank = covariance_rank(recipe, self.layout)
        directions = initialisation.initial_directions(pair[0], recipe.beams, rank)
        values, correlation = {}, {}
        for name in dict.fromkeys([*recipe.views.split(","), "covariance"]):
            a, b = (np.asarray(jit(_VIEWS[name])(cir, *directions), np.float64) for cir in pair)
            variance, shared = a.var(axis=0).mean(), ((a - a.mean(0)) * (b - b.mean(0))).mean()
            varies = variance > c.CONSTANT_VARIANCE
            values[name] = a, variance**0.5 if varies else 1.0
            if name in recipe.views.split(","):
                weighed = max(shared / values[name][1] ** 2, 0.05) if recipe.weigh_views else 1.0
                correlation[name] = weighed if varies else 1e-3
        # A view of one or two numbers may correlate well, yet is too small to replace the rest.
        best = max([r for name, r in correlation.items() if values[name][0].shape[1] > 2] or [0.05])
        best = max(best, max(correlation.values()) / 20)
        names = self.layout.views or [n for n, r in correlation.items() if r >= c.WEAKEST * best]
        used = {name: min(correlation[name] / best, 1) for name in names}
        positions = self.layout.positions or int(spot.max()) + 1
        method = self.with_layout(views=tuple(used), positions=positions)
        encoder, sizes = (
            method.encoder(nnx.Rngs(seed)),
            np.array([values[n][0].shape[1] for n in used]),
        )
        for name, value in {
            "beams": directions[0],
            "basis": directions[1],
            "sketch": _sketch_matrix(values["covariance"][0]),
            "centre": np.concatenate([values[name][0].mean(axis=0) for name in used]),
            "spread": np.repeat([values[name][1] for name in used], sizes),
            "weight": np.repeat(np.array([*used.values()]) * (sizes.max() / sizes) ** 0.25, sizes),
        }.items():
            getattr(encoder, name)[...] = value.astype(np.float32)
        return method, nnx.to_pure_dict(nnx.state(encoder))

    def loss(self, encoder: Format1Encoder, data: Data, batch: Batch) -> Array:
        recipe, keys = self.recipe, iter(random.split(batch.key, 4))
        rows = batch.shard(batches.pairs(next(keys), data, batch.anchors))
        cir, position = data.features[rows].in_float32(), data.labels[rows]
        if recipe.mixing > 0:
            others = batches.positive(next(keys), data, rows)
            share = random.uniform(next(keys), rows.shape, maxval=recipe.mixing)
            cir = augmentation.mixup(next(keys), cir, data.features[others].in_float32(), share)
            position += share[:, None] * (data.labels[others] - position)
        z, width = encoder(batch.shard(cir)), recipe.label_width * data.radius
        return soft_supcon_loss(z, position, width, recipe.temperature, normalize=False)

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        return batches.adamw(self.recipe, steps_per_epoch * epochs)

    def epochs(self, steps_per_epoch: int) -> int:
        return batches.epochs(self.recipe, self.layout.positions, steps_per_epoch)

    def candidate_views(self) -> list[str]:
        """Those that `initialise` chooses from."""
        return list(dict.fromkeys(self.recipe.views.split(",")))

    def readout(self) -> Readout:
        return batches.readout(self.recipe, self.recipe.embedding_size, self.recipe.temperature)

    def search_space(self) -> SearchSpace:
        return SearchSpace(regressors=("embedding", sketch))


def sketch(readout: Readout, index: Index, queries: Samples, near: Nearest) -> Nearest:
    """The offsets between the sketches, as a read-out's `regressors`."""
    offsets = index.shards.take(index.embeddings, near.rows) - queries.embeddings[:, None]
    return near._replace(offsets=offsets[..., readout.size :])


def _sketch_matrix(values: np.ndarray) -> np.ndarray:
    """Orthonormal columns near the principal axes of values [n, d], by one power iteration."""
    centred, size = values - values.mean(axis=0), values.shape[1]
    start = np.random.default_rng(0).normal(size=(size, min(size, _SKETCH_SIZE)))
    product = centred.T @ (centred @ start)
    return np.linalg.qr(product + 1e-3 * (product.std() + 1e-30) * start)[0]

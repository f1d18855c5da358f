"""The default method: soft supervised contrastive learning on several views of the channel."""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array, random

from csi_jax.features import power, unit_power
from csi_jax.losses import soft_supcon_loss
from csi_jax.methods.base import Batch, Labels, Method, ReadoutPlan
from csi_jax.methods.fast import channel, start
from csi_jax.methods.fast.encoder import FastEncoder, view
from csi_jax.recipes import Fast
from csi_jax.sampling import nearest_positives
from csi_jax.survey import splits

_VISITS, _MOST_STEPS = 80, 20_000
_FEWEST_STEPS, _USUAL_STEPS = 250, 1000
_DENSE_SURVEY = 10_000  # beyond this many positions, neighbourhoods stop shrinking
_START_SAMPLES = 1024
_FEWEST_TAPS = 12
_RIDGE = 0.3  # where there are no held-out samples to choose one
_TAP_POWER = 0.995  # the share of the power above the noise that the kept taps hold


class _Neighbourhoods(NamedTuple):
    channels: channel.Signature
    position: Any
    near: Any
    radius: Any


class FastMethod(Method[Fast]):
    """Each batch holds anchors and a near neighbour of each; all other samples are contrasts."""

    def scaled_to(self, csi: np.ndarray) -> Self:
        most = min(self.recipe.taps, self.layout.subcarriers)
        if most <= _FEWEST_TAPS:
            return self.with_layout(taps=most)
        profile = np.asarray(
            _mean_profile(self, csi[:: math.ceil(len(csi) / 64)], most), np.float64
        )
        signal = np.cumsum(profile - profile.min())
        needed = int(np.searchsorted(signal, _TAP_POWER * signal[-1])) + 1
        return self.with_layout(taps=min(max(needed + -needed % 4, _FEWEST_TAPS), most))

    def features(self, csi: Array) -> channel.Signature:
        taps, threshold = self.layout.taps, self.recipe.arrival_threshold
        return channel.signature(self.ascending(csi), taps, threshold)

    def compact(self, features: channel.Signature) -> channel.Signature:
        half = {name: getattr(features, name).astype(jnp.float16) for name in ("taps", "amplitude")}
        return features._replace(**half)

    def encoder(self, rngs: nnx.Rngs) -> FastEncoder:
        recipe, layout = self.recipe, self.layout
        rank = self._rank()

        def views() -> list[Array]:
            blank = self.features(jnp.zeros((1, layout.antennas, layout.subcarriers), "complex64"))
            beams, basis = (jnp.zeros((2, layout.antennas, n)) for n in (recipe.beams, rank))
            return [view(name, blank, beams, basis) for name in layout.views]

        return FastEncoder(
            layout.views,
            sum(part.size for part in jax.eval_shape(views)),
            layout.antennas,
            beams=recipe.beams,
            rank=rank,
            hidden_size=recipe.hidden_size,
            embedding_size=recipe.embedding_size,
            dtype=jnp.dtype(recipe.dtype),
            rngs=rngs,
        )

    def describe(self, encoder: FastEncoder, features: channel.Signature) -> Array:
        features = jax.tree.map(lambda part: part.astype(jnp.float32), features)
        return jnp.concatenate([encoder(features), encoder.detail(features)], axis=1)

    def prepare(self, features: channel.Signature, labels: Labels) -> _Neighbourhoods:
        position = labels.position
        spots = len(np.unique(position, axis=0))
        count = max(min(self.recipe.positives, spots // 8), 1)
        near = nearest_positives(position, count, stride=math.ceil(spots / _DENSE_SURVEY))
        radius = np.median(np.linalg.norm(position[near[:, -1]] - position, axis=1))
        return _Neighbourhoods(
            channels=features, position=position, near=near, radius=np.float32(radius)
        )

    def start(self, data: _Neighbourhoods, seed: int) -> tuple[Self, FastEncoder]:
        rows = np.random.default_rng(seed).permutation(len(data.position))[:_START_SAMPLES]
        near = data.near[rows, np.arange(len(rows)) % min(data.near.shape[1], 2)]
        near = np.where(np.arange(len(rows)) % 4 < 2, near, _repeats(data.position, rows, near))
        own, other = (
            channel.Signature(*(part[at].astype(np.float32) for part in data.channels))
            for at in (rows, near)
        )
        views, values = start.starting_values(self.recipe, self._rank(), own, other)
        method = self.with_layout(views=views, positions=len(np.unique(data.position, axis=0)))
        encoder = method.encoder(nnx.Rngs(seed))
        for name, value in values.items():
            getattr(encoder, name)[...] = value.astype(np.float32)
        return method, encoder

    def loss(self, encoder: FastEncoder, data: _Neighbourhoods, batch: Batch) -> Array:
        recipe = self.recipe
        keys = iter(random.split(batch.key, 5))

        def neighbour(rows: Array) -> Array:
            return data.near[rows, random.randint(next(keys), rows.shape, 0, data.near.shape[1])]

        def take(rows: Array) -> channel.Signature:
            return channel.Signature(*(part[rows].astype(jnp.float32) for part in data.channels))

        rows = batch.shard(jnp.concatenate([batch.anchors, neighbour(batch.anchors)]))
        channels, position = take(rows), data.position[rows]
        if recipe.mixing > 0:
            other = neighbour(rows)
            share = random.uniform(next(keys), rows.shape, maxval=recipe.mixing)
            channels = channel.mix(next(keys), channels, take(other), share)
            position += share[:, None] * (data.position[other] - position)
        if recipe.fading > 0 and self.layout.taps > 1:
            channels = channel.fade(next(keys), channels, recipe.fading)
        z = encoder(batch.shard(channels))
        width = recipe.label_width * data.radius
        return soft_supcon_loss(z, position, width, recipe.temperature, normalize=False)

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        recipe, steps = self.recipe, steps_per_epoch * epochs
        warmup = min(recipe.warmup_steps, steps // 10)
        schedule = optax.warmup_cosine_decay_schedule(0, recipe.learning_rate, warmup, steps)
        # Scaled so that a run of any length forgets the same share of its weights in all.
        decay = recipe.weight_decay * _USUAL_STEPS / max(steps, _USUAL_STEPS // 2)
        return optax.adamw(schedule, weight_decay=decay)

    def readout(self) -> ReadoutPlan:
        recipe = self.recipe
        form = "median" if recipe.readout == "kernel" else "inverse"
        return ReadoutPlan(
            form=form,
            neighbours=recipe.neighbours,
            size=recipe.embedding_size,
            width=recipe.temperature,
            ridge=_RIDGE,
        )

    def epochs(self, steps_per_epoch: int) -> int:
        """Length follows the positions: more passes over a few spots' packets only memorise."""
        spots = self.layout.positions
        fewest = min(max(2 * spots, _FEWEST_STEPS), _USUAL_STEPS)
        steps = min(max(_VISITS * spots // self.recipe.batch_size, fewest), _MOST_STEPS)
        return self.recipe.epochs or math.ceil(steps / steps_per_epoch)

    def _rank(self) -> int:
        """With few taps the covariance is nearly all there is, so it gets more directions."""
        usual = 32 if self.layout.taps >= _FEWEST_TAPS else 64
        return min(self.recipe.covariance_rank or usual, self.layout.antennas)

    def ascending(self, csi: Array) -> Array:
        """CSI with its subcarriers from the lowest frequency up."""
        return jnp.fft.fftshift(csi, axes=-1) if self.layout.subcarrier_order == "fft" else csi


def _repeats(position: np.ndarray, rows: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """For each row, another sample from the same position, where there is one."""
    spot = splits.number(position)
    last = np.zeros(spot.max() + 1, int)
    np.maximum.at(last, spot, np.arange(len(spot)))
    return np.where(last[spot[rows]] == rows, otherwise, last[spot[rows]])


@functools.partial(jax.jit, static_argnums=(0, 2))
def _mean_profile(method: FastMethod, csi: Array, taps: int) -> Array:
    csi = unit_power(method.ascending(csi))
    return power(channel.aligned_taps(csi, taps, method.recipe.arrival_threshold)[0]).mean((0, 1))

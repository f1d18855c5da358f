"""The two trained methods of Deng et al.: supervised contrastive learning, and direct mapping."""

import logging
from typing import Any, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array

from csi_jax.encoders import PaperEncoder
from csi_jax.errors import InputError
from csi_jax.features import covariance_image
from csi_jax.losses import supcon_loss
from csi_jax.methods.base import Batch, Labels, Method
from csi_jax.methods.paper import cpu as paper_cpu
from csi_jax.model.readout import Readout
from csi_jax.recipes import Direct, Paper
from csi_jax.sampling import draw_negatives, nearest_positives

_log = logging.getLogger(__name__)
_R = TypeVar("_R", bound=Paper | Direct, covariant=True)
# A typical image's root mean square, which puts its peaks near the ±150 of the paper's unscaled
# input, so that the first tanh saturates as it does there. Results depend on this size.
_IMAGE_SIZE = 20.0


def halving_schedule(rate: float, steps: int) -> optax.Schedule:
    """`rate`, halved after every `steps` steps."""
    return optax.exponential_decay(rate, steps, 0.5, staircase=True)


class _Convolutional(Method[_R]):
    """The covariance image, the paper's network and its optimiser."""

    def adapt(self, csi: np.ndarray) -> Self:
        if self.layout.antennas < 7:
            raise InputError(
                f"the {self.recipe.name} recipe needs at least 7 antennas, and the survey has"
                f" {self.layout.antennas}: use --recipe=fast"
            )
        if self.recipe.input_scale is not None:
            return self.with_layout(unit=self.recipe.input_scale**-0.5)
        images = np.asarray(covariance_image(csi / self.layout.unit), np.float64)
        size = np.median(np.sqrt((images**2).mean(axis=(1, 2))))
        return self.with_layout(unit=self.layout.unit * float(size / _IMAGE_SIZE) ** 0.5)

    def as_in_format(self, number: int) -> Self:
        if number == 1 and self.recipe.input_scale is None:  # its images have a size of 1
            return self.with_layout(unit=self.layout.unit * _IMAGE_SIZE**0.5)
        return self

    def features(self, csi: Array) -> Array:
        return covariance_image(csi)

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        recipe = self.recipe
        schedule = halving_schedule(recipe.learning_rate, recipe.halve_every * steps_per_epoch)
        return optax.chain(optax.add_decayed_weights(recipe.weight_decay), optax.adam(schedule))

    def _network(self, outputs: int, rngs: nnx.Rngs) -> PaperEncoder:
        size, dtype = self.recipe.hidden_size, jnp.dtype(self.recipe.dtype)
        return PaperEncoder(self.layout.antennas, outputs, size, dtype=dtype, rngs=rngs)

    def _encode(self, encoder: Any, images: Array, rows: Array, mask: Array, batch: Batch) -> Array:
        if batch.single_cpu:
            return paper_cpu.encode(encoder, images, rows, mask)
        return encoder(batch.shard(images[rows]), train=True, mask=mask)


class _Contrasts(NamedTuple):
    images: Any
    position: Any
    positives: Any
    negative_distance: Any


class PaperMethod(_Convolutional[Paper]):
    """Each anchor against its nearest samples and a fresh draw of far ones."""

    def encoder(self, rngs: nnx.Rngs) -> PaperEncoder:
        return self._network(self.recipe.embedding_size, rngs)

    def prepare(self, features: np.ndarray, labels: Labels) -> _Contrasts:
        recipe, position = self.recipe, labels.position
        if len(position) < recipe.positives + 2:
            raise InputError(
                f"{len(position)} samples are too few for {recipe.positives} positives and a"
                " negative: lower --positives"
            )
        positives = nearest_positives(position, recipe.positives)
        reach = np.linalg.norm(position[positives] - position[:, None], axis=-1).max() * 1.00001
        distance = max(recipe.negative_distance / labels.scale, reach)
        self._require_negatives(labels, distance, reach)
        if distance == reach:
            raised = reach * labels.scale
            _log.info("Negatives lie beyond %.3g m, the farthest positive's distance.", raised)
        return _Contrasts(features, position, positives, np.float32(distance))

    def loss(self, encoder: PaperEncoder, data: _Contrasts, batch: Batch) -> Array:
        recipe, anchors = self.recipe, batch.anchors
        negatives, is_far = draw_negatives(
            batch.key, data.position, anchors, recipe.negatives, data.negative_distance
        )
        rows = jnp.column_stack([anchors, data.positives[anchors], negatives])
        first = 1 + recipe.positives
        mask = jnp.ones(rows.shape, bool).at[:, first:].set(is_far) & batch.mask[:, None]
        z = self._encode(encoder, data.images, rows.ravel(), mask.ravel(), batch)
        slot = jnp.arange(rows.size).reshape(rows.shape)
        return supcon_loss(
            z,
            slot[:, 0],
            slot[:, 1:first],
            slot[:, first:],
            recipe.temperature,
            positive_mask=mask[:, 1:first],
            negative_mask=mask[:, first:],
        )

    def readout(self) -> Readout:
        return Readout("inverse", self.recipe.neighbours, self.recipe.embedding_size)

    def _require_negatives(self, labels: Labels, distance: float, reach: float) -> None:
        position = labels.position
        anchors = position[:: -(-len(position) // 64)]
        gaps = np.stack([np.linalg.norm(position - anchor, axis=1) for anchor in anchors])
        widest = np.quantile(gaps.max(axis=1), 0.1)
        if distance < widest:
            return
        if reach >= widest:
            raise InputError(
                f"some sample's {self.recipe.positives} positives reach across the survey, which"
                " leaves no negatives: lower --positives, or remove outlying positions"
            )
        raise InputError(
            f"the survey is {gaps.max() * labels.scale:.3g} m across, so too few samples lie more"
            f" than {distance * labels.scale:.3g} m apart to be negatives: try"
            f" --negative_distance={gaps.max() * labels.scale / 12:.2g}"
        )


class _Targets(NamedTuple):
    images: Any
    position: Any


class DirectMethod(_Convolutional[Direct]):
    """The network's output is the position, from the survey's centre and in its own unit."""

    def encoder(self, rngs: nnx.Rngs) -> PaperEncoder:
        return self._network(self.recipe.dimensions, rngs)

    def prepare(self, features: np.ndarray, labels: Labels) -> _Targets:
        return _Targets(features, labels.position * np.float32(labels.scale))

    def loss(self, encoder: PaperEncoder, data: _Targets, batch: Batch) -> Array:
        z = self._encode(encoder, data.images, batch.anchors, batch.mask, batch)
        error = optax.safe_norm(z - data.position[batch.anchors], 0.0, axis=1)
        return jnp.mean(error, where=batch.mask)

    def readout(self) -> Readout:
        return Readout("direct", 1, self.recipe.dimensions)

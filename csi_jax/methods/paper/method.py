"""The system of Deng et al. (arXiv 2204.12796), step by step. `recipes.Paper` has its numbers."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx, struct
from jax import Array

from csi_jax import _contrast
from csi_jax.encoders import PaperEncoder
from csi_jax.features import covariance_image
from csi_jax.losses import supcon_loss
from csi_jax.methods.base import Batch, Data, Labels, Method, Weights
from csi_jax.methods.custom import parts
from csi_jax.methods.paper import cpu, scaling
from csi_jax.methods.readout import Readout
from csi_jax.neighbours import knn_estimate
from csi_jax.recipes import Paper
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.sampling import draw_negatives, nearest_positives
from csi_jax.survey.survey import Survey

_LOSSES: dict[Any, Any] = {  # the paper's, and the two that it builds on
    "supcon": supcon_loss,
    "info_nce": functools.partial(_contrast.over_rows, _contrast.info_nce),
    "soft_nearest_neighbour": functools.partial(
        _contrast.over_rows, _contrast.soft_nearest_neighbour
    ),
}


def step_halving(rate: float, every: int) -> optax.Schedule:
    """The paper's schedule: rate · 2^−⌊step / every⌋.

    >>> [float(step_halving(1.0, every=2)(step)) for step in range(5)]
    [1.0, 1.0, 0.5, 0.5, 0.25]
    """
    return optax.exponential_decay(rate, every, 0.5, staircase=True)


class PaperMethod(Method):
    """Supervised contrastive learning on covariance images, with a kNN read-out."""

    recipe: Paper = struct.field(pytree_node=False)
    cpu_form: bool = struct.field(pytree_node=False, default=False)

    @classmethod
    def for_survey(cls, recipe: Paper, survey: Survey) -> Self:
        layout, unit = scaling.layout_and_unit(recipe, survey)
        return parts.checked(cls.create(recipe, layout, unit=unit))

    def features(self, csi: Array) -> Array:
        """1. The feature: C = H Hᴴ as one real image, [n, B, N] to [n, B, B]."""
        return covariance_image(csi)

    def encoder(self, rngs: nnx.Rngs) -> PaperEncoder:
        """2. The encoder: four convolutions and two dense layers, [n, B, B] to [n, 32]."""
        sizes, dtype = (self.readout().size, self.recipe.hidden_size), jnp.dtype(self.recipe.dtype)
        return PaperEncoder(self.layout.antennas, *sizes, dtype=dtype, rngs=rngs)

    def prepare(self, features: FeatureStore, labels: Labels) -> Data:
        """3. Positives: each anchor's 16 nearest samples. Negatives lie beyond 25 m and those."""
        scaling.require_samples(self.recipe, len(labels.position))
        positives = nearest_positives(labels.position, self.recipe.positives)
        distance = scaling.negative_distance(self.recipe, labels, positives)
        return Data(
            features=features,
            labels=labels.position,
            scale=np.float32(labels.scale),
            positives=positives,
            radius=distance,
        )

    def sample(self, key: Array, data: Data, anchors: Array, embed: Any) -> tuple[Array, Array]:
        """The 64 negatives are drawn afresh; −1 where an anchor has run out of them."""
        rows, is_far = draw_negatives(key, data.labels, anchors, self.recipe.negatives, data.radius)
        return data.positives[anchors], jnp.where(is_far, rows, -1)

    def loss(self, encoder: PaperEncoder, data: Data, batch: Batch) -> Array:
        """4. The loss: the anchors' mean of −Σₚ log(exp(z·zₚ/τ) / Σ_{i ∈ P ∪ N} exp(z·zᵢ/τ)).

        All 32 × 81 images go through the encoder together.
        """
        recipe, anchors = self.recipe, batch.anchors
        sample = recipe.sampler or self.sample
        positives, negatives = sample(batch.key, data, anchors, batch.embed)
        rows = jnp.column_stack([anchors, positives, negatives])
        p, n = np.s_[:, 1 : 1 + positives.shape[1]], np.s_[:, 1 + positives.shape[1] :]
        mask = (rows >= 0) & batch.mask[:, None]
        z = self.forward(
            encoder, data, jnp.where(rows < 0, anchors[:, None], rows).ravel(), mask.ravel(), batch
        )
        at = jnp.arange(rows.size).reshape(rows.shape)  # each image's row in z
        loss = functools.partial(
            _LOSSES.get(recipe.loss, recipe.loss), temperature=recipe.temperature
        )
        return loss(z, at[:, 0], at[p], at[n], positive_mask=mask[p], negative_mask=mask[n])

    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        """5. Adam, its rate halved every 5 epochs. Weight decay is added to the gradient."""
        recipe = self.recipe
        schedule = step_halving(recipe.learning_rate, recipe.halve_every * steps_per_epoch)
        return optax.chain(optax.add_decayed_weights(recipe.weight_decay), optax.adam(schedule))

    def knn(self, queries: np.ndarray, surveyed: np.ndarray, positions: np.ndarray) -> Any:
        """6. The position: Σ sᵢ pᵢ / Σ sᵢ over the 4 nearest embeddings, with sᵢ = 1 / ‖z − zᵢ‖."""
        return knn_estimate(
            queries, surveyed, positions, min(self.recipe.neighbours, len(surveyed))
        )

    def readout(self) -> Readout:
        """`knn` again, for a model's own search, which also gives the radius its neighbours."""
        recipe = self.recipe
        return Readout(form="inverse", neighbours=recipe.neighbours, size=recipe.embedding_size)

    @classmethod
    def check(cls, recipe: Paper, survey: Survey, labels: Labels) -> None:
        scaling.require_antennas(recipe, survey)
        scaling.require_samples(recipe, len(labels.position))
        positives = nearest_positives(labels.position, recipe.positives)
        scaling.negative_distance(recipe, labels, positives, quiet=True)

    def initialise(self, data: Data, seed: int) -> tuple[Self, Weights]:
        return self.replace(cpu_form=cpu.applies()), {}

    def forward(
        self, encoder: PaperEncoder, data: Data, rows: Array, mask: Array, batch: Batch
    ) -> Array:
        """The embeddings of some rows in training. `cpu.applies` has checked that both agree."""
        if self.cpu_form:
            return cpu.encode(encoder, data.features, rows, mask)
        return encoder(batch.shard(data.features[rows]), train=True, mask=mask)

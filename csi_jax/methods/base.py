"""What a recipe's method supplies to the one training loop and to a model."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy
from flax import nnx, struct
from jax import Array, random

from csi_jax.errors import InputError
from csi_jax.methods.custom.fingerprint import Digests
from csi_jax.methods.layout import Layout, MaskedCsi, MaskThresholds
from csi_jax.methods.readout import Readout, SearchSpace
from csi_jax.recipes import PAPER, Recipe
from csi_jax.runtime import compiler
from csi_jax.runtime.feature_store import FeatureStore
from csi_jax.survey.survey import Survey

Weights = dict[str, Any]  # all of an encoder's values, as nested dictionaries
_LABEL_STEPS = 2.0**20


class Labels(NamedTuple):
    """Training positions, centred and at unit size, so that their unit and offset do not matter."""

    position: np.ndarray
    scale: float  # times this gives the survey's own unit

    @classmethod
    def of(cls, position: np.ndarray) -> "Labels":
        """They are rounded, so that a shift or another unit changes no digit of them."""
        if (position == position[0]).all():
            raise InputError("all samples have the same position, so there is nothing to learn")
        offsets = position - position.mean(axis=0)
        scale = float(np.sqrt((offsets**2).sum(axis=1).mean()))
        unit = np.round(offsets / scale * _LABEL_STEPS) / _LABEL_STEPS + 0.0
        return cls(unit.astype(np.float32), scale)


class Data(struct.PyTreeNode, kw_only=True):
    """What batches are drawn from: a row for each training sample. Get one from `prepare`.

    Attributes:
      features: `features[rows]` gives those of some rows [m]. They are split among the devices.
      positives: the rows [n, P] of each sample's nearest others, in a contrastive recipe.
      samples: the number in the survey of each row's sample.
      origin: the mean of the survey's positions.
    """

    features: Any
    labels: Any  # the positions at unit size
    scale: Any  # times this gives the survey's own unit
    positives: Any = None
    choices: Any = None  # how many of those are no padding, which gives all folds one shape
    radius: Any = None  # of a neighbourhood, at unit size
    samples: Any = None
    origin: tuple[float, ...] = struct.field(pytree_node=False, default=())
    method: Any = None  # with all that these samples decide
    start: Any = None  # the encoder's first values that are not random

    @property
    def positions(self) -> Array:
        """[n, 2 or 3], from the origin and in the survey's unit."""
        return self.labels * self.scale

    @property
    def negative_distance(self) -> Array:
        """Beyond it, in the survey's unit, a sample is no neighbour."""
        return self.radius * self.scale


class Batch(NamedTuple):
    """The anchors of one training step."""

    anchors: Array
    mask: Array  # False where the last batch of an epoch is padded
    key: Array
    shard: Callable[[Any], Any]  # splits the leading axis among the devices
    single_cpu: bool
    embed: Any = None  # from rows [...] to their embeddings before this step


class Method(struct.PyTreeNode, abc.ABC):
    """A feature, an encoder, a sampler with its loss, an optimiser and a read-out."""

    FORMAT: ClassVar[int] = 4  # the latest model format that stores it as it is
    MOST_CROSS_VALIDATED: ClassVar[int] = 17  # positions; that takes five more encoders
    NOT_FINITE: ClassVar[str] = (  # the message for samples whose features are not finite
        "hold CSI so much larger than the rest that it overflows: remove or rescale it"
    )

    recipe: Recipe = struct.field(pytree_node=False)
    layout: Layout = struct.field(pytree_node=False)
    unit: Any = 1.0  # CSI is divided by this first
    thresholds: MaskThresholds | None = None  # None in a method without outlier masking
    digests: Digests | None = struct.field(pytree_node=False, default=None)  # of a user's code

    @classmethod
    def create(cls, recipe: Any, layout: Layout, **fields: Any) -> Self:
        """The method with these stored or estimated fields."""
        return cls(recipe=recipe, layout=layout, **fields)

    @classmethod
    @abc.abstractmethod
    def for_survey(cls, recipe: Any, survey: Survey) -> Self:
        """The method with its layout and scales estimated from a few samples."""

    @classmethod
    def check(cls, recipe: Any, survey: Survey, labels: Labels) -> None:
        """Refuse settings that cannot train on this survey, before it is read."""

    @abc.abstractmethod
    def features(self, csi: Array) -> Any:
        """The encoder's input, a pytree of arrays [n, ...], from CSI over `unit`."""

    def preprocess(self, csi: Array) -> tuple[Any, MaskedCsi]:
        """The features of raw CSI, and the CSI that they were made from: here, all of it."""
        csi = csi * (1 / jnp.float32(self.unit))
        whole = self.layout.by_station(csi)
        no_antenna, no_tone = jnp.zeros(whole.shape[:3], bool), jnp.zeros_like(whole[:, :, 0], bool)
        return self.features(csi), MaskedCsi(
            csi=whole, live=~no_antenna, noisy=no_antenna, lost=no_tone, jammed=no_tone
        )

    def compact(self, features: Any) -> Any:
        """Features as they are held during training."""
        return features

    @abc.abstractmethod
    def encoder(self, rngs: nnx.Rngs) -> Any:
        """An untrained encoder."""

    def embed(self, weights: Weights, features: Any) -> Array:
        """Embeddings [n, d]."""
        return self.restore(weights)(features)

    @abc.abstractmethod
    def prepare(self, features: FeatureStore, labels: Labels) -> Data:
        """What `loss` draws its batches from."""

    def initialise(self, data: Data, seed: int) -> tuple[Self, Weights]:
        """The method with what the training set decides, unless that is set; and `Data.start`."""
        return self, {}

    @abc.abstractmethod
    def loss(self, encoder: Any, data: Data, batch: Batch) -> Array:
        """One step's loss."""

    @abc.abstractmethod
    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        """The optimiser with its schedule."""

    @abc.abstractmethod
    def readout(self) -> Readout:
        """How embeddings become positions, before model selection."""

    def search_space(self) -> SearchSpace:
        """What model selection and calibration may use."""
        return SearchSpace()

    def variants(self, weights: Weights, features: Any) -> list["Encoder"]:
        """Versions of a trained encoder for model selection, given some training features."""
        return [Encoder(self, weights)]

    def knn(self, queries: np.ndarray, surveyed: np.ndarray, positions: np.ndarray) -> Any:
        """Positions from embeddings without a fitted read-out, to follow training by."""
        if self.readout().form == "direct":
            return queries
        rows = scipy.spatial.distance.cdist(queries, surveyed).argsort(axis=1)
        return positions[rows[:, : PAPER.neighbours]].mean(axis=1)

    @property
    def batch_size(self) -> int:
        """The anchors of one step, in a survey that has so many."""
        return self.recipe.batch_size

    def epochs(self, steps_per_epoch: int) -> int:
        """How long to train."""
        assert self.recipe.epochs is not None
        return self.recipe.epochs

    @property
    def code_fingerprint(self) -> dict[str, list[float]] | None:
        """What tells a user's code from another's; None if all the code is ours."""
        return self.digests.values if self.digests else None

    def with_layout(self, **changes: Any) -> Self:
        """The method with some fields of its layout changed."""
        return self.replace(layout=dataclasses.replace(self.layout, **changes))

    def random_weights(self, seed: Any) -> Weights:
        """Those of an untrained encoder."""
        return compiler.call(_random_weights, self, seed)

    def abstract_encoder(self) -> Any:
        """An encoder with shapes in place of its values."""
        return _abstract_encoder(jax.tree.structure(self))

    def restore(self, *values: Weights) -> Any:
        """An encoder that holds these values."""
        graph, state = nnx.split(self.abstract_encoder())
        for part in values:
            nnx.replace_by_pure_dict(state, part)
        return nnx.merge(graph, state, copy=True)


class Encoder(NamedTuple):
    """A trained encoder."""

    method: Method
    weights: Weights


@functools.lru_cache(maxsize=16)
def _abstract_encoder(structure: Any) -> Any:
    method = structure.unflatten([0.0] * structure.num_leaves)
    return nnx.eval_shape(lambda: method.encoder(nnx.Rngs(0)))


def _random_weights(method: Method, seed: Array) -> Weights:
    """As one program: layer by layer, each shape would be compiled on its own."""
    return nnx.to_pure_dict(nnx.state(method.encoder(nnx.Rngs(random.key(seed)))))

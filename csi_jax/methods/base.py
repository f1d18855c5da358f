"""What a recipe's method supplies to the one training loop."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import optax
from flax import nnx
from jax import Array

from csi_jax.recipes import Recipe

R = TypeVar("R", bound=Recipe, covariant=True)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Facts found from the training samples and stored in the model."""

    antennas: int
    subcarriers: int
    subcarrier_order: str
    unit: float = 1.0  # CSI is divided by this first
    taps: int = 0
    views: tuple[str, ...] = ()
    positions: int = 0  # how many distinct ones the encoder saw


class Labels(NamedTuple):
    """Training positions, centred and at unit size, so that their unit and offset do not matter."""

    position: np.ndarray
    scale: float  # times this gives the survey's own unit


class ReadoutPlan(NamedTuple):
    """The read-out that a method asks for. `model.readout.Readout` explains the fields."""

    form: str
    neighbours: int
    size: int
    width: float = 0.0
    ridge: float = 0.0


class Batch(NamedTuple):
    """One step's share of the work."""

    anchors: Array
    mask: Array  # False where the last batch of an epoch is padded
    key: Array
    shard: Callable[[Any], Any]  # spreads the leading axis over the devices
    single_cpu: bool


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC, Generic[R]):
    """A feature, an encoder, a sampler with its loss, and an optimiser. Static under jit."""

    recipe: R
    layout: Layout

    @abc.abstractmethod
    def scaled_to(self, csi: np.ndarray) -> Self:
        """The method with its layout fitted to a few training samples."""

    def as_in_format(self, number: int) -> Self:
        """The scaled method that checkpoints of this format were trained with."""
        return self

    @abc.abstractmethod
    def features(self, csi: Array) -> Any:
        """The encoder's input, a pytree of arrays [n, ...], from CSI in the layout's unit."""

    def compact(self, features: Any) -> Any:
        """Features as they are held during training."""
        return features

    @abc.abstractmethod
    def encoder(self, rngs: nnx.Rngs) -> Any:
        """An untrained encoder."""

    def restore(self, *values: dict[str, Any]) -> Any:
        """An encoder that holds these values, given as nested dictionaries."""
        graph, state = nnx.split(nnx.eval_shape(lambda: self.encoder(nnx.Rngs(0))))
        for part in values:
            nnx.replace_by_pure_dict(state, part)
        return nnx.merge(graph, state, copy=True)

    def describe(self, encoder: Any, features: Any) -> Array:
        """What the read-out compares: the embeddings [n, d], and any detail after them."""
        return encoder(features)

    @abc.abstractmethod
    def prepare(self, features: Any, labels: Labels) -> Any:
        """The arrays that `loss` draws its batches from."""

    def start(self, data: Any, seed: int) -> tuple[Self, Any]:
        """The encoder that training starts from, and the method that goes with it."""
        return self, self.encoder(nnx.Rngs(seed))

    @abc.abstractmethod
    def loss(self, encoder: Any, data: Any, batch: Batch) -> Array:
        """One step's loss."""

    @abc.abstractmethod
    def optimizer(self, steps_per_epoch: int, epochs: int) -> optax.GradientTransformation:
        """The optimiser with its schedule."""

    @abc.abstractmethod
    def readout(self) -> ReadoutPlan:
        """How embeddings become positions, before calibration."""

    def epochs(self, steps_per_epoch: int) -> int:
        """How long to train."""
        assert self.recipe.epochs is not None
        return self.recipe.epochs

    def with_layout(self, **changes: Any) -> Self:
        """The method with some facts changed."""
        return dataclasses.replace(self, layout=dataclasses.replace(self.layout, **changes))

"""Training encoders on parts of a survey's features."""

from typing import Any, NamedTuple

import jax
import numpy as np
from flax import traverse_util

from csi_jax._batching import in_batches
from csi_jax.methods.base import Labels, Method
from csi_jax.model import inference
from csi_jax.model.index import Samples
from csi_jax.survey import lazy, splits
from csi_jax.training import loop, step
from csi_jax.training.extraction import Extracted
from csi_jax.training.workdir import Workdir

Weights = dict[str, Any]
Encoder = tuple[Method, Weights]
_ENCODE_ROWS = 256
_VARIANT_SAMPLES = 2048
_COPIED_ROWS = 16_384  # at a time, so that the features are never held twice


class Saving(NamedTuple):
    """Where a training keeps its checkpoints, and how often."""

    workdir: Workdir | None
    seconds: float
    folder: str = "checkpoints"


class Trainer:
    """The features of a survey, and the `rows` of it that have labels. Masks count those rows."""

    def __init__(self, found: Extracted, rows: np.ndarray, labels: Labels, seed: int) -> None:
        self._found = found
        self.rows, self.labels, self.seed = rows, labels, seed

    def of(self, rows: np.ndarray, position: np.ndarray) -> "Trainer":
        """A trainer for other rows of the same survey, at positions on the labels' scale."""
        labels = self.labels._replace(position=position.astype(np.float32))
        return Trainer(self._found, rows, labels, self.seed)

    def train(
        self, method: Method, mask: np.ndarray, saving: Saving
    ) -> tuple[Method, Weights, np.ndarray]:
        """The method as trained, its weights on the host, and each epoch's loss."""
        data = self._data(method, np.flatnonzero(mask))
        method, encoder = method.start(data, self.seed)
        checkpoints = None
        if saving.workdir:
            from csi_jax.training.checkpoints import Checkpoints  # orbax is slow to import

            saving.workdir.begin()
            checkpoints = Checkpoints(saving.workdir.path / saving.folder)
        plan = step.make_plan(method, int(mask.sum()))
        state = step.initial_state(plan, encoder, self.seed)
        state = loop.train(plan, state, data, checkpoints, saving.seconds)
        return method, weights_of(state), loop.mean_losses(plan, state).astype(np.float32)

    def train_again(self, method: Method, mask: np.ndarray) -> Weights:
        """One more encoder. Its samples are repeated to the full number, so nothing is compiled."""
        data = self._data(method, np.resize(np.flatnonzero(mask), len(mask)))
        plan = step.make_plan(method, len(mask))
        state = step.initial_state(plan, method.start(data, self.seed)[1], self.seed)
        return weights_of(loop.train(plan, state, data, label="calibrating"))

    def variants(self, method: Method, weights: Weights, mask: np.ndarray) -> list[Encoder]:
        """`Method.variants` of an encoder that was trained on these samples."""
        picked = splits.thinned(np.flatnonzero(mask), _VARIANT_SAMPLES)
        return method.variants(weights, self.features(picked))

    def features(self, mask: np.ndarray | slice) -> Any:
        """Those of some samples."""
        return jax.tree.map(lambda part: part[self.rows[mask]], self._found.features)

    def encode(self, method: Method, weights: Weights) -> Samples:
        """All samples as an encoder sees them."""
        parts = [
            _encode(method, weights, self.features(slice(at, at + _COPIED_ROWS)))
            for at in range(0, len(self.rows), _COPIED_ROWS)
        ]
        return Samples(
            np.concatenate(parts), jax.tree.map(lambda part: part[self.rows], self._found.evidence)
        )

    def encode_more(self, method: Method, weights: Weights, csi: np.ndarray) -> Samples:
        """Other samples as an encoder sees them."""
        features, evidence, _ = in_batches(self._found.function, csi, lazy.chunk_size(csi.shape))
        return Samples(_encode(method, weights, features), evidence)

    def _data(self, method: Method, picked: np.ndarray) -> Any:
        labels = self.labels._replace(position=self.labels.position[picked])
        return method.prepare(self.features(picked), labels)


def _encode(method: Method, weights: Weights, features: Any) -> np.ndarray:
    """Embeddings of features on the host."""
    on_device = jax.device_put(weights)
    return in_batches(
        lambda part: inference.encode(method, on_device, part), features, _ENCODE_ROWS
    )


def weights_of(state: step.State) -> Weights:
    """All of the encoder's values, on the host."""
    flat = traverse_util.flatten_dict(state.params) | traverse_util.flatten_dict(state.rest)
    return traverse_util.unflatten_dict({name: np.asarray(value) for name, value in flat.items()})

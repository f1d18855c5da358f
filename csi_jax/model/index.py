"""The surveyed points that a model compares with."""

from typing import Any, NamedTuple

import numpy as np


class Index(NamedTuple):
    """Embeddings with any detail [n, d], and positions from the origin; NumPy's or JAX's."""

    embeddings: Any
    positions: Any

    def join(self, other: "Index") -> "Index":
        """The points of both."""
        embeddings = np.concatenate([self.embeddings, other.embeddings])
        return Index(embeddings, np.concatenate([self.positions, other.positions]))

    def take(self, rows: np.ndarray | slice) -> "Index":
        """Some of the points."""
        return Index(self.embeddings[rows], self.positions[rows])

"""Spreading known positions over a graph, as a stiff sheet that is pinned where they are.

The mean of its neighbours, which a slack sheet gives each sample, sags towards the middle of the
site between few pins. A stiff one keeps its slope, so that a walk goes on as it went.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from csi_jax.training.unlabelled.graph import Edges

_TENSION = 0.035  # beside a stiffness of one
_PIN = 30.0
_ROUNDS = 3  # each after the first doubts the edges that came out too long
_LEAST_TRUST = 0.002
_TOLERANCE, _MOST_ITERATIONS = 1e-5, 600


def spread(kinds: list[Edges], position: np.ndarray) -> np.ndarray:
    """Positions [n, d] for the rows that are NaN; still NaN where no edge leads to a known one."""
    is_known = np.isfinite(position).all(axis=1)
    kinds = [edges for edges in kinds if len(edges.weight)]
    weights = [edges.weight for edges in kinds]
    _, part = connected_components(_bonds(kinds, weights, len(position)), directed=False)
    is_reached = np.isin(part, part[is_known])
    centre = position[is_known].mean(axis=0)
    pinned = np.where(is_known[:, None], position - centre, 0)
    found = pinned
    for _ in range(_ROUNDS):
        found = _settled(_bonds(kinds, weights, len(position)), is_known, pinned, found)
        weights = [edges.weight * _trust(edges, found) for edges in kinds]
    found = np.where(is_reached[:, None], centre + found, np.nan)
    return np.where(is_known[:, None], position, found)


def _bonds(kinds: list[Edges], weights: list[np.ndarray], count: int) -> csr_array:
    ends = np.concatenate([(edges.first, edges.second) for edges in kinds], axis=1)
    one_way = coo_array((np.concatenate(weights), tuple(ends)), shape=(count, count)).tocsr()
    return (one_way + one_way.T) / 2


def _settled(
    bonds: csr_array, is_known: np.ndarray, pinned: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The least of bending, stretching and pulling at the pins, by conjugate gradients."""
    degree = bonds.sum(axis=1) + 1e-12
    laplacian, pins = (diags_array(degree) - bonds).tocsr(), _PIN * is_known

    def force(x: np.ndarray) -> np.ndarray:
        return laplacian @ (laplacian @ x / degree + _TENSION * x) + pins * x

    operator = LinearOperator(bonds.shape, force, dtype=float)
    scaling = diags_array(1 / (degree + pins))
    columns = [
        cg(operator, pins * wanted, first, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=scaling)[0]
        for wanted, first in zip(pinned.T, start.T, strict=True)
    ]
    return np.stack(columns, axis=1)


def _trust(edges: Edges, position: np.ndarray) -> np.ndarray:
    """Low for an edge between two places that only look alike, or over a jump."""
    length = np.linalg.norm(position[edges.first] - position[edges.second], axis=1)
    longest = edges.slack * np.median(length) + 1e-30
    return np.maximum(1 / (1 + (length / longest) ** 2), _LEAST_TRUST)

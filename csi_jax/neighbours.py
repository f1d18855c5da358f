"""Exact nearest-neighbour search in chunks, and the paper's position estimate."""

import functools
import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from csi_jax.runtime.compiler import top_k
from csi_jax.runtime.devices import AXIS, Shards

__all__ = ["knn_estimate", "nearest"]

_SPARE_BLOCKS = 3
_LARGEST_BLOCK = 256
_TILE_ROWS = 8192
_EXPORTED_QUERIES = (1, 2)
_Found = tuple[Array, Array]  # squared distances and row numbers


@functools.partial(jax.jit, static_argnames=("k", "chunk_size"))
def nearest(
    queries: ArrayLike,
    references: ArrayLike,
    k: int,
    *,
    chunk_size: int = 128,
    weights: Array | None = None,
    mask: Array | None = None,
) -> tuple[Array, Array]:
    """The Euclidean distances [q, k] and row numbers [q, k] of each query's k nearest references.

    Nearest comes first, and ties go to the lowest row number. Queries are [q, d] and references
    [n, d]. Memory grows with `chunk_size` * n, never with q * n. With `weights` [q, d], a distance
    is √Σ wᵢ (xᵢ − yᵢ)². A reference where the `mask` [n] is false is infinitely far.

    >>> distance, rows = nearest(jnp.array([[0, 0]]), jnp.array([[3, 4], [0, 1], [9, 9]]), k=2)
    >>> distance.tolist(), rows.tolist()
    ([[1.0, 5.0]], [[1, 0]])
    """
    queries, references = jnp.asarray(queries, jnp.float32), jnp.asarray(references, jnp.float32)
    chex.assert_rank([queries, references], 2)
    chex.assert_equal_shape_suffix([queries, references], 1)
    if weights is not None:
        chex.assert_equal_shape([queries, weights])
    if mask is not None:
        chex.assert_shape(mask, references.shape[:1])
    if not 1 <= k <= len(references):
        raise ValueError(f"cannot take the {k} nearest of {len(references)} samples")
    search = _BlockSearch(references, k, mask)
    count, width = queries.shape
    asked = _WeightedQueries(queries, weights)
    if jax.export.is_symbolic_dim(count) or 0 < count <= chunk_size:
        square, index = search(asked)
    else:

        def in_chunks(rows: Array) -> Array:
            padded = jnp.pad(rows, ((0, -count % chunk_size), (0, 0)))
            return padded.reshape(-1, chunk_size, width)

        found = lax.map(search, jax.tree.map(in_chunks, asked))
        square, index = (part.reshape(-1, k)[:count] for part in found)
    return jnp.sqrt(square), index


def sharded_nearest(
    shards: Shards, queries: Array, references: Array, weights: Array | None, k: int
) -> tuple[Array, Array]:
    """`nearest` in a `ShardedMap`, where each device has a shard of the references."""
    if shards.devices == 1:
        return nearest(queries, references, k, weights=weights)
    queries, weights = lax.all_gather((queries, weights), AXIS, tiled=True)
    first, count = lax.axis_index(AXIS) * len(references), min(k, len(references))
    is_real = first + jnp.arange(len(references)) < shards.rows
    distance, rows = nearest(queries, references, count, weights=weights, mask=is_real)
    distance, rows = lax.all_to_all((distance, first + rows), AXIS, 0, 1, tiled=True)
    negated, best = top_k(-distance, k)
    return -negated, jnp.take_along_axis(rows, best, axis=1)


@functools.partial(jax.jit, static_argnames=("k", "chunk_size"))
def knn_estimate(
    queries: ArrayLike,
    references: ArrayLike,
    positions: ArrayLike,
    k: int = 4,
    *,
    chunk_size: int = 128,
) -> Array:
    """Positions [q, 2 or 3]: Σ sᵢ pᵢ / Σ sᵢ over the k nearest references, sᵢ = 1 / ‖z − zᵢ‖.

    Exact matches share all the weight. `positions` [n, 2 or 3] are rounded to float32, so
    subtract a large offset such as UTM's beforehand.

    >>> references, positions = jnp.array([[0, 1], [0, -1]]), jnp.array([[0, 0], [10, 0]])
    >>> knn_estimate(jnp.array([[1, 0]]), references, positions, k=2).tolist()
    [[5.0, 0.0]]
    """
    positions = jnp.asarray(positions, jnp.float32)
    chex.assert_equal_shape_prefix([jnp.asarray(references), positions], 1)
    distance, index = nearest(queries, references, k, chunk_size=chunk_size)
    return weighted_mean(positions[index], inverse_weights(distance))


def inverse_weights(distance: Array) -> Array:
    """Weights [..., k] proportional to 1 / distance, or on the zero distances if there are any."""
    least = distance.min(axis=-1, keepdims=True)
    return jnp.where(distance == least, 1.0, least / jnp.where(distance > 0, distance, 1))


def weighted_mean(points: Array, weights: Array) -> Array:
    """Points [..., k, d] averaged with weights [..., k]."""
    return (weights[..., None] * points).sum(axis=-2) / weights.sum(axis=-1, keepdims=True)


class _WeightedQueries(NamedTuple):
    values: Array
    weights: Array | None

    def weighted(self, values: Array) -> Array:
        """Values [q, d] or [q, m, d], times each query's weights."""
        if self.weights is None:
            return values
        return values * (
            self.weights if values.ndim == self.weights.ndim else self.weights[..., None, :]
        )


class _BlockSearch:
    """A shortlist from one matrix product, ranked by true differences.

    The product expands the square, which is quick but loses digits. So it only picks the blocks
    of references worth a look. Where its rounding could have hidden a neighbour in another block,
    that query is searched again by differences alone. The one or two queries of an exported sample
    are searched again together, as IREE 3.14 cannot compile a branch or a loop over them.
    """

    def __init__(self, references: Array, k: int, mask: Array | None) -> None:
        self.references, self.k, self.mask = references, k, mask
        count, width = references.shape
        # Larger blocks leave fewer to rank, but more rows to check in each that is picked.
        ideal = (4 * count / ((k + _SPARE_BLOCKS) * width)) ** 0.5
        power_of_two = 1 << (max(int(ideal), 1).bit_length() - 1)
        self.block = min(power_of_two, _LARGEST_BLOCK)
        self.centre = references.mean(axis=0)
        centred = references - self.centre
        half_square = (centred**2).sum(axis=1) / 2
        self.reach = jnp.sqrt(2 * half_square.max())
        half_square = self._masked(half_square, jnp.arange(count))
        rows = math.ceil(count / math.ceil(count / _TILE_ROWS) / self.block) * self.block
        spare = -count % rows
        self.tiles = (
            jnp.pad(centred, ((0, spare), (0, 0))).reshape(-1, rows, width),
            jnp.pad(half_square, (0, spare), constant_values=jnp.inf).reshape(-1, rows, 1),
        )

    def __call__(self, queries: _WeightedQueries) -> _Found:
        count, width = self.references.shape
        blocks = self.k + _SPARE_BLOCKS
        if (blocks + 1) * self.block > count:
            return lax.map(self._by_differences, queries)
        centred = queries.values - self.centre

        def best_in_blocks(tile: tuple[Array, Array]) -> Array:
            rows, half_square = tile
            if queries.weights is not None:
                half_square = jnp.matmul(rows**2, queries.weights.T, precision="highest") / 2
                half_square = jnp.where(jnp.isinf(tile[1]), jnp.inf, half_square)  # the padding
            score = jnp.matmul(rows, queries.weighted(centred).T, precision="highest") - half_square
            return score.reshape(len(score) // self.block, self.block, -1).max(axis=1)

        best = lax.map(best_in_blocks, self.tiles)
        score, block = top_k(lax.collapse(best, 0, 2).T, blocks + 1)
        rows = jnp.sort(block[:, :-1])[..., None] * self.block + jnp.arange(self.block)
        rows = lax.collapse(rows, 1, 3)
        differences = self.references.at[rows].get(mode="clip") - queries.values[:, None]
        square = queries.weighted(differences**2).sum(axis=-1)
        square, index = self._least(jnp.where(rows < count, square, jnp.inf), rows)

        length = jnp.sqrt(queries.weighted(centred**2).sum(axis=1))
        reach = self.reach * (1 if queries.weights is None else queries.weights.max(axis=1) ** 0.5)
        rounding = (4 + width**0.5) * jnp.finfo(jnp.float32).eps * (length + reach) ** 2
        is_inexact = length**2 - 2 * score[:, -1] - rounding <= square[:, -1]
        if is_inexact.shape[0] in _EXPORTED_QUERIES:
            again = functools.partial(lax.map, self._by_differences)
            return lax.cond(is_inexact.any(), again, lambda _: (square, index), queries)

        def exact(own: tuple[Array, _WeightedQueries, _Found]) -> _Found:
            is_inexact, query, found = own
            return lax.cond(is_inexact, self._by_differences, lambda _: found, query)

        return lax.map(exact, (is_inexact, queries, (square, index)))

    def _by_differences(self, query: _WeightedQueries) -> _Found:
        square = query.weighted((self.references - query.values) ** 2).sum(axis=1)
        return self._least(square, jnp.arange(len(self.references)))

    def _masked(self, values: Array, rows: Array) -> Array:
        return values if self.mask is None else jnp.where(self.mask[rows], values, jnp.inf)

    def _least(self, square: Array, rows: Array) -> _Found:
        negated, at = top_k(-self._masked(square, rows), self.k)
        return -negated, jnp.take_along_axis(rows, at, axis=-1)

"""Supervised contrastive losses, for any encoder and any CSI task.

Every loss takes embeddings [n, d] of any float type, computes in float32 or wider, returns a
scalar, and works under `jax.jit`, `jax.vmap` and `jax.grad`. The mean runs over the anchors that
have a positive; with none, the loss and its gradients are zero.
"""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

__all__ = ["class_supcon_loss", "soft_supcon_loss", "supcon_loss"]

_dot = functools.partial(jnp.matmul, precision="highest")


@functools.partial(jax.jit, static_argnames="normalize")
def supcon_loss(
    embeddings: ArrayLike,
    anchors: ArrayLike,
    positives: ArrayLike,
    negatives: ArrayLike,
    temperature: float = 1.5,
    *,
    positive_mask: ArrayLike | None = None,
    negative_mask: ArrayLike | None = None,
    normalize: bool = False,
) -> Array:
    """The loss of Deng et al. (arXiv 2204.12796), over per-anchor index arrays.

    An anchor's loss is the sum over its positives p of -log softmax(z_a . z / temperature)[p],
    the softmax running over its positives and negatives.

    >>> z = jnp.array([[1, 0], [1, 0], [0.5, 0.5], [0, 1], [-1, 0], [0, -2]])
    >>> loss = supcon_loss(z, jnp.array([0]), jnp.array([[1, 2]]), jnp.array([[3, 4, 5]]))
    >>> print(f"{loss:.4f}")
    2.5352

    Args:
      embeddings: [n, d].
      anchors: [a] row numbers. An unmasked row number outside `embeddings` gives NaN.
      positives: [a, P] row numbers.
      negatives: [a, N] row numbers.
      temperature: divides the dot products.
      positive_mask: [a, P], False where an entry is padding.
      negative_mask: [a, N], False where an entry is padding.
      normalize: scale embeddings to unit length first. The paper does not.
    """
    z = _prepare(embeddings, normalize)
    anchors, positives, negatives = map(jnp.asarray, (anchors, positives, negatives))
    chex.assert_rank([anchors, positives, negatives], [1, 2, 2])
    chex.assert_equal_shape_prefix([anchors, positives, negatives], 1)
    is_positive = _mask(positive_mask, positives.shape)
    is_negative = _mask(negative_mask, negatives.shape)
    live = is_positive.any(axis=1)

    def rows(index: Array, used: Array) -> Array:
        return jnp.take(z, jnp.where(used, index, 0), axis=0, mode="fill")

    contrast = jnp.concatenate([is_positive, is_negative], axis=1) & live[:, None]
    target = jnp.concatenate([is_positive, jnp.zeros_like(is_negative)], axis=1)
    others = rows(jnp.concatenate([positives, negatives], axis=1), contrast)
    losses = jax.vmap(_anchor_loss, (0, 0, 0, 0, None))(
        rows(anchors, live), others, target, contrast, temperature
    )
    return losses.sum() / jnp.maximum(live.sum(), 1)


@functools.partial(jax.jit, static_argnames="normalize")
def class_supcon_loss(
    embeddings: ArrayLike,
    labels: ArrayLike,
    temperature: float = 0.1,
    *,
    mask: ArrayLike | None = None,
    normalize: bool = True,
) -> Array:
    """The loss of Khosla et al. (arXiv 2004.11362, equation 2), for a batch with class labels.

    Every sample is an anchor. Its loss is the mean over the others of its class.

    >>> z = jnp.array([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    >>> print(f"{class_supcon_loss(z, jnp.array([7, 7, 3]), temperature=1.0):.4f}")
    0.3133

    Args:
      embeddings: [n, d].
      labels: [n] integers, such as the best beam or the room.
      temperature: divides the dot products.
      mask: [n], False where a sample is padding.
      normalize: scale embeddings to unit length first.
    """
    z, contrast = _batch(embeddings, mask, normalize)
    labels = jnp.asarray(labels)
    chex.assert_shape(labels, (len(z),))
    same = contrast & (labels[:, None] == labels)
    return _batch_loss(z, same / jnp.maximum(same.sum(1, keepdims=True), 1), contrast, temperature)


@functools.partial(jax.jit, static_argnames="normalize")
def soft_supcon_loss(
    embeddings: ArrayLike,
    labels: ArrayLike,
    width: float,
    temperature: float = 0.1,
    *,
    period: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    normalize: bool = True,
) -> Array:
    """A contrastive loss for a continuous label, such as position, time or angle.

    Every sample is an anchor, and every other is its positive with a weight proportional to
    exp(-label distance / width). The weights of one anchor sum to one.

    >>> z = jnp.array([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0], [0.0, 1.0]])
    >>> degrees = jnp.array([359.0, 1.0, 179.0, 181.0])
    >>> print(f"{soft_supcon_loss(z, degrees, width=5.0, temperature=1.0, period=360.0):.4f}")
    0.5514

    Args:
      embeddings: [n, d].
      labels: [n] or [n, k]; no gradient flows to them. Subtract a large offset (UTM, Unix time)
        beforehand, in float64: JAX rounds its inputs to float32.
      width: the label distance over which a weight falls by a factor of e.
      temperature: divides the dot products.
      period: a scalar or [k], for labels that wrap round; 0 for a column that does not.
      mask: [n], False where a sample is padding.
      normalize: scale embeddings to unit length first.
    """
    z, contrast = _batch(embeddings, mask, normalize)
    labels = _widen(jax.lax.stop_gradient(jnp.asarray(labels)))
    chex.assert_rank(labels, {1, 2})
    chex.assert_equal_shape_prefix([z, labels], 1)
    labels = labels.reshape(len(z), -1)
    gap = jnp.abs(labels[:, None] - labels)
    if period is not None:
        cycle = jnp.asarray(period)
        gap = jnp.where(cycle > 0, jnp.minimum(gap % cycle, -gap % cycle), gap)
    distance = jnp.where(contrast, jnp.linalg.norm(gap, axis=-1), 0)
    target = jnp.exp(_log_softmax(-distance / width, contrast)) * contrast
    return _batch_loss(z, target, contrast, temperature)


def _anchor_loss(
    anchor: Array, others: Array, target: Array, contrast: Array, temperature: float
) -> Array:
    """Cross-entropy of one anchor [d] picking `others` [m, d] with the weights `target` [m]."""
    chex.assert_rank([anchor, others, target, contrast], [1, 2, 1, 1])
    return -(target * _log_softmax(_dot(others, anchor) / temperature, contrast)).sum()


def _batch_loss(z: Array, target: Array, contrast: Array, temperature: float) -> Array:
    losses = jax.vmap(_anchor_loss, (0, None, 0, 0, None))(z, z, target, contrast, temperature)
    return losses.sum() / jnp.maximum((target > 0).any(axis=1).sum(), 1)


def _log_softmax(logits: Array, keep: Array) -> Array:
    """Over the kept entries of the last axis; zero elsewhere, and finite if none is kept."""
    lowest = jnp.finfo(logits.dtype).min / 2
    return jnp.where(keep, jax.nn.log_softmax(jnp.where(keep, logits, lowest)), 0)


def _batch(embeddings: ArrayLike, mask: ArrayLike | None, normalize: bool) -> tuple[Array, Array]:
    """The embeddings, and which pairs of them [n, n] are contrasted."""
    z = jnp.asarray(embeddings)
    chex.assert_rank(z, 2)
    live = _mask(mask, (len(z),))
    contrast = live[:, None] & live & ~jnp.eye(len(z), dtype=bool)
    return _prepare(jnp.where(live[:, None], z, 0), normalize), contrast


def _prepare(embeddings: ArrayLike, normalize: bool) -> Array:
    z = _widen(jnp.asarray(embeddings))
    chex.assert_rank(z, 2)
    if not normalize:
        return z
    square = (z * z).sum(axis=1, keepdims=True)
    return z * jax.lax.rsqrt(jnp.where(square > 0, square, 1))


def _widen(values: Array) -> Array:
    return values.astype(jnp.promote_types(values.dtype, jnp.float32))


def _mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    keep = jnp.ones(shape, bool) if mask is None else jnp.asarray(mask, bool)
    chex.assert_shape(keep, shape)
    return keep

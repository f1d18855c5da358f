"""A fitted model as a pytree, and the pure function from CSI to positions."""

import hashlib
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from csi_jax.errors import InputError
from csi_jax.features import unit_length
from csi_jax.methods.base import Method, Weights
from csi_jax.methods.layout import Layout
from csi_jax.methods.readout import Readout
from csi_jax.model.chart_quality import ChartQuality
from csi_jax.model.conformal import ConformalRadius, uncertainty_features
from csi_jax.model.index import Index, Samples
from csi_jax.model.ood import OodDetector, ProfileGaussian, ood_features
from csi_jax.model.regression import estimate_position
from csi_jax.model.search import search
from csi_jax.model.statistics import channel_statistics
from csi_jax.survey import geo
from csi_jax.survey.provenance import Reading
from csi_jax.survey.survey import Survey, positions_of

_A = TypeVar("_A", np.ndarray, Array)


class Correction(NamedTuple):
    """What `adapt` does to a changed receiver's CSI: float32 arrays [antennas], in this order."""

    source: Any  # the number of the antenna that now carries this one's signal
    mirrored: Any  # 1 where I and Q are swapped, which conjugates the CSI
    gain: Any  # a natural logarithm
    phase: Any  # radians
    delay: Any  # taps, by which the antenna is made later

    @classmethod
    def none(cls, antennas: int) -> "Correction":
        """One that changes nothing."""
        return cls(np.arange(antennas, dtype=np.float32), *np.zeros((4, antennas), np.float32))

    def apply(self, csi: _A, layout: Layout) -> _A:
        """H[source] exp(gain + j phase − j 2π delay n / N), [n, B, N], by NumPy or by JAX."""
        xp = np if isinstance(csi, np.ndarray) else jnp
        csi = csi[:, self.source.astype(np.int32)]
        turns = self.delay[:, None] * (layout.frequency / layout.subcarriers).astype(np.float32)
        factor = xp.exp(self.gain[:, None] + 1j * (self.phase[:, None] - 2 * np.pi * turns))
        return xp.where(self.mirrored[:, None] > 0, csi.conj(), csi) * factor.astype(np.complex64)


class PseudoLabelled(NamedTuple):
    """The first points of an index, whose samples were unlabelled."""

    points: int
    error: float  # the median error of label propagation, on held-out labels


class HeldOut(NamedTuple):
    """The training samples that were located without their own positions: arrays [m]."""

    rows: np.ndarray  # in the survey that was trained on
    error: np.ndarray
    radius: np.ndarray


class Model(struct.PyTreeNode, kw_only=True):
    """All that a model's folder stores. `jax.jit(locate)(model, csi)` works."""

    method: Method
    weights: Weights
    readout: Readout
    index: Index
    radius: ConformalRadius | None = None
    detector: OodDetector | None = None
    profiles: ProfileGaussian | None = None
    correction: Correction | None = None
    amplitudes_only: bool = struct.field(pytree_node=False, default=False)  # as its survey was

    # The rest stays on the host: the coordinates, and what reports and `adapt` need.
    origin: Any = None  # float64; the index's positions are measured from it
    crs: str | None = struct.field(pytree_node=False, default=None)
    split: str = struct.field(pytree_node=False, default="random")  # which calibrated the radius
    reading: Reading = struct.field(pytree_node=False, default=Reading())
    losses: Any = None  # the mean of each epoch
    validation_errors: Any = None  # [m, 2]: an epoch from 1, and the mean error after it
    cmd: Index | None = None  # the CMD baseline's references, unless they are too large
    skew: np.ndarray | None = None  # [antennas], as `alignment.skew` finds it in the survey
    projection: np.ndarray | None = None  # from several stations' embeddings to one for `embed`
    pseudo_labelled: PseudoLabelled | None = None
    chart: ChartQuality | None = None  # if its coordinates are a chart's, not metres
    held_out: HeldOut | None = None

    def for_devices(self) -> "Model":
        """Only what `locate` reads, so that models of one shape share a program."""
        names = "method weights readout index radius detector profiles correction amplitudes_only"
        return Model(**{name: getattr(self, name) for name in names.split()})

    @property
    def surveyed(self) -> np.ndarray:
        """The positions that were measured, without pseudo-labels."""
        first = self.pseudo_labelled.points if self.pseudo_labelled else 0
        return self.origin + self.index.positions[first:]

    @property
    def identity(self) -> str:
        """A hash that tells this model from another."""
        index, (source, *rest) = self.index, self.correction or [np.zeros(0)]
        parts = (index.embeddings, index.positions, *rest, source[source != np.arange(len(source))])
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def references(self) -> Index | None:
        """Surveyed points with their covariance factors, to align a changed receiver with."""
        return self.index

    def possible(self, survey: Survey) -> Survey:
        """The survey without labels that are impossible at this model's site. It warns of them."""
        from csi_jax.auditing import impossible  # which locating does not need

        return impossible.without_impossible(survey, self.truth(survey), self.surveyed)

    def truth(self, survey: Survey) -> np.ndarray:
        """A survey's positions in this model's coordinates."""
        if self.chart is not None and survey.position is not None:
            raise InputError(
                "this model is in chart coordinates, which positions do not compare with: train on"
                " the walks and three or more known positions for a model in metres"
            )
        position = positions_of(survey, len(self.origin))
        if survey.crs in (self.crs, None):
            return position
        if self.crs is None:
            raise InputError("these positions are in degrees, but the model's are in metres")
        assert survey.crs is not None
        return geo.convert(position, survey.crs, self.crs)


class Faults(NamedTuple):
    """What outlier masking found in each sample, [n, stations, antennas or band]."""

    noisy: Any
    missing: Any
    lost: Any
    jammed: Any


class Located(NamedTuple):
    """A row for each sample. Position and radius are NaN where it is unusable."""

    position: Any  # from the origin
    radius: Any
    familiar: Any
    ood_features: Any
    impairments: Any
    faults: Any  # `Faults`
    embedding: Any
    neighbours: Any  # [n, k, 2 or 3]: the positions of the nearest surveyed points
    distance: Any  # [n, k], to each of them

    def only(self, kept: tuple[str, ...]) -> "Located":
        """With None for the other fields."""
        return self._replace(**dict.fromkeys(set(self._fields) - set(kept)))


def locate(model: Model, csi: Array) -> Located:
    """From CSI [n, antennas, subcarriers] to positions, their radii and whether it is familiar."""
    samples, usable, faults = encode(model, csi)
    near = search(model.readout, model.index, samples)
    position = estimate_position(model.readout, samples.embeddings, near)

    features = ood_features(model.readout, model.index, model.profiles, samples, near)
    uncertainty = uncertainty_features(near.distance, near.positions, position)
    is_heard = usable & samples.statistics.live.any(axis=1)
    radius, familiar = judge(model, uncertainty, features, near.impairments, is_heard)
    return Located(
        position=jnp.where(usable[:, None], position, jnp.nan),
        radius=jnp.where(usable, radius, jnp.nan).astype(jnp.float32),
        familiar=familiar,
        ood_features=features,
        impairments=near.impairments,
        faults=faults,
        embedding=samples.embeddings[:, : model.readout.size],
        neighbours=near.positions,
        distance=near.distance,
    )


def judge(
    model: Model, uncertainty: Any, features: Any, impairments: Any, is_heard: Any = True
) -> tuple[Array, Array]:
    """The radii [n], NaN if the model has none, and which samples are familiar."""
    familiar, ood_share = jnp.broadcast_to(is_heard, features.shape[:1]), jnp.asarray(0.0)
    if model.detector is not None:
        score = model.detector.score(features, impairments)
        familiar &= score <= model.detector.threshold
        ood_share += model.detector.share(score)
    if model.radius is None:
        return jnp.full(familiar.shape, jnp.nan), familiar
    return model.radius.radii(uncertainty, impairments, jnp.where(familiar, ood_share, 1)), familiar


def encode(model: Model, csi: Array) -> tuple[Samples, Array, Faults]:
    """The embeddings and statistics of CSI, which samples [n] held anything, and their faults."""
    method, csi = model.method, jnp.where(jnp.isfinite(csi), csi, 0)
    csi = without_phase(csi) if model.amplitudes_only else csi
    csi = csi if model.correction is None else model.correction.apply(csi, method.layout)
    features, masked = method.preprocess(csi)
    z = method.embed(model.weights, features)
    usable = (csi != 0).any(axis=(1, 2)) & jnp.isfinite(z).all(axis=1)
    samples = Samples(jnp.where(usable[:, None], z, 0), channel_statistics(masked, method.layout))
    missing = ~masked.live & ~masked.noisy
    faults = Faults(noisy=masked.noisy, missing=missing, lost=masked.lost, jammed=masked.jammed)
    return samples, usable, faults


def embed(model: Model, projection: Any, csi: Array) -> Array:
    """Embeddings of the recipe's size, NaN where a sample is unusable.

    A `projection` P joins the stations that are heard, as z P / ‖z P‖.
    """
    (z, statistics), usable, _ = encode(model, csi)
    z = z[:, : model.readout.size]
    if projection is not None:
        heard = statistics.factors.any(axis=(2, 3))
        z *= heard.repeat(z.shape[1] // heard.shape[1], axis=1)
        z = unit_length(jnp.matmul(z, projection, precision="highest"))
    return jnp.where(usable[:, None], z, jnp.nan)


def without_phase(csi: _A) -> _A:
    """|H| for each sample that is complex; a real one stays as it is."""
    xp = np if isinstance(csi, np.ndarray) else jnp
    return xp.where((csi.imag != 0).any(axis=(1, 2), keepdims=True), abs(csi), csi)

"""A recipe's device programs, traced for a survey of any size and for devices that are not here."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx
from jax.sharding import Mesh, Sharding

from csi_jax.methods import METHODS
from csi_jax.methods.base import Labels, Method
from csi_jax.methods.readout import RssToaWeights
from csi_jax.model.conformal import ConformalRadius
from csi_jax.model.index import Samples, build_index
from csi_jax.model.model import Located, Model, locate
from csi_jax.model.ood import FEATURES, OodDetector
from csi_jax.recipes import Fast, Recipe
from csi_jax.runtime import devices
from csi_jax.runtime.batching import on_each_device
from csi_jax.runtime.feature_store import FeatureStore, FeatureTable, RowFormat
from csi_jax.survey import lazy
from csi_jax.survey.survey import Survey
from csi_jax.tracking import filtering, posterior, tracker
from csi_jax.tracking.measurement import SiteScales, measurement
from csi_jax.training import extraction, step

_FEW = 101  # samples of the stand-in survey; no other axis has this length
_EVERY_VIEW = ("compressed_beams", "pdp", "deflated_covariance", "referenced_cir", "amplitude")


class Size(NamedTuple):
    """Of a survey."""

    samples: int
    antennas: int
    subcarriers: int
    taps: int


def traced(recipe: Recipe, size: Size, chips: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    """Each program by name, ready to lower. Each host makes features on its own devices."""
    first = chips[0].process_index
    host = devices.mesh_of([device for device in chips if device.process_index == first])
    mesh = devices.mesh_of(sorted(chips, key=lambda device: device.process_index))
    method, csi = _method(recipe, size)
    reduced = jax.device_get(jax.jit(extraction.reduce, static_argnums=0)(False, method, csi))
    position = np.random.default_rng(0).uniform(-1, 1, (_FEW, 2)).astype(np.float32)
    data = method.prepare(FeatureStore.of(reduced.features, _FEW), Labels(position, 100.0))
    shared = _like(method, devices.everywhere(host))
    yield "features", _mapped(extraction.reduce, (False,), host, shared, csi)
    yield "step", _step(method, data, size.samples, mesh)

    model = _model(method, reduced.statistics, position)
    points, shards = math.ceil(size.samples / mesh.size) * mesh.size, (size.samples, mesh.size)
    index = _like(model.index, devices.by_rows(mesh), points)
    model = _like(model, devices.everywhere(mesh))
    model = model.replace(index=index.replace(shards=devices.Shards(*shards)))
    locating = _mapped(locate, (), mesh, model, csi)
    yield "locate", locating
    yield "tracking", _tracking(locating.out_info, devices.mesh_of(chips[:1]))


def _mapped(function: Any, static: tuple[Any, ...], mesh: Mesh, shared: Any, csi: Any) -> Any:
    """As `ShardedMap` runs it, on one chunk of CSI."""
    rows = devices.by_rows(mesh)
    are_sharded = tuple(leaf.sharding == rows for leaf in jax.tree.leaves(shared))
    chunk = _like(csi, rows, mesh.size * lazy.chunk_size(csi.shape))
    compiled = jax.jit(on_each_device, static_argnums=(0, 1, 2, 3))
    return compiled.trace(function, static, mesh, are_sharded, (shared,), chunk)


def _model(method: Method, statistics: Any, position: np.ndarray) -> Model:
    """With the costliest of the choices that model selection has."""
    if isinstance(method.recipe, Fast):
        method = method.with_layout(pca_share=0.5)
    space, ones = method.search_space(), np.ones(len(FEATURES))
    rss_toa = RssToaWeights(0.5, 0.5, gate=0.5) if space.rss_toa else None
    readout = method.readout().replace(regressors=space.regressors[-1], rss_toa=rss_toa)
    samples = Samples(np.ones((_FEW, readout.size), np.float32), statistics)
    return Model(
        method=method,
        weights=nnx.to_pure_dict(nnx.state(method.abstract_encoder())),
        readout=readout,
        index=build_index(readout, samples, position),
        radius=ConformalRadius(0.0, ones[:2], ones[:2]),
        detector=OodDetector(ones, ones, threshold=2.0, onset=1.0),
    )


def _method(recipe: Recipe, size: Size) -> tuple[Method, np.ndarray]:
    """With every view that it may choose, and some noise to stand in for its CSI."""
    shape = (_FEW, size.antennas, size.subcarriers, 2)
    csi = np.random.default_rng(0).standard_normal(shape, np.float32).view(np.complex64)[..., 0]
    smooth = csi[..., :1] + 0.1 * csi  # or it would all be masked as noise
    method = METHODS[recipe.name].for_survey(recipe, Survey(smooth, subcarrier_order="ascending"))
    if isinstance(recipe, Fast):
        taps = min(size.taps, size.subcarriers)
        method = method.with_layout(taps=taps, views=_EVERY_VIEW, positions=size.samples)
    return method, smooth


def _step(method: Method, data: Any, samples: int, mesh: Mesh) -> Any:
    plan, whole = step.Plan(method, samples, mesh), devices.everywhere(mesh)

    def placed(part: Any) -> Any:
        if not isinstance(part, FeatureStore):
            return _like(part, whole, samples)
        row_format = RowFormat.of(part.own)
        shape = (math.ceil(samples / mesh.size) * mesh.size, row_format.words)
        words = jax.ShapeDtypeStruct(shape, np.uint32, sharding=devices.by_rows(mesh))
        return FeatureTable(words, _like(part.rows, whole, samples), row_format, mesh)

    values = map(nnx.to_pure_dict, nnx.state(method.abstract_encoder(), nnx.Param, ...))
    state = jax.eval_shape(step.first_state, plan, *values, np.uint32(0))
    state, until = _like((state, 1), whole)
    compiled = jax.jit(step.train_steps, donate_argnums=0)
    return compiled.trace(state, jax.tree.map(placed, data), until)


def _tracking(located: Located, mesh: Mesh) -> Any:
    """The filter and the smoother over one run of samples."""
    speeds, site = jax.numpy.asarray(tracker.SPEEDS), SiteScales(1.0, 1.0, 1.0, has_neighbours=True)

    def follow(located: Located, dt: jax.Array) -> Any:
        measured = jax.vmap(lambda one: measurement(site, one))(located)
        state = filtering.initial_state(jax.tree.map(lambda part: part[0], measured), speeds)
        _, (before, after) = tracker.filter_steps(speeds, state, (measured, dt))
        return jax.vmap(posterior.estimate)(jax.vmap(posterior.smooth)(after, before), measured)

    dt = np.ones(located.position.shape[0], np.float32)
    return jax.jit(follow).trace(*_like((located, dt), devices.everywhere(mesh)))


def _like(tree: Any, sharding: Sharding, rows: int = _FEW) -> Any:
    """The shapes of some arrays, with so many `rows` where they have one for each sample."""

    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
        array = jax.typeof(leaf)
        shape = (rows, *array.shape[1:]) if array.shape[:1] == (_FEW,) else array.shape
        return jax.ShapeDtypeStruct(shape, array.dtype, sharding=sharding)

    return jax.tree.map(shape_of, tree)

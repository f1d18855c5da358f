"""The facts that `csi-jax inspect` prints."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from csi_jax import recipes
from csi_jax.auditing import heights
from csi_jax.auditing.audit import Audit, audited
from csi_jax.methods.fast.method import FastMethod
from csi_jax.methods.layout import probe
from csi_jax.methods.paper.method import PaperMethod
from csi_jax.runtime.text import counted
from csi_jax.survey import spots, stream, tracks
from csi_jax.survey.survey import Survey, order_of, value_kind
from csi_jax.training import capacity

_KINDS = {"complex": "complex", "amplitude": "amplitudes", "signed": "real, with negatives"}
Facts = Iterator[tuple[str, str]]


def checked(survey: Survey, dimensions: int | None) -> tuple[Survey, list[tuple[str, str]]]:
    """The survey as training would repair it, and what its audit found."""
    if survey.position is None:
        return survey, []
    found = audited(survey, dimensions)
    return found.survey, [("audit", line) for line in str(Audit(found)).splitlines()]


def facts(survey: Survey, position_key: str | None) -> Facts:
    """Names and values. It reads every sample once."""
    for name, count in zip(("samples", "antennas", "subcarriers"), survey.csi.shape, strict=True):
        yield name, str(count)
    yield "groups", "none" if survey.group is None else str(len(np.unique(survey.group)))
    yield "times", _times(order_of(survey))
    if survey.station is not None:
        names, sizes = np.unique(survey.station, return_counts=True)
        yield "stations", f"{len(names)}, with {', '.join(map(str, sizes))} antennas"
    yield "positions", position_key or survey.provenance.no_positions
    if survey.position is not None:
        yield from _position_facts(survey)

    live = np.zeros(survey.csi.shape[1], int)
    usable = with_gaps = 0
    for chunk in stream.chunks(survey, "reading"):
        heard = np.count_nonzero(chunk.csi, axis=2) > 0
        live += heard.sum(axis=0)
        usable += chunk.usable.sum()
        with_gaps += (chunk.usable & ~heard.all(axis=1)).sum()
    yield "dead antennas", ", ".join(map(str, np.flatnonzero(live == 0))) or "none"
    yield "unusable samples", f"{len(survey) - usable} (all zero or NaN)"
    yield "partly silent", f"{with_gaps} samples lack an antenna; they are kept"
    if usable:
        yield from _training_facts(survey)


def _times(order: tracks.Order) -> str:
    steps = order.seconds[np.isfinite(order.seconds)]
    if len(steps) == 0:
        return "none"
    return (
        f"{len(order.rows)} samples in {order.track[-1] + 1} track(s), over {steps.sum():.4g} s;"
        f" the median step is {np.median(steps):.3g} s"
    )


def _position_facts(survey: Survey) -> Facts:
    assert survey.position is not None
    position, crs = spots.without_jitter(survey.position, survey.csi), survey.crs
    known = position[np.isfinite(position[:, :2]).all(axis=1)]
    yield "unknown positions", str(len(position) - len(known))
    if len(known) == 0:
        return
    lows, highs = np.fmin.reduce(known), np.fmax.reduce(known)
    spans = (
        f"{axis} {low:.3f} to {high:.3f} ({high - low:.4g} m)"
        for axis, low, high in zip("xyz", lows, highs, strict=False)
    )
    yield "extent", ", ".join(spans) + (f", projected to {crs}" if crs else "")
    known = known[:, : heights.dimensions_of(survey)]
    places, counts = np.unique(known[np.isfinite(known).all(axis=1)], axis=0, return_counts=True)
    if len(places) > 1:
        gap = np.median(KDTree(places).query(places, k=[2])[0])
        yield "spacing", f"{gap:.3g} m, the median from a position to the nearest other"
    repeated = f"{(counts > 1).sum()} of {len(places)} distinct positions"
    yield (
        "repeated positions",
        repeated + (f", up to {counts.max()} times" if counts.max() > 1 else ""),
    )


def _training_facts(survey: Survey) -> Facts:
    count, antennas, subcarriers = survey.csi.shape
    known = survey[:]
    csi, layout = probe(survey)
    known.subcarrier_order = layout.subcarrier_order
    if subcarriers > 1:
        yield "subcarrier order", survey.subcarrier_order or f"looks {known.subcarrier_order}"
    method = FastMethod.for_survey(recipes.FAST, known)
    unused = method.layout.unused_bins
    yield "unused bins", counted("subcarrier", unused) if unused else "none"
    yield "values", _KINDS[value_kind(csi) or "complex"]
    needs = {"fast": capacity.needs(method, count, count).host}
    if antennas >= recipes.PAPER_ANTENNAS:
        paper = PaperMethod(recipes.PAPER, layout)
        needs["paper"] = capacity.needs(paper, count, count).host
    texts = (f"{size / 1e9:.1f} GB for {name}" for name, size in needs.items())
    yield "training memory", f"at least {', '.join(texts)}"

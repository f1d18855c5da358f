"""Finding stations, and antennas within a station, that have changed order.

An order is a `Correction.source`: for each of the survey's antennas, the one that now carries it.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from csi_jax.methods.layout import Layout
from csi_jax.model import alignment
from csi_jax.model.index import Index, Samples
from csi_jax.model.locator import Locator
from csi_jax.model.model import Correction, Model
from csi_jax.model.statistics import as_complex
from csi_jax.survey import splits

_NEAR, _SEARCHED = 4, 1500  # surveyed points round a labelled sample; and for an unlabelled one
_FLOOR = 0.1  # of an embedding's distance, of the RSS in nepers, and of the ToA in radians
_STANDARD_ERRORS = 2.5
_STARTS, _MOST_ROUNDS = 16, 20


def station_order(locator: Locator, csi: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The assignment of stations to the survey's with the least `_costs`, by the Hungarian method.

    Only stations with equally many antennas change places. The order stays, unless the assignment
    from each half of the samples clearly lowers the cost of the other half.
    """
    layout, plain = locator.layout, Correction.none(locator.layout.antennas)
    station = np.array(layout.stations or (0,) * layout.antennas)
    sizes, own = np.bincount(station), np.arange(len(layout.members))
    alike = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    if np.isfinite(position).any():
        csi, position = (part[np.isfinite(position[:, 0])] for part in (csi, position))
    if len(alike) == len(own) or len(csi) < 2:
        return plain.source

    def source(assigned: np.ndarray) -> np.ndarray:
        found = plain.source.copy()
        for at, other in enumerate(assigned):
            found[station == at] = np.flatnonzero(station == other)
        return found

    costs = np.full((len(csi), len(own), len(own)), np.inf)
    for shift in range(max(map(len, alike))):
        shifted = own.copy()
        for group in alike:
            shifted[group] = np.roll(group, shift)
        samples, _ = locator.encode(csi, plain._replace(source=source(shifted)))
        costs[:, own, shifted] = _costs(locator.model, samples, position)

    gains = np.zeros(len(csi))
    for train, test in splits.folds(np.arange(len(csi)), 2):
        _, assigned = linear_sum_assignment(costs[train].sum(axis=0))
        gains[test] = (costs[:, own, own] - costs[:, own, assigned])[test].sum(axis=1)
    if gains.mean() <= _STANDARD_ERRORS * gains.std(ddof=1) / len(gains) ** 0.5:
        return plain.source
    return source(linear_sum_assignment(costs.sum(axis=0))[1])


def antenna_order(
    layout: Layout, references: Index, factors: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """For each station, the permutation P with the largest Σₙ tr(Cₙ P Fₙ Fₙᴴ Pᵀ).

    Fₙ are the labelled samples' covariance `factors`, and Cₙ the survey's covariance at their
    positions. That is convex in P, so assigning by its gradient ascends. It has several starts.
    """
    source, is_labelled = np.arange(layout.antennas), np.isfinite(position[:, 0])
    if is_labelled.any():
        rows, weights = alignment.surveyed_near(references, position[is_labelled])
        expected = alignment.covariances(as_complex(references.factors[rows]), weights)
        for at, members in enumerate(layout.members):
            used = np.flatnonzero(members >= 0)
            own = as_complex(factors[is_labelled, at])[:, used]
            best = _best_permutation(expected[:, at][:, used[:, None], used], own)
            source[members[used]] = members[used[best]]
    return source.astype(np.float32)


def _costs(model: Model, samples: Samples, position: np.ndarray) -> np.ndarray:
    """[n, stations]: the log distance to the nearest embedding, near the position if it is known.

    With positions, the logs of the gaps in RSS and ToA are added, if the model uses them, each
    without its mean over the samples. A station that is not heard has the mean cost.
    """
    index, side, own = model.index, model.readout.rss_toa, samples.statistics
    stations, size = own.live.shape[1], model.readout.size
    z = samples.embeddings[:, :size].reshape(len(position), stations, -1) * stations**0.5
    if not np.isfinite(position).all():
        rows = splits.thinned(np.arange(len(index.positions)), _SEARCHED)
        points = index.embeddings[rows, :size].reshape(len(rows), stations, -1) * stations**0.5
        gaps = [np.stack([cdist(z[:, s], points[:, s]).min(axis=1) for s in range(stations)], 1)]
    else:
        rows = index.around(position, _NEAR)[1]
        points = index.embeddings[rows, :size].reshape(*rows.shape, stations, -1) * stations**0.5
        gaps = [np.linalg.norm(points - z[:, None], axis=3).min(axis=1)]
        if side is not None:
            usual = index.rss_toa[rows].mean(axis=1)
            rss = own.rss_toa[..., 0] - usual[..., 0]
            turn = (own.rss_toa[..., 1:] @ [1, 1j]) * (usual[..., 1:] @ [1, -1j])
            gaps += [rss - np.median(rss, axis=0)] if side.rss else []
            gaps += [np.angle(turn * turn.sum(axis=0).conj())] if side.toa else []
    costs, heard = np.log(np.hypot(gaps, _FLOOR)).sum(axis=0), own.live > 0
    return np.where(heard, costs, (costs * heard).sum(axis=0) / heard.sum(axis=0).clip(min=1))


def _best_permutation(expected: np.ndarray, own: np.ndarray) -> np.ndarray:
    """For covariances [n, B, B] and factors [n, B, rank]."""
    plain, rng = np.arange(own.shape[1]), np.random.default_rng(0)
    if len(plain) < 2:
        return plain
    found = []
    for order in (plain, plain[::-1], *(rng.permutation(plain) for _ in range(_STARTS))):
        for _ in range(_MOST_ROUNDS):
            gradient = np.tensordot(expected @ own[:, order], own.conj(), ((0, 2), (0, 2))).real
            before, order = order, linear_sum_assignment(gradient, maximize=True)[1]
            if (order == before).all():
                break
        found.append((gradient[plain, before].sum(), before))
    return max(found, key=lambda pair: pair[0])[1]

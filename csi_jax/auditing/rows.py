"""Single samples whose labels disagree with those of the channels most like theirs."""

from collections.abc import Iterator

import numpy as np
import scipy

from csi_jax.auditing.finding import Finding, named
from csi_jax.auditing.matching import Channels
from csi_jax.survey.survey import Survey

_REFERENCES, _FEWEST_POSITIONS, _MATCHES, _AROUND = 4096, 16, 5, 8
_GAP, _UNLIKE, _PLAINLY_UNLIKE = 4.0, 1.5, 4.0
# At the edge of a shadow, right labels pass those tests too: up to this share of the positions.
_NATURAL, _SIGNIFICANCE = 0.002, 0.03


def findings(survey: Survey, channels: Channels) -> Iterator[Finding]:
    """Samples whose channel is like those of another place, and unlike those round their label.

    The distance to the nearest channel must be within its 95th percentile. The labels of the five
    nearest channels must all be four times as far away as is the 90th percentile of that distance.
    The channels of the eight nearest labels must all be 1.5 times as unlike as is the 90th
    percentile, and as those five are; or 4 times, if such samples are rare.
    """
    everything, references = np.arange(len(channels.rows)), channels.some(_REFERENCES)
    references = references[np.unique(channels.spot[references], return_index=True)[1]]
    if len(references) < _FEWEST_POSITIONS:
        return
    found, tree = channels.nearest(everything, _MATCHES), scipy.spatial.KDTree
    count = min(_AROUND, len(references) // 4) + 1
    reach, around = tree(channels.position[references]).query(channels.position, k=count)
    distances = channels.distances(everything, references[around])
    distances[channels.spot[references[around]] == channels.spot[:, None]] = np.inf
    gap, unlike = found.gap.min(axis=1), distances.min(axis=1)
    is_matched = found.distance[:, 0] <= np.nanquantile(found.distance[:, 0], 0.95)
    is_far = is_matched & (gap > _GAP * np.maximum(np.nanquantile(gap, 0.9), reach[:, -1] / 2))
    usual = np.maximum(np.quantile(unlike, 0.9), found.distance[:, -1])

    def most_at_their_position(mask: np.ndarray) -> np.ndarray:
        spot = channels.spot
        return mask & (2 * np.bincount(spot, mask) >= np.bincount(spot))[spot]

    is_odd = most_at_their_position(is_far & (unlike > _UNLIKE * usual))
    hits, spots = (len(np.unique(channels.spot[some])) for some in (is_odd, everything))
    if scipy.special.bdtrc(hits - 1, spots, _NATURAL) > _SIGNIFICANCE:
        is_odd = is_far & (unlike > _PLAINLY_UNLIKE * usual)
    if len(rows := channels.rows[is_odd]):
        yield Finding(
            f"The channels of {len(rows)} samples are like those measured elsewhere, and unlike"
            f" those round their own positions: {named(survey, rows)}. Check those positions, or"
            " set them to NaN.",
            rows,
        )

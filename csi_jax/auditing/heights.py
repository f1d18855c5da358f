"""Heights and floors that a model in two dimensions would drop."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from csi_jax.auditing.finding import Finding
from csi_jax.survey import splits
from csi_jax.survey.survey import Survey

_FEWEST_POSITIONS, _MOST_POSITIONS = 8, 20_000
_STOREY, _LEAST_SHARE = 1.8, 0.05  # metres of heights with no position; of those on each side
_STACKED = 0.1  # of the positions have their nearest neighbour on another storey
_VOLUME = 0.15  # the height between neighbours, over the horizontal rms radius
_FLAT = 0.3  # the spread of y over that of z


def findings(survey: Survey, position: np.ndarray) -> Iterator[Finding]:
    """For the positions [n, 2 or 3] that the survey has. Heights on one surface are no loss."""
    spots = np.unique(position[np.isfinite(position).all(axis=1)], axis=0)
    if position.shape[1] < 3 or len(spots) < _FEWEST_POSITIONS:
        return
    spots = splits.thinned(spots, _MOST_POSITIONS)
    two = KDTree(spots[:, :2]).query(spots[:, :2], k=2)[1]
    other = np.where(two[:, 0] == np.arange(len(spots)), two[:, 1], two[:, 0])
    z, (x_spread, y_spread, z_spread) = spots[:, 2], spots.std(axis=0)
    core = np.sort(z)[int(_LEAST_SHARE * len(z)) : len(z) - int(_LEAST_SHARE * len(z))]
    at = np.diff(core).argmax()
    is_above, steps = z > core[at], abs(z - z[other])
    # The heights of GNSS wander by metres.
    is_volume = survey.crs is None and np.median(steps) > _VOLUME * np.hypot(x_spread, y_spread)
    if is_volume and y_spread < _FLAT * z_spread:
        yield Finding(
            "y seems to be the height, while z spans the floor and is dropped: name the floor's two"
            " columns with --position_key=x,z, or give --dimensions=3."
        )
    elif core[at + 1] - core[at] > _STOREY and (is_above != is_above[other]).mean() > _STACKED:
        yield Finding(
            f"The positions lie on storeys above each other, from z = {core[0]:.3g} to"
            f" {core[-1]:.3g} m, but z is dropped: give --dimensions=3."
        )
    elif is_volume:
        yield Finding(
            f"The positions fill a volume, from z = {core[0]:.3g} to {core[-1]:.3g} m, but z is"
            " dropped: give --dimensions=3."
        )

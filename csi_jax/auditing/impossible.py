"""Labels that cannot be right: lost fixes, placeholders and other units, far outside the site."""

import logging

import numpy as np
import scipy

from csi_jax.auditing import matching
from csi_jax.auditing.finding import Finding, named, with_positions
from csi_jax.auditing.matching import Channels
from csi_jax.survey.sites import FEWEST_POSITIONS, Site, site_of
from csi_jax.survey.survey import Survey

_log = logging.getLogger(__name__)
_VERY_FAR = 10.0  # times the site's radius
_MATCHES, _NEARBY = 3, 0.25  # the second is of a label's distance from the site
_SECOND_SITE = 8  # positions within one radius
_TYPICAL = 0.95  # the quantile of the distances to the nearest channel


def impossible_rows(position: np.ndarray, site: Site, channels: Channels | None) -> np.ndarray:
    """Those that are infinite; or outside the site, unless something speaks for them.

    A second site has labels close together, or channels whose nearest ones have labels near theirs.
    Up to ten radii away, a label is also believed if its channel is unlike all those of the site.
    """
    is_wrong = np.zeros(len(position), bool)
    is_wrong[site.far] = site.distance[site.far] > _VERY_FAR * site.radius
    if channels is not None and (is_far := np.isin(channels.rows, site.far)).any():
        rows, found = channels.rows[is_far], channels.nearest(np.flatnonzero(is_far), _MATCHES)
        nearby = (found.gap < _NEARBY * site.distance[rows, None]).sum(axis=1)
        is_wrong[rows] &= 2 * nearby <= np.isfinite(found.gap).sum(axis=1)
        if len(np.unique((inside := channels.take(~is_far)).spot)) >= FEWEST_POSITIONS:
            usual = np.nanquantile(inside.nearest(inside.some(1024), 1).distance, _TYPICAL)
            is_wrong[rows] |= ~is_far[found.samples[:, 0]] & (found.distance[:, 0] <= usual)
        before = (np.searchsorted(rows, site.far, side="right") - 1).clip(min=0)
        is_wrong[site.far] = is_wrong[rows[before]]  # for those whose channels were not read
    if len(site.far):
        tree = scipy.spatial.KDTree(np.unique(position[site.far], axis=0))
        reach = tree.query(position[site.far], k=[_SECOND_SITE])[0][:, 0]
        is_wrong[site.far] &= reach > site.radius
    return np.flatnonzero(is_wrong | np.isinf(site.distance) | np.isinf(position).any(axis=1))


def finding(survey: Survey, rows: np.ndarray) -> Finding:
    """For the `impossible_rows`."""
    return Finding(
        f"{len(rows)} of {len(survey)} samples have impossible positions, far outside the site, and"
        f" count as unlabelled: {named(survey, rows)}. Check them for lost fixes, placeholders or"
        " another unit.",
        rows,
        f"{len(rows)} impossible positions are left out",
    )


def unlabelled(survey: Survey, rows: np.ndarray) -> Survey:
    """A copy without the positions of these rows."""
    if survey.position is None or len(rows) == 0:
        return survey
    position = survey.position.copy()
    position[rows] = np.nan
    return with_positions(survey, position)


def without_impossible(survey: Survey, position: np.ndarray, surveyed: np.ndarray) -> Survey:
    """For new samples of a site whose `surveyed` positions are known. It warns of those it drops.

    `position` are its own, in the same coordinates. If most are outside the site, all stay.
    """
    site = site_of(position, surveyed)
    channels = matching.channels_of(survey, position, site.far) if len(site.far) else None
    rows = impossible_rows(position, site, channels)
    if len(rows) == 0 or 2 * len(site.far) > np.isfinite(position[:, 0]).sum() >= FEWEST_POSITIONS:
        return survey
    _log.warning("%s", finding(survey, rows).text)
    return unlabelled(survey, rows)

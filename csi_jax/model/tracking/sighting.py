"""What one sample says of where its device is, whatever the recipe. Pure functions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from csi_jax.model import radius
from csi_jax.model.inference import Located

_OWN_SHARE = 0.45  # of the weight is on the sample's own estimate, the rest on its neighbours
_OWN_WIDTH = 0.5  # the standard deviation round that estimate, in radius90
_POINT_WIDTH = 1.3  # that round a neighbour, in the survey's spacings
_SHARPNESS = 12.0  # the power of its distance that a neighbour's weight falls with
_GAP_BIAS, _GUESS_BIAS = 0.5, 1.2  # times the spacing, and the median error of guessed points
_FINEST = 1e-5  # survey radii


class Site(NamedTuple):
    """The lengths of a survey, in its own unit."""

    radius: Any  # the root mean square distance from its centre
    spacing: Any  # from a position to the next
    guess_error: Any  # of the points that were unlabelled; 0 if there are none


class Sighting(NamedTuple):
    """Places [k] where a device may be. The first is the sample's own estimate."""

    weight: Array  # sums to one
    place: Array  # [2 or 3, k]
    variance: Array
    radius: Array  # of the sample's own estimate; infinite if it has none
    bias: Array  # a radius for the survey's own gaps and errors, which no track removes
    familiar: Array
    embedding: Array
    novelty: Array  # how far that is from the nearest surveyed embedding


def of(located: Located, site: Site, has_neighbours: Array) -> Sighting:
    """One located sample as a sighting. The neighbours of a `direct` model say nothing more."""
    usable = jnp.isfinite(located.position[0])
    position = jnp.where(usable, located.position, 0)
    doubt = radius.doubt(located.distance[None], located.neighbours[None], position[None])[0]
    own_radius = jnp.where(jnp.isnan(located.radius), 2 * doubt[0] + site.spacing, located.radius)
    closest = located.distance.min()
    near = ((closest + 1e-12) / (located.distance + 1e-12)) ** _SHARPNESS
    own_share = jnp.where(has_neighbours, _OWN_SHARE, 1.0)
    width = jnp.append(_OWN_WIDTH * own_radius, jnp.full_like(near, _POINT_WIDTH * site.spacing))
    return Sighting(
        weight=jnp.append(own_share, (1 - own_share) * near / near.sum()),
        place=jnp.concatenate([position[None], located.neighbours]).T / site.radius,
        variance=(width / site.radius) ** 2 + _FINEST**2,
        radius=jnp.where(usable, own_radius / site.radius + _FINEST, jnp.inf),
        bias=jnp.hypot(_GAP_BIAS * site.spacing, _GUESS_BIAS * site.guess_error) / site.radius,
        familiar=located.familiar,
        embedding=located.embedding,
        novelty=jnp.where(has_neighbours, closest, _OWN_WIDTH * own_radius),
    )

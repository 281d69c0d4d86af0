"""Where each unconstrained parameter is expected to lie, before the density has been seen."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._model.constraints import Bounds, Constraint
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.arrays import namespace

# A larger parameter is a field. No sweep explores it, and the spread of its prior can be costly.
MAX_SWEPT_SIZE = 256
# The scale of a logistic distribution whose sd is one.
_UNIT_SCALE = 3**0.5 / np.pi


class Region(NamedTuple):
    """Independent logistic distributions, with NaN for an entry of which nothing is known.

    Between two bounds, the standard one is uniform.
    """

    centre: Array
    scale: Array

    @property
    def is_known(self) -> Array:
        """For each entry."""
        return namespace(self).isfinite(self.centre + self.scale) & (self.scale > 0)

    def otherwise(self, centre: Any, scale: Any) -> "Region":
        """The region with its gaps filled."""
        xp, known = namespace(self, centre, scale), self.is_known
        return Region(xp.where(known, self.centre, centre), xp.where(known, self.scale, scale))


def logistic_noise(uniforms: Array) -> Array:
    """Standard logistic quantiles."""
    return namespace(uniforms).log(uniforms / (1 - uniforms))


def _is_interval(constraint: Constraint) -> bool:
    return type(constraint) is Bounds and constraint.low is not None and constraint.high is not None


def region_of_bounds(space: Space) -> Region:
    """What the constraints alone say."""
    # A warm start can bring the space of a model that computes its constraints.
    constraints = space.constraints or [Constraint()] * len(space.layout.names)
    scales = [1.0 if _is_interval(constraint) else np.nan for constraint in constraints]
    scale: Any = np.repeat(scales, list(space.layout.sizes.values())).astype(space.layout.dtype)
    return Region(0 * scale, scale)


def region_of_prior(constraint: Constraint, typical: Array, sd: Array) -> Region:
    """The flat region of one leaf, whose prior has the spread `sd` around a `typical` value."""
    xp, centre = namespace(typical), constraint.unconstrain(typical)
    if type(constraint) is Constraint:
        scale = _UNIT_SCALE * sd
    elif type(constraint) is not Bounds:
        scale = xp.full_like(centre, np.nan)
    elif _is_interval(constraint):
        # By the map's slope at the centre, a uniform prior has an sd of 1.15.
        slope = 1 / (typical - constraint.low) + 1 / (constraint.high - typical)
        scale = xp.fmin(sd * slope / 1.15, 1)
    else:
        scale = xp.log1p(sd * xp.exp(-centre))
    return Region(centre.ravel(), scale.ravel().astype(centre.dtype))

"""The Gaussian that annealing or transport starts from, and the target in its standard noise."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.joint import LOG_ROOT_2PI, Joint
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.structured import Factor


class State(NamedTuple):
    """Draws `[row, any, size]` in sds."""

    position: Array
    log_ratio: Array  # Of the joint density to the Gaussian.
    pull: Array  # Its gradient.


class Frame(NamedTuple):
    """A Gaussian for each row of outer parameters."""

    outer: Array
    centre: Array
    factor: Factor

    def latent_at(self, position: Array) -> Array:
        """The latent vectors."""
        return self.centre[:, None] + self.factor.colour(position)

    def moved(self, shift: Array) -> "Frame":
        """With its centres moved by `shift` sds, which is one vector or one for each row."""
        shift = namespace(shift).broadcast_to(shift, self.centre.shape)
        return self._replace(centre=self.latent_at(shift[:, None])[:, 0])

    def state_at(self, joint: Joint, position: Array) -> State:
        """The joint density there."""
        xp = namespace(position)
        value, _, gradient = joint.gradients(self.outer, self.latent_at(position))
        log_volume = position.shape[-1] * LOG_ROOT_2PI - self.factor.log_determinant
        log_ratio = (
            value + 0.5 * (position**2).sum(axis=-1, dtype=value.dtype) + log_volume[:, None]
        )
        pull = finite_or(self.factor.whiten(gradient.astype(position.dtype)) + position, 0.0)
        return State(position, xp.where(xp.isnan(log_ratio), -np.inf, log_ratio), pull)

"""Between positions and flat points, for one fit or for a batch."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from iterlap_jax._model.space import Space
from iterlap_jax._numerics.compiling import bounded_jit
from iterlap_jax._numerics.loops import over_batch
from iterlap_jax._results.mixture import GaussianMixture, log_density


def position_log_prob(
    mixture: GaussianMixture, space: Space, leaves: list[Array], df: float | None = None
) -> Array:
    """The log density of one position under one mixture, with t tails if `df` is given."""
    point = space.unconstrain(leaves)
    value = log_density(mixture, point[None], df)[0] - space.constrain(point)[1]
    has_nan = jnp.stack([jnp.isnan(leaf).any() for leaf in leaves]).any()
    return jnp.where(jnp.isfinite(point).all() | has_nan, value, -jnp.inf)


@bounded_jit
def log_prob(mixture: GaussianMixture, space: Space, leaves: list[Array]) -> Array:
    """Of one position for each member."""
    return over_batch(position_log_prob, mixture.weights.ndim - 1)(mixture, space, leaves)


@bounded_jit
def constrain(space: Space, points: Array, *, num_batch_axes: int) -> Any:
    """The positions of each member's points."""

    def of_member(space: Space, points: Array) -> Any:
        rows = space.present(points.reshape(-1, points.shape[-1]))
        return jax.tree.map(lambda leaf: leaf.reshape(points.shape[:-1] + leaf.shape[1:]), rows)

    return over_batch(of_member, num_batch_axes)(space, points)


@bounded_jit
def unconstrain(space: Space, leaves: list[Array], *, num_batch_axes: int) -> Array:
    """The point of each member's position."""
    return over_batch(type(space).unconstrain, num_batch_axes)(space, leaves)

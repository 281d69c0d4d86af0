"""Rules that choose starts for the residual search among explored points."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._numerics.arrays import (
    argmax,
    namespace,
)
from iterlap_jax._numerics.loops import scan


def spread_out_maxima(
    scores: Array,
    points: Array,
    parents: Array,
    whiteners: Array,
    num_starts: int,
    radius: float,
) -> tuple[Array, Array]:
    """The paper's Algorithm 2: take the best point, drop those close to it, repeat.

    Close means within `radius` sds of the component that the best point was drawn from.
    Returns indices of points, and whether each one had a score above -inf.
    """

    def take_best(remaining: Array) -> tuple[Array, tuple[Array, Array]]:
        best = argmax(remaining)
        offsets = whiteners[parents[best]] @ (points - points[best][None]).T
        close = (offsets**2).sum(axis=0) <= radius**2
        found = best, remaining[best] > -np.inf
        return namespace(close).where(close, -np.inf, remaining), found

    return scan(take_best, scores, num_starts)


def cluster_centres(points: Array, num_clusters: int) -> Array:
    """k-means centres of a few whitened points."""

    def recentre(_: Array, centres: Array) -> Array:
        nearest = argmax(-jnp.sum((points[:, None] - centres[None]) ** 2, axis=-1))
        members = jax.nn.one_hot(nearest, num_clusters, dtype=points.dtype, axis=0)
        sizes = members.sum(axis=1, keepdims=True)
        return jnp.where(sizes > 0, members @ points / sizes, centres)

    return lax.fori_loop(0, 10, recentre, points[:num_clusters])

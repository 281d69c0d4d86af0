"""A start for a model whose data rule out the usual ones."""

import numpy as np
from jax import Array

from iterlap_jax._model.region import Region, logistic_noise
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.loops import while_loop
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad

NUM_TRIES, _MAX_TRIED_POINTS, _MAX_TRIED_ENTRIES = 8, 128, 2**20


def tried_points(starts: Array, region: Region, seed: Array, index: Array) -> Array:
    """The starts, and then points of the region, which widens with the `index` of the try."""
    xp, (_, dim) = namespace(starts), starts.shape
    size = len(starts) + max(2, min(_MAX_TRIED_POINTS, _MAX_TRIED_ENTRIES // dim))
    region = region.otherwise(starts[-1], xp.ones_like(starts[-1]))
    uniforms = noise.uniforms(noise.spawn(sobol.derive(seed, index), size), dim)
    widening = 1.6 ** index.astype(starts.dtype)
    offsets = widening * region.scale[None] * logistic_noise(uniforms.astype(starts.dtype))
    return xp.concatenate([starts, (region.centre[None] + offsets)[len(starts) :]])


def with_finite_start(
    values_and_grads: ValueAndGrad,
    starts: Array,
    region: Region,
    seed: Array,
) -> Array:
    """`starts`; if none has a finite density, the last gives way to a point of the region.

    Data can rule out most of a prior's support, as the least observation does for a Pareto law.
    """
    xp = namespace(starts)
    if xp is np and xp.isfinite(values_and_grads(starts[:1])[0]).all():
        return starts

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, _, last = state
        points = tried_points(starts, region, seed, index)
        values = finite_or(values_and_grads(points)[0], -np.inf)
        is_needed = (values[: len(starts)] == -np.inf).all() & (values.max() > -np.inf)
        return index + 1, values.max() == -np.inf, xp.where(is_needed, points[argmax(values)], last)

    initial = xp.int32(0), xp.bool_(True), starts[-1]
    last = while_loop(lambda state: state[1] & (state[0] < NUM_TRIES), attempt, initial)[2]
    return xp.concatenate([starts[:-1], last[None]])

"""A start for a model whose data rule out the usual ones."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._model.region import Region, logistic_noise
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.loops import while_loop
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad

NUM_TRIES, _MAX_TRIED_POINTS, _MAX_TRIED_ENTRIES = 8, 128, 2**20
# The last try shrinks the way to the point found by up to this factor.
_LEAST_SHARE = 1e-6


class _Search(NamedTuple):
    index: Array  # type: ignore[assignment]
    is_found: Array
    is_done: Array
    best: Array


def tried_points(starts: Array, region: Region, seed: Array, index: Array) -> Array:
    """The starts, and then points of the region, which widens with the `index` of the try."""
    xp, (_, dim) = namespace(starts), starts.shape
    size = len(starts) + max(2, min(_MAX_TRIED_POINTS, _MAX_TRIED_ENTRIES // dim))
    region = region.otherwise(starts[-1], xp.ones_like(starts[-1]))
    uniforms = noise.uniforms(noise.spawn(sobol.derive(seed, index), size), dim)
    widening = 1.6 ** index.astype(starts.dtype)
    offsets = widening * region.scale[None] * logistic_noise(uniforms.astype(starts.dtype))
    return xp.concatenate([starts, (region.centre[None] + offsets)[len(starts) :]])


def _shares_of_the_way(sizes: list[int], count: int) -> np.ndarray:
    """Give `[count, d]` shares of the way from a start to the point found, for a last try.

    A wall that cuts off the start is often near it, and the mass tiny beside the prior. From afar
    a search would stick to that wall. Each parameter also goes alone, as an intercept must.
    """
    turns = np.arange(count)
    movers = turns % (len(sizes) + 1) - 1
    owners = np.repeat(np.arange(len(sizes)), sizes)
    moves = (movers[:, None] == owners) | (movers[:, None] < 0)
    return moves * _LEAST_SHARE ** (turns[:, None] / count)


def with_finite_start(
    values_and_grads: ValueAndGrad,
    starts: Array,
    region: Region,
    sizes: list[int],
    seed: Array,
) -> Array:
    """`starts`; if none has a finite density, the last gives way to a point of the region.

    Data can rule out most of a prior's support, as the least observation does for a Pareto law.
    `sizes` are the numbers of entries of the parameters.
    """
    xp = namespace(starts)
    if xp is np and xp.isfinite(values_and_grads(starts[:1])[0]).all():
        return starts

    def attempt(state: _Search) -> _Search:
        points = tried_points(starts, region, seed, state.index)
        shares = _shares_of_the_way(sizes, len(points) - len(starts)).astype(starts.dtype)
        nearer = starts[:1] + shares * (state.best - starts[0])[None]
        points = xp.where(state.is_found, xp.concatenate([starts, nearer]), points)
        values = finite_or(values_and_grads(points)[0], -np.inf)
        has_start = (values[: len(starts)] > -np.inf).any()
        is_found = ~has_start & (values.max() > -np.inf)
        is_done = has_start | state.is_found | (~is_found & (state.index + 1 == NUM_TRIES))
        best = xp.where(is_found, points[argmax(values)], state.best)
        return _Search(state.index + 1, is_found, is_done, best)

    initial = _Search(xp.int32(0), xp.bool_(False), xp.bool_(False), starts[-1])
    best = while_loop(lambda state: ~state.is_done, attempt, initial).best
    return xp.concatenate([starts[:-1], best[None]])

"""Draws of integers from their log probabilities alone, on any support.

One method serves every distribution, zero-inflated, truncated or custom, and a file can hold it.
It walks outward from a mode in cells, takes a random pair of values in each, and keeps each value
with its share of the mass seen so far. The cells widen with the distance, so the steps grow only
as the log of the sd. If the mass then falls short of one, a finer walk looks for the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._numerics import noise
from iterlap_jax._numerics.sobol import derive

# The most steps of each walk: a coarse one, one within the sd of any Poisson part, and one over
# every value, which finds such as a code for "unknown".
_MAX_STEPS = np.array([2**10, 2**15, 2**16], np.int32)
# A cell is this share of its distance from the mode. That leaves the mass off by about 1e-4.
_CELLS_PER_DISTANCE = 16
_NEGLIGIBLE, _MISSING_MASS = 1e-8, 3e-3
_DOUBLINGS = 29
# Stands for -inf. It gives steps of 4 sds, and no probability underflows within 13 of its mode.
_UNDERFLOW_DEPTH = 3200
# Sums of two such values still fit in 32 bits.
_FARTHEST = 2**30 - 1


class _Walk(NamedTuple):
    step: Array
    distances: Array  # [side, ...]: from the start to the next cell.
    heights: Array  # [side, ...]: the log probability in the last cell.
    chosen: Array
    mass: Array
    rounding: Array  # How far that may be off.
    is_done: Array


def draw_integers(log_pmf: Callable[[Array], Array], low: Array, high: Array, seed: Array) -> Array:
    """Draw independent entries within these limits, which are floats and may be infinite."""
    least, greatest = (jnp.clip(x, -_FARTHEST, _FARTHEST).astype(np.int32) for x in (low, high))

    def within_limits(values: Array) -> Array:
        found = log_pmf(values)
        is_inside = (least <= values) & (values <= greatest) & ~jnp.isnan(found)
        return jnp.where(is_inside, found, -np.inf)

    def log_mass(values: Array) -> Array:
        return jnp.where(values == 0, -np.inf, within_limits(values))

    start = _climb(log_mass, jnp.clip(1, least, greatest))
    # Zero comes first, since an excess of zeros may lie far from the rest.
    zeros = jnp.zeros_like(start)
    at_zero = jnp.exp(within_limits(zeros))
    rooms = jnp.stack([start - least, greatest - start])

    def try_walk(best: _Walk, fineness: Array) -> tuple[_Walk, None]:
        def visit(walk: _Walk) -> _Walk:
            own_seed = derive(derive(seed, fineness), walk.step)
            return _visit(walk, log_mass, start, rooms, fineness, own_seed)

        def goes_on(walk: _Walk) -> Array:
            return ~walk.is_done.all() & (walk.step < jnp.asarray(_MAX_STEPS)[fineness])

        distances = jnp.stack([zeros, zeros + 1])
        heights = jnp.zeros(distances.shape, at_zero.dtype)
        first = _Walk(
            jnp.int32(0), distances, heights, zeros, at_zero, 0 * at_zero, _is_whole(best)
        )
        walk = lax.while_loop(goes_on, visit, first)
        is_better = ~_is_whole(best) & (abs(walk.mass - 1) <= abs(best.mass - 1))
        kept = (jnp.where(is_better, new, old) for new, old in zip(walk[3:], best[3:], strict=True))
        return _Walk(*best[:3], *kept), None

    # The draws of a fit that failed are NaN, and leave nothing to look for.
    mass = jnp.isnan(log_pmf(start)).astype(at_zero.dtype)
    nothing = _Walk(jnp.int32(0), rooms, jnp.zeros(rooms.shape), zeros, mass, 0 * mass, mass > 0)
    return lax.scan(try_walk, nothing, jnp.arange(len(_MAX_STEPS), dtype=np.int32))[0].chosen


def _is_whole(walk: _Walk) -> Array:
    return abs(walk.mass - 1) < _MISSING_MASS + walk.rounding


def _visit(
    walk: _Walk,
    log_mass: Callable[[Array], Array],
    start: Array,
    rooms: Array,
    fineness: Array,
    seed: Array,
) -> _Walk:
    """Take the next cell on each side of `start`. `rooms` are its distances to the two ends."""
    dtype = walk.mass.dtype
    directions = np.array([-1, 1], np.int32).reshape(2, *[1] * start.ndim)
    widths = _widths(walk, abs(start + directions * walk.distances).astype(dtype), fineness)
    widths = jnp.clip(rooms + 1 - walk.distances, 0, widths)
    uniforms = noise.uniforms(seed, 6 * start.size).reshape(3, 2, *start.shape)
    # A mirrored pair cancels the slope within a cell.
    offset = jnp.minimum((uniforms[0] * widths).astype(np.int32), widths - 1)
    pairs = start + directions * (walk.distances + jnp.stack([offset, widths - 1 - offset]))
    values = pairs.reshape(4, *start.shape)
    heights = lax.map(log_mass, values)
    weights = (0.5 * widths * jnp.exp(heights.reshape(pairs.shape))).reshape(values.shape)
    weights = jnp.where(walk.is_done, 0, weights)

    chosen, mass = walk.chosen, walk.mass
    for value, weight, level in zip(
        values, weights, uniforms[1:].reshape(values.shape), strict=True
    ):
        mass = mass + weight
        chosen = jnp.where(level * mass < weight, value, chosen)
    # The log probability of a count n is a difference of terms near n·log n.
    sizes = abs(values).astype(dtype) + 2
    rounding = walk.rounding + 2 * jnp.finfo(dtype).eps * (weights * sizes * jnp.log(sizes)).sum(0)

    distances = walk.distances + widths
    moved = _Walk(walk.step + 1, distances, heights[:2], chosen, mass, rounding, walk.is_done)
    has_faded = ~(weights.sum(axis=0) > _NEGLIGIBLE * mass)
    has_ended = has_faded & (_is_whole(moved) | (mass > 1))
    return moved._replace(is_done=walk.is_done | has_ended | (distances > rooms).all(axis=0))


def _widths(walk: _Walk, counts: Array, fineness: Array) -> Array:
    """Give the width of each side's next cell, which begins at a value of size `counts`."""
    coarse = walk.distances // _CELLS_PER_DISTANCE
    # A Poisson part near here has the sd √n. Where all is unlikely, none lies within many of those.
    depth = jnp.where(jnp.isfinite(walk.heights), -walk.heights, _UNDERFLOW_DEPTH)
    fine = 0.2 * jnp.sqrt(counts * jnp.maximum(depth / 8, 1))
    fine = jnp.minimum(fine, coarse).astype(np.int32)
    return jnp.maximum(lax.select_n(fineness, coarse, fine, 0 * coarse), 1)


def _climb(log_mass: Callable[[Array], Array], start: Array) -> Array:
    """Go to a mode by ever shorter steps. Only the speed of the draws depends on it."""

    def step(state: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], None]:
        centre = state[0]
        for values in centre - length, centre + length:
            height = log_mass(values)
            # Rounding can make a far value seem likely, but not more than certain.
            is_higher = (height > state[1]) & (height <= 0)
            state = jnp.where(is_higher, values, state[0]), jnp.where(is_higher, height, state[1])
        return state, None

    lengths = jnp.asarray(2 ** np.arange(_DOUBLINGS, -1, -1), np.int32)
    return lax.scan(step, (start, log_mass(start)), lengths)[0][0]

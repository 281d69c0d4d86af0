"""Draws of integers from their log probabilities alone, on any support.

One method serves every distribution, zero-inflated, truncated or custom, and a file can hold it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._numerics import noise
from iterlap_jax._numerics.sobol import derive

_DOUBLINGS = 29
_NEGLIGIBLE, _MISSING_MASS = 1e-8, 1e-4
# How far to look for mass that is missing beyond a gap, and how far to follow a heavy tail.
_PATIENCE, _MAX_STEPS = 2**16, 2**22


class _Walk(NamedTuple):
    step: Array
    chosen: Array
    mass: Array
    is_done: Array


def draw_integers(log_pmf: Callable[[Array], Array], low: Array, high: Array, seed: Array) -> Array:
    """Independent entries within these limits, which are floats and may be infinite.

    It walks outward from a mode, and keeps each value with its share of the mass seen so far.
    Zero comes first, since an excess of zeros may lie far from the rest.
    """

    def within_limits(values: Array) -> Array:
        found = log_pmf(values)
        return jnp.where((low <= values) & (values <= high) & ~jnp.isnan(found), found, -np.inf)

    def log_mass(values: Array) -> Array:
        return jnp.where(values == 0, -np.inf, within_limits(values))

    start = _climb(log_mass, jnp.clip(1, low, high).astype(np.int32))

    def visit(walk: _Walk) -> _Walk:
        chosen, mass, found = walk.chosen, walk.mass, jnp.zeros_like(low)
        for side, values in enumerate([start - walk.step, start + walk.step + 1]):
            weight = jnp.exp(log_mass(values))
            mass, found = mass + weight, found + weight
            level = noise.uniforms(derive(seed, 2 * walk.step + side), low.size).reshape(low.shape)
            chosen = jnp.where(~walk.is_done & (level * mass < weight), values, chosen)
        # The log probability of a count n is a difference of terms near n·log n.
        reach = (abs(start) + walk.step + 2).astype(mass.dtype)
        slack = _MISSING_MASS + 8 * jnp.finfo(mass.dtype).eps * reach * jnp.log(reach)
        is_whole = (mass > 1 - slack) | (walk.step > _PATIENCE)
        is_beyond = (start - walk.step <= low) & (start + walk.step >= high)
        is_done = (is_whole & ~(found > _NEGLIGIBLE * mass)) | is_beyond | (walk.step > _MAX_STEPS)
        return _Walk(walk.step + 1, chosen, mass, walk.is_done | is_done)

    zeros = jnp.zeros_like(start)
    # The draws of a fit that failed are NaN, and leave nothing to look for.
    first = _Walk(jnp.int32(0), zeros, jnp.exp(within_limits(zeros)), jnp.isnan(log_pmf(start)))
    return lax.while_loop(lambda walk: ~walk.is_done.all(), visit, first).chosen


def _climb(log_mass: Callable[[Array], Array], start: Array) -> Array:
    """To the mode of a unimodal distribution, by ever shorter steps. Only speed depends on it."""

    def step(state: Any, length: Array) -> Any:
        centre = state[0]
        for values in centre - length, centre + length:
            height = log_mass(values)
            # Rounding can make a far value seem likely, but not more than certain.
            is_higher = (height > state[1]) & (height <= 0)
            state = jnp.where(is_higher, values, state[0]), jnp.where(is_higher, height, state[1])
        return state, None

    lengths = jnp.asarray(2 ** np.arange(_DOUBLINGS, -1, -1), np.int32)
    return lax.scan(step, (start, log_mass(start)), lengths)[0][0]

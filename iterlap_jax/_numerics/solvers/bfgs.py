"""BFGS with one evaluation per iteration.

The line search is folded into the main loop, so the objective is compiled once and vmapped
searches never wait for each other's backtracking. In one fit this compiled in 2.0 s against
2.8 s for optimistix, 4.2 s for optax and 3.0 s or more for jaxopt.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from iterlap_jax._numerics.linalg import finite_or
from iterlap_jax._numerics.loops import select

ValueAndGrad = Callable[[Array], tuple[Array, Array]]

_SUFFICIENT_DECREASE = 1e-4
_EXPANSION = 4.0


class Minimum(NamedTuple):
    """Where a search ended. `value` is infinite if no finite value was seen."""

    position: Array
    value: Array
    start_value: Array
    num_evaluations: Array


class _State(NamedTuple):
    best: Minimum
    gradient: Array
    inverse_hessian: Array
    has_curvature: Array
    radius: Array
    done: Array


def minimise_bfgs(
    objective: ValueAndGrad,
    start: Array,
    max_steps: ArrayLike,
    tolerance: ArrayLike,
    radius: ArrayLike = 1.0,
) -> Minimum:
    """Minimise until the next step would gain less than `tolerance`.

    `radius` bounds the first step. A step to a non-finite value is shortened. With
    `max_steps` 0 the objective is not evaluated.
    """
    dtype = start.dtype
    identity = jnp.eye(start.size, dtype=dtype)

    def advance(state: _State) -> _State:
        best = state.best
        first = best.num_evaluations == 0
        direction = -state.inverse_hessian @ state.gradient
        full_length = _norm(direction)
        fraction = jnp.minimum(1, state.radius / full_length)
        step, length = fraction * direction, fraction * full_length
        value, gradient = objective(best.position + step)
        start_value = jnp.where(first, value, best.start_value)
        gradient = finite_or(gradient, 0.0)

        slope, new_slope = step @ state.gradient, step @ gradient
        rise = value - best.value
        # Once gains are lost in rounding, only the slope still shows progress.
        rounding = 4 * jnp.finfo(dtype).eps * jnp.abs(best.value)
        flatter = (rise <= rounding) & (jnp.abs(new_slope) < -0.5 * slope)
        accepted = jnp.isfinite(value) & (first | (rise < _SUFFICIENT_DECREASE * slope) | flatter)

        updated, convex = _update_curvature(state, step, gradient - state.gradient, identity)
        parabola_minimum = finite_or(0.5 * slope / (slope - rise), 0.0)
        next_radius = jnp.where(
            accepted,
            jnp.maximum(state.radius, _EXPANSION * length),
            length * jnp.clip(parabola_minimum, 0.1, 0.5),
        )
        exhausted = ~first & ~(-slope > tolerance)
        position, value, gradient = select(
            accepted,
            (best.position + step, value, gradient),
            (best.position, best.value, state.gradient),
        )
        moved = accepted & ~first
        return _State(
            Minimum(position, value, start_value, best.num_evaluations + 1),
            gradient,
            jnp.where(moved, updated, state.inverse_hessian),
            state.has_curvature | (moved & convex),
            next_radius,
            exhausted | ~jnp.isfinite(value),
        )

    unknown = jnp.asarray(jnp.inf, dtype)
    initial = _State(
        Minimum(start, unknown, unknown, jnp.int32(0)),
        jnp.zeros_like(start),
        identity,
        jnp.bool_(False),
        jnp.asarray(radius, dtype),
        jnp.bool_(False),
    )
    return lax.while_loop(
        lambda state: ~state.done & (state.best.num_evaluations < max_steps), advance, initial
    ).best


def _norm(vector: Array) -> Array:
    # Gradients far from a mode can overflow when squared.
    largest = jnp.abs(vector).max() + jnp.finfo(vector.dtype).tiny
    return largest * jnp.sqrt(jnp.sum((vector / largest) ** 2))


def _update_curvature(
    state: _State, step: Array, change: Array, identity: Array
) -> tuple[Array, Array]:
    """The BFGS update where the step met positive curvature; otherwise a longer stride."""
    curvature = step @ change
    change = change / curvature
    first_guess = 1 / (curvature * (change @ change))
    inverse = jnp.where(state.has_curvature, state.inverse_hessian, first_guess * identity)
    mapped = inverse @ change
    half = 0.5 * (change @ mapped + 1 / curvature) * step - mapped
    updated = inverse + jnp.outer(half, step) + jnp.outer(step, half)
    convex = (curvature > 0) & (first_guess > 0) & jnp.isfinite(first_guess)
    return jnp.where(convex, updated, _EXPANSION * state.inverse_hessian), convex

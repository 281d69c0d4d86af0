"""BFGS with one evaluation per iteration, for several searches side by side.

The line search is folded into the main loop, so the objective is compiled once and searches
never wait for each other's backtracking. In one fit this compiled in 2.0 s against 2.8 s for
optimistix, 4.2 s for optax and 3.0 s or more for jaxopt.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.linalg import times
from iterlap_jax._numerics.loops import select, while_loop

ValueAndGrad = Callable[[Array], tuple[Array, Array]]

_SUFFICIENT_DECREASE = 1e-4
_EXPANSION = 4.0


class Minimum(NamedTuple):
    """Where searches ended. `value` is infinite if no finite value was seen."""

    position: Array
    value: Array
    start_value: Array
    num_evaluations: Array
    gradient: Array  # In the coordinates of the search.


class Searches(NamedTuple):
    """Those that are under way."""

    best: Minimum
    inverse_hessian: Array
    has_curvature: Array
    radius: Array
    active: Array


def minimise_bfgs(
    objective: ValueAndGrad, starts: Array, max_steps: Array, tolerances: Array, radii: Array
) -> Minimum:
    """Minimise from each of `starts[n, d]` until a step would gain less than its tolerance.

    `objective` takes all n points at once. `radii` bound the first steps. A step to a non-finite
    value is shortened. If all `max_steps` are 0 the objective is not evaluated.
    """
    advance = stepper(objective, max_steps, tolerances)
    initial = begin(starts, max_steps > 0, radii)
    return while_loop(lambda state: state.active.any(), advance, initial).best


def stepper(
    objective: ValueAndGrad, max_steps: ArrayLike, tolerances: ArrayLike
) -> Callable[[Searches], Searches]:
    """One iteration of all searches."""

    def advance(state: Searches) -> Searches:
        xp, dtype = namespace(state.radius), state.radius.dtype
        best = state.best
        first = best.num_evaluations == 0
        direction = -times(state.inverse_hessian, best.gradient)
        full_length = _norm(direction)
        fraction = xp.minimum(1, state.radius / full_length)
        step, length = fraction[:, None] * direction, fraction * full_length
        value, gradient = objective(best.position + step)
        start_value = xp.where(first & state.active, value, best.start_value)
        gradient = finite_or(gradient, 0.0)

        slope, new_slope = _dot(step, best.gradient), _dot(step, gradient)
        rise = value - best.value
        # Once gains are lost in rounding, only the slope still shows progress.
        rounding = 4 * np.finfo(dtype).eps * abs(best.value)
        flatter = (rise <= rounding) & (abs(new_slope) < -0.5 * slope)
        better = first | (rise < _SUFFICIENT_DECREASE * slope) | flatter
        accepted = state.active & xp.isfinite(value) & better

        updated, convex = _update_curvature(state, step, gradient - best.gradient)
        parabola_minimum = finite_or(0.5 * slope / (slope - rise), 0.0)
        next_radius = xp.where(
            accepted,
            xp.maximum(state.radius, _EXPANSION * length),
            length * xp.clip(parabola_minimum, 0.1, 0.5),
        )
        gains = first | (-slope > tolerances)
        position, value, gradient = select(
            accepted,
            (best.position + step, value, gradient),
            (best.position, best.value, best.gradient),
        )
        moved, spent = accepted & ~first, best.num_evaluations + state.active.astype(np.int32)
        return Searches(
            Minimum(position, value, start_value, spent, gradient),
            select(moved, updated, state.inverse_hessian),
            state.has_curvature | (moved & convex),
            next_radius,
            state.active & gains & xp.isfinite(value) & (spent < max_steps),
        )

    return advance


def begin(starts: Array, is_wanted: Array, radii: Array) -> Searches:
    """The searches before any evaluation."""
    xp, dtype, (size, dim) = namespace(starts), starts.dtype, starts.shape
    unknown = xp.full(size, np.inf, dtype)
    return Searches(
        Minimum(starts, unknown, unknown, xp.zeros(size, np.int32), xp.zeros_like(starts)),
        xp.broadcast_to(xp.eye(dim, dtype=dtype), (size, dim, dim)),
        xp.zeros(size, bool),
        radii.astype(dtype),
        is_wanted,
    )


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=-1)


def _norm(vectors: Array) -> Array:
    # Gradients far from a mode can overflow when squared.
    largest = abs(vectors).max(axis=-1) + np.finfo(vectors.dtype).tiny
    scaled = vectors / largest[:, None]
    return largest * namespace(vectors).sqrt(_dot(scaled, scaled))


def _update_curvature(state: Searches, step: Array, change: Array) -> tuple[Array, Array]:
    """The BFGS update where the step met positive curvature; otherwise a longer stride."""
    xp = namespace(step)
    curvature = _dot(step, change)
    change = change / curvature[:, None]
    first_guess = 1 / (curvature * _dot(change, change))
    scaled_identity = first_guess[:, None, None] * xp.eye(step.shape[1], dtype=step.dtype)[None]
    inverse = select(state.has_curvature, state.inverse_hessian, scaled_identity)
    mapped = times(inverse, change)
    half = 0.5 * (_dot(change, mapped) + 1 / curvature)[:, None] * step - mapped
    updated = inverse + half[:, :, None] * step[:, None] + step[:, :, None] * half[:, None]
    convex = (curvature > 0) & (first_guess > 0) & xp.isfinite(first_guess)
    return select(convex, updated, _EXPANSION * state.inverse_hessian), convex

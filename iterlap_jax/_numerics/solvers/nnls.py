"""Non-negative least squares from the normal equations, by accelerated projected gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._numerics.linalg import diagonal


class _State(NamedTuple):
    solution: Array
    lookahead: Array
    streak: Array
    kkt_residual: Array
    num_steps: Array


def projected_gradient(
    gram: Array, moment: Array, start: Array, max_steps: int, tolerance: float
) -> Array:
    """Minimise `x @ gram @ x / 2 - moment @ x` over x >= 0.

    Uses Nesterov momentum, restarted when it points uphill, and stops once the KKT residual
    is under `tolerance` times the largest moment.
    """
    lipschitz = jnp.abs(gram).sum(axis=1).max() + jnp.finfo(gram.dtype).tiny
    threshold = tolerance * jnp.abs(moment).max()

    def advance(state: _State) -> _State:
        gradient = gram @ state.lookahead - moment
        solution = jnp.maximum(state.lookahead - gradient / lipschitz, 0)
        projected = state.lookahead - solution
        travel = solution - state.solution
        streak = jnp.where(projected @ travel > 0, 0, state.streak + 1)
        lookahead = solution + streak / (streak + 3) * travel
        residual = lipschitz * jnp.abs(projected).max()
        return _State(solution, lookahead, streak, residual, state.num_steps + 1)

    zero = jnp.zeros((), gram.dtype)
    return lax.while_loop(
        lambda state: (state.kkt_residual > threshold) & (state.num_steps < max_steps),
        advance,
        _State(start, start, zero, zero + jnp.inf, jnp.int32(0)),
    ).solution


def unit_diagonal_scales(gram: Array) -> Array:
    """Column scales that give `gram` a unit diagonal; 0 for an empty column."""
    squares = diagonal(gram)
    return jnp.where(squares > 0, lax.rsqrt(squares), 0)

"""Non-negative least squares from the normal equations, by accelerated projected gradient."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._numerics.arrays import namespace, rsqrt
from iterlap_jax._numerics.linalg import diagonal
from iterlap_jax._numerics.loops import while_loop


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
    xp = namespace(gram)
    lipschitz = xp.abs(gram).sum(axis=1).max() + np.finfo(gram.dtype).tiny
    threshold = tolerance * xp.abs(moment).max()

    def advance(state: _State) -> _State:
        gradient = gram @ state.lookahead - moment
        solution = xp.maximum(state.lookahead - gradient / lipschitz, 0)
        projected = state.lookahead - solution
        travel = solution - state.solution
        streak = xp.where(projected @ travel > 0, 0, state.streak + 1)
        lookahead = solution + streak / (streak + 3) * travel
        residual = lipschitz * xp.abs(projected).max()
        return _State(solution, lookahead, streak, residual, state.num_steps + 1)

    zero = xp.zeros((), gram.dtype)
    return while_loop(
        lambda state: (state.kkt_residual > threshold) & (state.num_steps < max_steps),
        advance,
        _State(start, start, zero, zero + np.inf, xp.int32(0)),
    ).solution


def unit_diagonal_scales(gram: Array) -> Array:
    """Column scales that give `gram` a unit diagonal; 0 for an empty column."""
    squares = diagonal(gram)
    return namespace(gram).where(squares > 0, rsqrt(squares), 0)

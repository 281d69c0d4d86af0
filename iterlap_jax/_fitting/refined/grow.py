"""Add components where the diagnostic draws show missing mass."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import Draws
from iterlap_jax._fitting.residual import search_residual
from iterlap_jax._fitting.starts import spread_out_maxima
from iterlap_jax._model.target import Target
from iterlap_jax._numerics.arrays import (
    count_true,
    finite_or,
    namespace,
    rsqrt,
    sigmoid,
    softplus,
)
from iterlap_jax._numerics.components import (
    Components,
    Gaussians,
    gaussian_from_root,
    is_proper,
    log_normalise,
    log_sum,
)
from iterlap_jax._numerics.linalg import eigh
from iterlap_jax._numerics.loops import (
    fold_blocks,
    put_block,
    select,
)
from iterlap_jax._numerics.solvers.backends import solve_nnls

# How many components are searched for together.
BLOCK = 4
_SEARCH_STEPS = 3
# A new component's precision, relative to its parent's, lies between these.
_MIN_SHARPNESS, _MAX_SHARPNESS = 1.0, 10.0
# Least first weight, relative to an even share. Refinement then has the last word.
_MIN_SHARE = 0.3


class _Growth(NamedTuple):
    components: Components
    log_q_over_g: Array
    num_evaluations: Array


def _residual(pairs: Array) -> tuple[Array, Array, Array]:
    # Like -log(p - q), it is -log p where q is negligible and rises as q nears p. But it stays
    # smooth where they cross, so a few steps and a Hessian are enough.
    xp, gaps = namespace(pairs), pairs[:, 1] - pairs[:, 0]
    slopes = 3 * sigmoid(gaps)
    signs = xp.asarray([[[1, -1], [-1, 1]]], pairs.dtype)
    return (
        3 * softplus(gaps) - pairs[:, 0],
        xp.stack([-slopes - 1, slopes], axis=1),
        (slopes * sigmoid(-gaps))[:, None, None] * signs,
    )


def grow(
    target: Target,
    components: Components,
    draws: Draws,
    log_evidence: Array,
    size: Array,
    *,
    optimizer: str,
    weight_solver: str,
) -> tuple[Components, Array]:
    """Grow a normalised mixture to `size` components. Also returns the evaluations spent."""
    xp = namespace(size)
    dim = draws.points.shape[1]
    p_over_g = xp.exp(log_normalise(draws.log_p_over_g) + log_sum(draws.log_q_over_g))

    def add_block(_: Array, growth: _Growth) -> _Growth:
        rows, count = growth.components
        wanted = count + xp.arange(BLOCK, dtype=np.int32) < size
        q_over_g = xp.exp(growth.log_q_over_g)
        chosen, _ = spread_out_maxima(
            p_over_g - q_over_g, draws.points, draws.parents, rows.whitener, BLOCK, dim**0.5
        )
        parents = jax.tree.map(lambda leaf: leaf[draws.parents[chosen]], rows)
        found = search_residual(
            target,
            growth.components,
            log_evidence,
            _residual,
            draws.points[chosen],
            parents.scale,
            xp.where(wanted, _SEARCH_STEPS, 0),
            optimizer=optimizer,
            tolerance=1e-2,
        )
        new = _new_components(parents, found.position, found.hessian)
        log_densities = -0.5 * new.squared_distances(draws.points) - new.log_volume[:, None]
        new_over_g = xp.where(wanted[:, None], xp.exp(log_densities - draws.log_g[None]), 0)
        columns = xp.concatenate([q_over_g[None], new_over_g])
        weights = _weigh(columns, p_over_g, wanted, size, weight_solver)

        rows = rows._replace(log_weight=rows.log_weight + xp.log(weights[0]))
        rows = put_block(rows, new._replace(log_weight=xp.log(weights[1:])), count)
        grown = _Growth(
            Components(rows, count + count_true(wanted)),
            xp.log(weights @ columns),
            growth.num_evaluations + found.num_evaluations.sum(dtype=np.int32),
        )
        return select(wanted[0], grown, growth)

    initial = _Growth(components, draws.log_q_over_g, xp.int32(0))
    growth = fold_blocks(add_block, initial, size - components.count, BLOCK)
    return growth.components, growth.num_evaluations


def _new_components(parents: Gaussians, means: Array, hessians: Array) -> Gaussians:
    values, vectors = eigh(finite_or(hessians, 0.0))
    widths = rsqrt(values.clip(_MIN_SHARPNESS, _MAX_SHARPNESS))
    new = gaussian_from_root(parents.log_weight, means, parents.scale @ vectors * widths[:, None])
    return select(is_proper(new), new, parents)


def _weigh(columns: Array, p_over_g: Array, wanted: Array, size: Array, solver: str) -> Array:
    """Normalised weights of the old mixture, as one column, and of each new component."""
    xp = namespace(columns)
    # Damping the rows keeps one extreme draw from deciding the weights alone.
    damping = rsqrt(1 + p_over_g + columns.sum(axis=0))
    damped = finite_or(columns * damping[None], 0.0)
    start = xp.eye(len(columns), dtype=columns.dtype)[0]
    moment = damped @ finite_or(p_over_g * damping, 0.0)
    weights = solve_nnls(solver, damped @ damped.T, moment, start, max_steps=50, tolerance=1e-3)
    least = xp.where(wanted, _MIN_SHARE / size.astype(columns.dtype), 0)
    weights = xp.maximum(finite_or(weights, 0.0), xp.concatenate([0.1 * start[:1], least]))
    return weights / weights.sum()

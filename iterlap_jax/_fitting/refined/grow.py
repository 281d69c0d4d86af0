"""Add components where the diagnostic draws show missing mass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from iterlap_jax._diagnosis.comparison import Draws
from iterlap_jax._fitting.methods import RefinedIterLap
from iterlap_jax._fitting.residual import search_residual
from iterlap_jax._fitting.starts import spread_out_maxima
from iterlap_jax._model.target import Target
from iterlap_jax._numerics.components import (
    Components,
    Gaussians,
    gaussian_from_root,
    is_proper,
    log_normalise,
    log_sum,
)
from iterlap_jax._numerics.linalg import eigh, finite_or
from iterlap_jax._numerics.loops import count_true, fold_blocks, put_block, select
from iterlap_jax._numerics.solvers.backends import solve_nnls

# How many components are searched for together.
BROOD = 4
_SEARCH_STEPS = 3
# A new component's precision, relative to its parent's, lies between these.
_MIN_SHARPNESS, _MAX_SHARPNESS = 1.0, 10.0
# Least weight at birth, relative to an even share. Refinement then has the last word.
_MIN_SHARE = 0.3


class _Growth(NamedTuple):
    components: Components
    log_q_over_g: Array
    num_evaluations: Array


def _residual(log_p: Array, log_q: Array) -> Array:
    # Like -log(p - q), it is -log p where q is negligible and rises as q nears p. But it stays
    # smooth where they cross, so a few steps and a Hessian are enough.
    return 3 * jax.nn.softplus(log_q - log_p) - log_p


def grow(
    target: Target,
    components: Components,
    draws: Draws,
    log_evidence: Array,
    size: Array,
    method: RefinedIterLap,
) -> tuple[Components, Array]:
    """Grow a normalised mixture to `size` components. Also returns the evaluations spent."""
    dim = draws.points.shape[1]
    p_over_g = jnp.exp(log_normalise(draws.log_p_over_g) + log_sum(draws.log_q_over_g))

    def add_brood(_: Array, growth: _Growth) -> _Growth:
        rows, count = growth.components
        wanted = count + jnp.arange(BROOD, dtype=jnp.int32) < size
        q_over_g = jnp.exp(growth.log_q_over_g)
        chosen, _ = spread_out_maxima(
            p_over_g - q_over_g, draws.points, draws.parents, rows.whitener, BROOD, dim**0.5
        )
        parents = jax.tree.map(lambda leaf: leaf[draws.parents[chosen]], rows)
        found = search_residual(
            target,
            growth.components,
            log_evidence,
            _residual,
            draws.points[chosen],
            parents.scale,
            jnp.where(wanted, _SEARCH_STEPS, 0),
            optimizer=method.optimizer,
            tolerance=1e-2,
        )
        brood = jax.vmap(_newborn)(parents, found.position, found.hessian)
        log_densities = -0.5 * brood.squared_distances(draws.points) - brood.log_volume[:, None]
        brood_over_g = jnp.where(wanted[:, None], jnp.exp(log_densities - draws.log_g[None]), 0)
        columns = jnp.concatenate([q_over_g[None], brood_over_g])
        weights = _weigh(columns, p_over_g, wanted, size, method.weight_solver)

        rows = rows._replace(log_weight=rows.log_weight + jnp.log(weights[0]))
        rows = put_block(rows, brood._replace(log_weight=jnp.log(weights[1:])), count)
        grown = _Growth(
            Components(rows, count + count_true(wanted)),
            jnp.log(weights @ columns),
            growth.num_evaluations + found.num_evaluations.sum(dtype=jnp.int32),
        )
        return select(wanted[0], grown, growth)

    initial = _Growth(components, draws.log_q_over_g, jnp.int32(0))
    growth = fold_blocks(add_brood, initial, size - components.count, BROOD)
    return growth.components, growth.num_evaluations


def _newborn(parent: Gaussians, mean: Array, hessian: Array) -> Gaussians:
    values, vectors = eigh(finite_or(hessian, 0.0))
    widths = jax.lax.rsqrt(jnp.clip(values, _MIN_SHARPNESS, _MAX_SHARPNESS))
    child = gaussian_from_root(parent.log_weight, mean, parent.scale @ vectors * widths[None])
    return select(is_proper(child), child, parent)


def _weigh(columns: Array, p_over_g: Array, wanted: Array, size: Array, solver: str) -> Array:
    """Normalised weights of the old mixture, as one column, and of each new component."""
    # Damping the rows keeps one extreme draw from deciding the weights alone.
    damping = jax.lax.rsqrt(1 + p_over_g + columns.sum(axis=0))
    damped = finite_or(columns * damping[None], 0.0)
    start = jnp.zeros(len(columns), columns.dtype).at[0].set(1)
    moment = damped @ finite_or(p_over_g * damping, 0.0)
    weights = solve_nnls(solver, damped @ damped.T, moment, start, max_steps=50, tolerance=1e-3)
    least = jnp.where(wanted, _MIN_SHARE / size.astype(columns.dtype), 0)
    weights = jnp.maximum(finite_or(weights, 0.0), jnp.concatenate([0.1 * start[:1], least]))
    return weights / weights.sum()

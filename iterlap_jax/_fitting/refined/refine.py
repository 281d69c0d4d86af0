"""Move every mean, covariance and weight towards the target.

Each step is a natural-gradient step on a blend of the Hellinger distance and reverse KL, estimated
from a few antithetic draws per component. Its noise vanishes as the fit becomes exact.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.components import (
    LOG_ZERO,
    Components,
    Gaussians,
    block_size,
    gaussian_from_root,
    is_proper,
    log_density_and_score,
    log_normalise,
    log_sum,
)
from iterlap_jax._numerics.linalg import eigh, finite_or
from iterlap_jax._numerics.loops import fold_blocks, on_cpu, put_block, select, take_block

# Overlapping components share the work of a step, so the first ones can exceed a full step.
_FIRST_RATE, _LAST_RATE = 1.4, 0.1
# Draws are weighted by (p/q) to this power.
_TEMPER = 0.5
# This share of the weight is spread evenly, as reverse KL would spread it. Hellinger's distance
# alone hardly minds a tail that is too long, which ruins the sd of a quantity such as exp(x).
_EVEN_SHARE = 0.4
_MIN_VARIANCE_FACTOR, _MAX_VARIANCE_FACTOR = 0.2, 2.0
# A component this light does no harm, and can still come back within a few steps.
_MIN_LOG_WEIGHT = -16.0


def refine(
    target: Target,
    components: Components,
    peak: Array,
    seed: Array,
    num_steps: Array,
    num_draws: int,
    interrupted: Callable[[Array], Array],
) -> Components:
    """Take `num_steps` steps of falling size, with `num_draws` per component and step."""
    dtype = peak.dtype

    def step(state: tuple[Array, Gaussians]) -> tuple[Array, Gaussians]:
        index, rows = state
        done = index.astype(dtype) / jnp.maximum(num_steps - 1, 1).astype(dtype)
        rate = _FIRST_RATE + (_LAST_RATE - _FIRST_RATE) * done
        current = Components(rows, components.count)
        rows = _step(target, current, peak, sobol.derive(seed, index), rate, num_draws)
        return jnp.where(interrupted(index), num_steps, index + 1), rows

    _, rows = lax.while_loop(lambda s: s[0] < num_steps, step, (jnp.int32(0), components.rows))
    return Components(rows, components.count)


def _step(
    target: Target, components: Components, peak: Array, seed: Array, rate: Array, num_draws: int
) -> Gaussians:
    lanes = 1 if on_cpu() or target.width < block_size() * num_draws else block_size()

    def move_one(gaussian: Gaussians, index: Array) -> Gaussians:
        dim = gaussian.mean.size
        noise = sobol.antithetic_normals(sobol.derive(seed, index), num_draws, dim, peak.dtype)
        points = gaussian.mean[None] + noise @ gaussian.scale.T
        log_p, grad_p = target.values_and_grads(points)
        log_q, grad_q = log_density_and_score(components, points)
        pulls = (grad_p - grad_q) @ gaussian.scale
        return _move(gaussian, noise, log_p - peak - log_q, pulls, rate)

    def move_block(offset: Array, moved: Gaussians) -> Gaussians:
        indices = offset + jnp.arange(lanes, dtype=jnp.int32)
        block = take_block(components.rows, offset, lanes)
        block = select(indices < components.count, jax.vmap(move_one)(block, indices), block)
        return put_block(moved, block, offset)

    rows = fold_blocks(move_block, components.rows, components.count, lanes)
    in_use = jnp.arange(components.capacity, dtype=jnp.int32) < components.count
    floored = jnp.maximum(log_normalise(rows.log_weight), _MIN_LOG_WEIGHT)
    return rows._replace(log_weight=log_normalise(jnp.where(in_use, floored, -jnp.inf)))


def _move(
    gaussian: Gaussians, noise: Array, log_ratios: Array, pulls: Array, rate: Array
) -> Gaussians:
    """One component's step. `pulls` are gradients of `log_ratios` with respect to `noise`."""
    valid = jnp.isfinite(log_ratios)
    tempered = jnp.where(valid, _TEMPER * log_ratios, LOG_ZERO)
    log_total = log_sum(tempered)
    shares = jnp.exp(tempered - log_total)[:, None]
    # Gradients cannot see the edge of a support. A component that crosses one uses the
    # noisier estimate from values alone, which Stein's identity makes equal elsewhere.
    from_values = (shares - 1 / len(noise)) * noise / _TEMPER
    shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(noise)
    pulls = jnp.where(valid.all(), finite_or(shares * pulls, 0.0), from_values)

    stretch = pulls.T @ noise
    values, vectors = eigh(finite_or(0.5 * rate * (stretch + stretch.T), 0.0))
    factors = jnp.where(values > 0, 1 + values, 1 / (1 - values))
    clipped = jnp.clip(factors, _MIN_VARIANCE_FACTOR, _MAX_VARIANCE_FACTOR)
    shift = vectors @ (clipped * (rate * pulls.sum(axis=0) @ vectors))
    shift /= jnp.maximum(1, jnp.sqrt(shift @ shift))

    log_weight = gaussian.log_weight + rate / _TEMPER * log_total
    mean = gaussian.mean + gaussian.scale @ shift
    moved = gaussian_from_root(log_weight, mean, gaussian.scale @ vectors * jnp.sqrt(clipped)[None])
    return select(is_proper(moved), moved, gaussian._replace(log_weight=log_weight))

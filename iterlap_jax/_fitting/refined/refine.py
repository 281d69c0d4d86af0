"""Move every mean, covariance and weight towards the target.

Each step is a natural-gradient step on a blend of the Hellinger distance and reverse KL, estimated
from a few antithetic draws per component. Its noise vanishes as the fit becomes exact.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import (
    finite_or,
    namespace,
)
from iterlap_jax._numerics.components import (
    LOG_ZERO,
    Components,
    Gaussians,
    gaussian_from_root,
    is_proper,
    log_density_and_score,
    log_normalise,
    log_sum,
)
from iterlap_jax._numerics.hardware import widths_for
from iterlap_jax._numerics.linalg import eigh, times
from iterlap_jax._numerics.loops import (
    block_for,
    fold_blocks,
    put_block,
    select,
    take_block,
    while_loop,
)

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


def default_num_draws(dim: int) -> int:
    """For each component in a step."""
    return max(32, 4 * dim)


def refine(
    target: Target,
    components: Components,
    peak: Array,
    seed: Array,
    num_steps: Array,
    num_draws: int,
    interrupted: Callable[[Array], Array],
) -> tuple[Components, Array]:
    """Take `num_steps` steps of falling size, with `num_draws` per component and step.

    Also returns the evaluations spent, which `interrupted` is told after each step.
    """
    xp = namespace(peak)
    dtype = peak.dtype

    def step(state: tuple[Array, Gaussians, Array]) -> tuple[Array, Gaussians, Array]:
        index, rows, spent = state
        rate = rate_at(index, num_steps, dtype)
        current = Components(rows, components.count)
        rows = _step(target, current, peak, sobol.derive(seed, index), rate, num_draws)
        spent = spent + components.count * num_draws
        return xp.where(interrupted(spent), num_steps, index + 1), rows, spent

    initial = xp.int32(0), components.rows, xp.int32(0)
    _, rows, spent = while_loop(lambda state: state[0] < num_steps, step, initial)
    return Components(rows, components.count), spent


def rate_at(index: Array, num_steps: Array, dtype: np.dtype) -> Array:
    """The size of one of the steps."""
    done = index.astype(dtype) / namespace(index).maximum(num_steps - 1, 1).astype(dtype)
    return _FIRST_RATE + (_LAST_RATE - _FIRST_RATE) * done


def _step(
    target: Target, components: Components, peak: Array, seed: Array, rate: Array, num_draws: int
) -> Gaussians:
    xp, dim = namespace(peak), components.rows.mean.shape[1]
    widths = widths_for(xp)
    fits_in_memory = widths.moves * num_draws * widths.components * dim <= widths.entries
    lanes = block_for(components.count, widths.moves if fits_in_memory else 1)

    def move_block(offset: Array, moved: Gaussians) -> Gaussians:
        indices = offset + xp.arange(lanes, dtype=np.int32)
        block = take_block(components.rows, offset, lanes)
        noise = sobol.antithetic_normals(
            sobol.derive(seed[None], indices), num_draws, dim, peak.dtype
        )
        points = (block.mean[:, None] + noise @ block.scale.mT).reshape(-1, dim)
        log_p, grad_p = target.values_and_grads(points)
        log_q, grad_q = log_density_and_score(components, points)
        pulls = (grad_p - grad_q).reshape(noise.shape) @ block.scale
        stepped = move(block, noise, (log_p - peak - log_q).reshape(lanes, -1), pulls, rate)
        return put_block(moved, select(indices < components.count, stepped, block), offset)

    rows = fold_blocks(move_block, components.rows, components.count, lanes)
    in_use = xp.arange(components.capacity, dtype=np.int32) < components.count
    log_weights = floored(rows.log_weight, components.rows.log_weight)
    return rows._replace(log_weight=log_normalise(xp.where(in_use, log_weights, -np.inf)))


def floored(log_weights: Array, before: Array) -> Array:
    """Those after a step. A far mode that was born lighter stays so, or it would inflate an sd."""
    xp = namespace(before)
    return xp.maximum(log_normalise(log_weights), xp.minimum(before, _MIN_LOG_WEIGHT))


def move(block: Gaussians, noise: Array, log_ratios: Array, pulls: Array, rate: Array) -> Gaussians:
    """The step of each component. `pulls` are gradients of `log_ratios` with respect to `noise`."""
    xp, even_share = namespace(noise), 1 / noise.shape[-2]
    valid = xp.isfinite(log_ratios)
    tempered = xp.where(valid, _TEMPER * log_ratios, LOG_ZERO)
    log_totals = log_sum(tempered)
    shares = xp.exp(tempered - log_totals[..., None])[..., None]
    # Gradients cannot see the edge of a support. A component that crosses one uses the
    # noisier estimate from values alone, which Stein's identity makes equal elsewhere.
    pulls = finite_or(((1 - _EVEN_SHARE) * shares + _EVEN_SHARE * even_share) * pulls, 0.0)
    if xp is not np or not valid.all():
        pulls = select(valid.all(axis=-1), pulls, (shares - even_share) * noise / _TEMPER)

    stretch = pulls.mT @ noise
    values, vectors = eigh(finite_or(0.5 * rate * (stretch + stretch.mT), 0.0))
    factors = xp.where(values > 0, 1 + values, 1 / (1 - values))
    clipped = xp.clip(factors, _MIN_VARIANCE_FACTOR, _MAX_VARIANCE_FACTOR)
    shifts = times(vectors, clipped * times(vectors.mT, rate * pulls.sum(axis=-2)))
    shifts = shifts / xp.maximum(1, xp.sqrt((shifts**2).sum(axis=-1, keepdims=True)))

    log_weights = block.log_weight + rate / _TEMPER * log_totals
    means = block.mean + times(block.scale, shifts)
    roots = block.scale @ vectors * xp.sqrt(clipped)[..., None, :]
    moved = gaussian_from_root(log_weights, means, roots)
    return select(is_proper(moved), moved, block._replace(log_weight=log_weights))

"""What sets the paper's methods apart: residual, starts, duplicates and stopping."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._fitting.outcome import History
from iterlap_jax._fitting.paper.explored import Explored
from iterlap_jax._fitting.paper.options import Modifications
from iterlap_jax._fitting.residual import Candidates, Residual
from iterlap_jax._fitting.starts import cluster_centres, spread_out_maxima
from iterlap_jax._numerics.arrays import (
    argmax,
    count_true,
    finite_or,
    largest,
)
from iterlap_jax._numerics.components import Components, Gaussians
from iterlap_jax._numerics.linalg import eigh
from iterlap_jax._numerics.loops import (
    select,
    take_row,
)

_NUM_RATIO_POINTS = 10
# Algorithm 2 looks at this many of the best points, which bounds its cost.
_SHORTLIST = 2048
# Keeps exp finite in float32 if a search finds a far higher mode.
_MAX_LOG_DENSITY = 60.0
# Factors on the determinant of a Hessian where q̃ = q, and on the Hessian itself where q̃ = 0.
_COVERED_DETERMINANT, _UNCOVERED_FACTOR = 0.3, 1.1


def _log_absolute_difference(log_a: Array, log_b: Array) -> Array:
    """log |a - b|, without leaving the log domain."""
    gap = jnp.maximum(jnp.abs(log_a - log_b), jnp.finfo(log_a.dtype).eps)
    return jnp.maximum(log_a, log_b) + jnp.log(-jnp.expm1(-gap))


def residual_of(method: Modifications) -> Residual:
    """g_a or g_b, as a function of log q and log q̃ relative to the peak."""
    floor, pull = method.residual_floor, method.density_pull

    def positive(log_target: Array, log_mixture: Array) -> Array:
        gap = jnp.exp(jnp.minimum(log_target, _MAX_LOG_DENSITY)) - jnp.exp(log_mixture)
        return -jnp.log(jnp.maximum(gap, floor)) - jnp.minimum(gap - floor, 0)

    def absolute(log_target: Array, log_mixture: Array) -> Array:
        log_gap = _log_absolute_difference(log_target, log_mixture)
        log_gap = jnp.logaddexp(log_gap, jnp.log(method.residual_offset))
        pulled = (log_gap + pull * log_target) / (1 + pull)
        return -jnp.where(log_target >= log_mixture, log_gap, pulled)

    def of_pair(pair: Array) -> Array:
        return (positive if method.residual == "positive" else absolute)(pair[0], pair[1])

    return jax.vmap(lambda pair: (*jax.value_and_grad(of_pair)(pair), jax.hessian(of_pair)(pair)))


def choose_starts(
    explored: Explored, fitted: Array, components: Components, method: Modifications
) -> tuple[Array, Array]:
    """Starts for the residual search, in order of preference, and whether each one exists."""
    rows, dim = components.rows, explored.points.shape[-1]
    points, log_target = explored.points.reshape(-1, dim), explored.log_target.ravel()
    log_target, fitted = log_target - explored.peak, fitted.ravel()
    if method.start_rule == "ratio":
        scores = log_target - jnp.log(fitted + jnp.finfo(fitted.dtype).tiny)
        size = min(max(_NUM_RATIO_POINTS, method.num_starts), len(scores))
        best = largest(scores, size)
        first = take_row(rows, jnp.int32(0))
        centres = cluster_centres(first.whiten(points[best]).T, min(method.num_starts, size))
        newest = first.whiten(take_row(rows, components.count - 1).mean[None]).T
        centres = centres[jnp.argsort(-jnp.sum((centres - newest) ** 2, axis=1))]
        return first.mean[None] + centres @ first.scale.T, jnp.ones(len(centres), bool)

    gaps = jnp.abs(jnp.exp(log_target) - fitted)
    scores = jnp.where(log_target >= method.min_log_density, gaps, -jnp.inf)
    best = largest(scores, min(_SHORTLIST, len(scores)))
    scores, parents = scores[best], explored.parent_of(best)
    chosen, exists = spread_out_maxima(
        scores, points[best], parents, rows.whitener, method.num_starts, method.start_separation
    )
    return points[best[chosen]], exists


def apply_duplicate_rule(
    candidate: Gaussians, components: Components, method: Modifications
) -> tuple[Gaussians, Array]:
    """One candidate, with its precision scaled if it repeats a mean, and whether it may join."""
    rows = components.rows
    near = rows.squared_distances(candidate.mean[None])[:, 0] < method.duplicate_radius**2
    near &= jnp.arange(components.capacity, dtype=jnp.int32) < components.count
    num_earlier, original = count_true(near), take_row(rows, argmax(near.astype(jnp.int32)))
    factor = method.duplicate_scale ** (num_earlier + 1).astype(candidate.mean.dtype)
    duplicate = sharpen(original, factor)._replace(mean=candidate.mean)
    return select(num_earlier > 0, duplicate, candidate), num_earlier <= method.max_duplicates


def hessian_factor(coverage: Array, dim: int, method: Modifications) -> Array:
    """κ_a, adapted to the share of the target that the mixture already covers at a new mean.

    Where q and q̃ nearly cancel, the log of their difference bends far more sharply than either,
    so its Hessian gives a component too narrow to take weight from the older ones.
    """
    covered = _COVERED_DETERMINANT ** (1 / dim)
    adapted = _UNCOVERED_FACTOR + (covered - _UNCOVERED_FACTOR) * jnp.minimum(coverage, 1)
    return method.hessian_scale * jnp.where(method.adapt_hessian, adapted, 1)


def limit_widths(root: Array, limit: float) -> Array:
    """A root of the covariance, with no axis longer than `limit`.

    Where the residual is nearly flat its Hessian gives a vast component. Least squares welcomes it,
    since it is low at every explored point, but its volume gives it much of the mass.
    """
    variances, vectors = eigh(finite_or(root.T @ root, 0.0))
    return root @ vectors * jnp.minimum(1, limit * lax.rsqrt(jnp.abs(variances)))[None]


def merits(found: Candidates, method: Modifications) -> Array:
    """Which minima of the residual to prefer. Among equals, the earliest start wins."""
    if method.start_rule == "ratio":
        return jnp.zeros_like(found.value)
    # A component where the mixture is already too high seldom gets any weight.
    return jnp.where(found.coverage < 1, method.shortfall_preference, 0) - found.value


def sharpen(gaussians: Gaussians, factor: Array | float) -> Gaussians:
    """The same Gaussians with `factor` times the precision."""
    root = factor**0.5
    return gaussians._replace(scale=gaussians.scale / root, whitener=gaussians.whitener * root)


def weight_sum_has_settled(history: History, tolerance: float) -> Array:
    """Whether Σw is within `tolerance` of its mean over the two rounds before."""
    recent = history.log_weight_sum[jnp.maximum(history.num_rounds - jnp.arange(1, 4), 0)]
    change = jnp.abs(1 - jnp.exp(recent[1:] - recent[0]).mean())
    return (history.num_rounds >= 3) & (change < tolerance)

"""One round for mixtures of one size: add components, refine all, and examine on fresh draws."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import HEAVY_DF, HEAVY_SHARE, Comparison, contrast
from iterlap_jax._diagnosis.rounding import coarseness
from iterlap_jax._diagnosis.verdict import MAX_MOMENT_ERROR
from iterlap_jax._fitting.lockstep.densities import Densities
from iterlap_jax._fitting.refined.refine import default_num_draws, floored, move, rate_at
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import argmax, namespace
from iterlap_jax._numerics.components import LOG_ZERO, Gaussians, log_normalise, student_log_kernel
from iterlap_jax._numerics.linalg import inverse_cholesky, invert_lower
from iterlap_jax._numerics.loops import repeat, select, take_each, update_rows
from iterlap_jax._numerics.psis import pareto_k

# Draws come in blocks, each of one component. Some are shared evenly, so that none lacks one.
NUM_BLOCKS, _EVEN_BLOCKS = 128, 33
_NUM_HEAVY = round(HEAVY_SHARE * NUM_BLOCKS)
# A new component's width beside its parent's, and its weight beside an even share.
_FIRST_WIDTH, _FIRST_SHARE = 0.8, 0.5
_CROWDING = 0.2  # A factor on the score of a lead, for each new component near it.
_NEGLIGIBLE_ERROR = 0.025  # Of a mean, in sds, or of an sd.


class Leads(NamedTuple):
    """The draw of each block at which the mixture falls shortest."""

    points: Array
    parents: Array
    scores: Array


class Examined(NamedTuple):
    """What fresh draws say of each member's mixture."""

    comparison: Comparison
    pareto_k: Array
    largest_weight: Array
    ess: Array
    outside_mass: Array
    edge_mass: Array
    coarseness: tuple[Array, Array]
    leads: Leads
    # Of a rescaled density: the draws in the space, their weights, and their components.
    held: tuple[Array, Array, Array] | None


def improve(
    densities: Densities,
    members: Array,
    rows: Gaussians,
    leads: Leads | None,
    peak: Array,
    *,
    seed: Array,
    num_steps: Array,
) -> Gaussians:
    """Spare rows become components at the `leads`, and then all take a single fit's steps."""
    xp, (size, count, dim), dtype = namespace(members), rows.mean.shape, peak.dtype
    num_draws = default_num_draws(dim)

    def step(index: Array, rows: Gaussians) -> Gaussians:
        seeds = sobol.derive(sobol.derive(seed, index)[None], xp.arange(count, dtype=np.int32))
        normals = sobol.antithetic_normals(seeds, num_draws, dim, dtype)
        columns = (rows.mean[..., None] + rows.scale @ normals.mT).swapaxes(1, 2)
        points = columns.reshape(size, dim, -1).mT
        log_p, grad_p = densities.gradients(members, points)
        log_q, grad_q = _log_density_and_score(rows, points)
        gaps = (grad_p.mT - grad_q).reshape(columns.shape).swapaxes(1, 2)
        log_ratios = (log_p - peak[:, None] - log_q).reshape(size, count, num_draws)
        rate = rate_at(index, num_steps, dtype)
        moved = move(rows, normals, log_ratios, (rows.scale.mT @ gaps).mT, rate)
        return moved._replace(log_weight=log_normalise(floored(moved.log_weight, rows.log_weight)))

    return repeat(num_steps, step, rows if leads is None else _grow(rows, leads))


def _grow(rows: Gaussians, leads: Leads) -> Gaussians:
    xp, (_, count, dim) = namespace(rows), rows.mean.shape

    def fill(slot: Array, state: tuple[Gaussians, Array]) -> tuple[Gaussians, Array]:
        rows, scores = state
        point, parent = take_each((leads.points, leads.parents), argmax(scores))
        _, _, scale, whitener = take_each(rows, parent)
        is_near = (((leads.points - point[:, None]) @ whitener.mT) ** 2).sum(axis=2) <= dim
        log_weight = xp.full_like(point[:, 0], math.log(_FIRST_SHARE / count))
        new = log_weight, point, _FIRST_WIDTH * scale, whitener / _FIRST_WIDTH
        is_filled = (xp.arange(count) == slot) & (rows.log_weight == -np.inf)
        filled = Gaussians(
            *(xp.broadcast_to(x[:, None], old.shape) for x, old in zip(new, rows, strict=True))
        )
        is_near = is_near & is_filled.any(axis=1, keepdims=True)
        return select(is_filled, filled, rows), xp.where(is_near, _CROWDING * scores, scores)

    rows = repeat(count, fill, (rows, leads.scores))[0]
    return rows._replace(log_weight=log_normalise(rows.log_weight))


def _shares(log_terms: Array) -> tuple[Array, Array]:
    """The log of the sum over components `[member, component, point]`, and each one's share."""
    xp = namespace(log_terms)
    if log_terms.shape[1] == 1:
        return log_terms[:, 0], xp.ones((1, 1, 1), log_terms.dtype)
    top = log_terms.max(axis=1, keepdims=True, initial=LOG_ZERO)
    # NumPy's exponential is several times slower where it underflows.
    terms = xp.exp(xp.maximum(log_terms - top, -80))
    total = terms.sum(axis=1, keepdims=True)
    return (top + xp.log(total))[:, 0], terms / total


def _squared_lengths(whitened: Array) -> Array:
    return namespace(whitened).einsum("mkdn,mkdn->mkn", whitened, whitened)


def _log_density_and_score(rows: Gaussians, points: Array) -> tuple[Array, Array]:
    """The scores are columns."""
    whitened, (size, count, dim) = rows.whiten(points), points.shape
    heights = (rows.log_weight - rows.log_volume)[..., None]
    log_q, shares = _shares(heights - 0.5 * _squared_lengths(whitened))
    pulls = (shares[:, :, None] * whitened).reshape(size, -1, count)
    return log_q, -(rows.whitener.reshape(size, -1, dim).mT @ pulls)


def standard_draws(seed: Any, num_draws: int, dim: int, dtype: np.dtype) -> Any:
    """`[block, d, draw]`, for all members: normal, but for a t distribution in the last blocks."""
    each = -(-num_draws // NUM_BLOCKS)
    uniforms = sobol.uniforms(seed, NUM_BLOCKS * each, dim + 2).reshape(NUM_BLOCKS, each, -1)
    chi_square = -2 * np.log(uniforms[..., :1] * uniforms[..., 1:2])  # Of 4 degrees.
    is_heavy = np.arange(NUM_BLOCKS)[:, None, None] >= NUM_BLOCKS - _NUM_HEAVY
    stretch = np.where(is_heavy, np.sqrt(HEAVY_DF / chi_square), 1).astype(dtype)
    return (stretch * sobol.to_normal(uniforms[..., 2:], dtype)).mT.copy()


def _allot(shares: Array, num_blocks: int) -> tuple[Array, Array]:
    """The component of each block, and the log of each component's share of all draws."""
    xp, ends = namespace(shares), shares.cumsum(axis=1)
    levels = ((np.arange(num_blocks) + 0.5) / num_blocks).astype(shares.dtype)
    before = ends[..., None] < levels * ends[:, -1:, None]
    counts = xp.diff(num_blocks - before.sum(axis=2), axis=1, prepend=0).astype(shares.dtype)
    return before.sum(axis=1, dtype=np.int32), xp.log(counts / NUM_BLOCKS)


def _reflections(seeds: Array, dim: int, dtype: np.dtype) -> Array:
    """Orthogonal maps, by which members that share their normal draws do not share their errors."""
    xp, (normal, signs) = (
        namespace(seeds),
        noise.normals(noise.spawn(seeds, 2), dim, dtype).swapaxes(0, 1),
    )
    outer = normal[:, :, None] * normal[:, None] / (normal**2).sum(axis=1)[:, None, None]
    return (xp.eye(dim, dtype=dtype) - 2 * outer) * xp.where(signs < 0, -1, 1).astype(dtype)[
        :, None
    ]


def examine(
    densities: Densities,
    members: Array,
    rows: Gaussians,
    peak: Array,
    seeds: Array,
    *,
    draws: Array,
) -> tuple[Gaussians, Examined]:
    """The proposal is a single fit's: light components get extra draws, and t tails."""
    xp, (size, count, dim), dtype = namespace(members), rows.mean.shape, peak.dtype
    weights, num_normal = xp.exp(rows.log_weight), NUM_BLOCKS - _NUM_HEAVY
    is_used = (rows.log_weight > -np.inf).astype(dtype)
    even = is_used * (_EVEN_BLOCKS / 32 / num_normal)
    left = 1 - even.sum(axis=1, keepdims=True)
    normal, log_normal = _allot(even + left * weights, num_normal)
    heavy, log_heavy = _allot(xp.sqrt(weights), _NUM_HEAVY)
    parents = xp.concatenate([normal, heavy], axis=1)
    roots = rows.scale @ _reflections(seeds, dim, dtype)[:, None]
    if count == 1:
        columns = rows.mean.mT + roots[:, 0] @ draws.swapaxes(0, 1).reshape(dim, -1)
    else:
        means, roots = take_each((rows.mean, roots), parents)
        columns = (means[..., None] + roots @ draws).swapaxes(1, 2).reshape(size, dim, -1)

    distances, log_volumes = _squared_lengths(rows.whiten(columns.mT)), rows.log_volume[..., None]
    # With t tails in the sum, it cannot underflow beside the nearest component.
    tails = student_log_kernel(distances, dim, HEAVY_DF) - log_volumes
    top = xp.where(is_used[..., None] > 0, tails, LOG_ZERO).max(axis=1, keepdims=True)
    bells = xp.exp(xp.clip(-0.5 * distances - log_volumes - top, -80, 80))
    q, g = (xp.stack([weights, xp.exp(log_normal)], axis=1) @ bells).swapaxes(0, 1)
    g = g + (xp.exp(log_heavy)[:, None] @ xp.exp(xp.minimum(tails - top, 0)))[:, 0]
    seen = densities.look(members, columns.mT)
    log_g = top[:, 0] + xp.log(g)
    log_p_over_g = seen.values - peak[:, None] - log_g

    if seen.forms is not None:
        columns = xp.concatenate([columns, seen.forms.mT], axis=1)
    comparison, both = contrast(xp.stack([log_p_over_g, xp.log(q / g)], axis=1), columns.mT)
    found = _Weighed(rows, comparison, both, columns, log_g)
    error = xp.maximum(comparison.mean_error, comparison.sd_error)
    is_near = (error > _NEGLIGIBLE_ERROR) & (error < MAX_MOMENT_ERROR)
    rows, comparison, both = update_rows(is_near, _match_moments, found)[:3]
    to_p, to_q = both[:, 0], both[:, 1]
    shortfalls = (to_p - to_q).reshape(size, NUM_BLOCKS, -1)
    worst = argmax(shortfalls) + shortfalls.shape[2] * np.arange(NUM_BLOCKS, dtype=np.int32)
    points, scores = take_each((columns[:, :dim].mT, to_p - to_q), worst)
    return rows, Examined(
        comparison,
        pareto_k(log_p_over_g),
        to_p.max(axis=1),
        1 / (to_p**2).sum(axis=1),
        (to_q * (seen.values == -np.inf)).sum(axis=1),
        0 * peak if seen.is_at_limits is None else (to_p * seen.is_at_limits).sum(axis=1),
        coarseness(columns[..., : num_normal * draws.shape[2] : 12].mT),
        Leads(points, parents, xp.maximum(scores, 0)),
        None
        if densities.stack.to_space is None
        else (columns[:, dim : 2 * dim].mT, to_p, xp.repeat(parents, draws.shape[2], axis=1)),
    )


class _Weighed(NamedTuple):
    rows: Gaussians
    comparison: Comparison
    weights: Array  # To the target, and to the mixture.
    columns: Array  # The draws, and under them their positions.
    log_g: Array


def _match_moments(old: _Weighed) -> _Weighed:
    """Move and stretch mixtures that already pass, by what their draws say is left.

    That is far cheaper than another round. The same draws flatter the result, so it is credited
    with only half of the error.
    """
    xp, rows, dim = namespace(old.log_g), old.rows, old.rows.mean.shape[2]
    points = old.columns[:, :dim]
    means = old.weights @ points.mT
    offsets = points[:, None] - means[..., None]
    whiteners = inverse_cholesky((offsets * old.weights[:, :, None]) @ offsets.mT)
    roots = invert_lower(whiteners)
    stretch, shrink = roots[:, :1] @ whiteners[:, 1:], roots[:, 1:] @ whiteners[:, :1]
    centres = means[:, :1] + (rows.mean - means[:, 1:]) @ stretch[:, 0].mT
    rows = Gaussians(rows.log_weight, centres, stretch @ rows.scale, rows.whitener @ shrink)

    heights = (rows.log_weight - rows.log_volume)[..., None]
    log_q = _shares(heights - 0.5 * _squared_lengths(rows.whiten(points.mT)))[0]
    log_weights = xp.stack([xp.log(old.weights[:, 0]), log_q - old.log_g], axis=1)
    found, weights = contrast(log_weights, old.columns.mT)
    before = old.comparison
    comparison = before._replace(
        l1_error=found.l1_error,
        relative_ess=found.relative_ess,
        mean_error=xp.maximum(found.mean_error, 0.5 * before.mean_error),
        sd_error=xp.maximum(found.sd_error, 0.5 * before.sd_error),
    )
    worst = [xp.maximum(one.mean_error, one.sd_error) for one in (comparison, before)]
    # Modes that lie far apart cannot be moved together.
    is_better = (worst[0] < worst[1]) & (found.l1_error < 1.2 * before.l1_error)
    new = select(is_better, (rows, comparison, weights), old[:3])
    return _Weighed(*new, *old[3:])

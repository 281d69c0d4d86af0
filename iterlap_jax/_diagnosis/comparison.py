"""Compare a mixture with the target on fresh draws that have heavier tails than it has."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from iterlap_jax._model.layout import join_rows
from iterlap_jax._model.space import Space
from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import (
    finite_or,
    namespace,
    rsqrt,
)
from iterlap_jax._numerics.components import (
    LOG_ZERO,
    Components,
    Gaussians,
    log_normalise,
    log_sum_over_components,
    pick,
    place,
    student_log_kernel,
)
from iterlap_jax._numerics.linalg import weighted_sum
from iterlap_jax._numerics.loops import take_block

# This share of the draws comes from t distributions with 4 degrees of freedom.
HEAVY_SHARE = 0.25
HEAVY_DF = 4.0
# The typical distance from the mean, in sds: 1 for one Gaussian, 0.8 for a t with 3 degrees.
_LEAST_TYPICAL = 0.625
# The share of the mass that carries the variance. Funnels whose sd was too low had up to 0.06.
_RARE = 0.1


class Draws(NamedTuple):
    """Draws from the proposal g, with importance weights to the target p and the mixture q."""

    points: Array
    parents: Array
    log_g: Array
    log_p_over_g: Array  # p is relative to the peak.
    log_q_over_g: Array


class Comparison(NamedTuple):
    """What the draws say about the mixture. `log_evidence` is relative to the peak."""

    log_evidence: Array
    log_evidence_error: Array
    l1_error: Array
    relative_ess: Array
    mean_error: Array
    sd_error: Array


def draw(target: Target, components: Components, peak: Array, seed: Array, size: int) -> Draws:
    """Draw around a normalised mixture, and weigh the draws."""
    draws = propose(components, seed, size)
    return draws._replace(log_p_over_g=target.values(draws.points) - peak - draws.log_g)


def propose(components: Components, seed: Array, size: int) -> Draws:
    """Draw around a normalised mixture. It stands in for the target too."""
    xp = namespace(components)
    rows = components.rows
    capacity, dim = rows.mean.shape
    dtype = rows.mean.dtype
    # Light components sit at the edges, where missed mass is likeliest: they get extra draws.
    heavy_log_weights = log_normalise(0.5 * rows.log_weight) + math.log(HEAVY_SHARE)
    light_share = math.log(1 - HEAVY_SHARE)

    uniforms = sobol.uniforms(seed, size, dim + 3)
    all_weights = xp.exp(xp.concatenate([rows.log_weight + light_share, heavy_log_weights]))
    choices = pick(all_weights, uniforms[:, 0].astype(dtype))
    is_heavy = choices >= capacity
    parents = xp.where(is_heavy, choices - capacity, choices)
    chi_square = -2 * xp.log(uniforms[:, 1] * uniforms[:, 2]).astype(dtype)  # Of 4 degrees.
    stretch = xp.where(is_heavy, xp.sqrt(HEAVY_DF / chi_square), 1)
    points = place(
        rows.mean, rows.scale, parents, stretch[:, None] * sobol.to_normal(uniforms[:, 3:], dtype)
    )

    def log_terms(block: Gaussians, offset: Array) -> Array:
        distances = block.squared_distances(points)
        normal = block.log_weight[:, None] - 0.5 * distances
        heavy = take_block(heavy_log_weights, offset, len(normal))[:, None]
        heavy = heavy + student_log_kernel(distances, dim, HEAVY_DF)
        return xp.stack([normal, heavy], axis=1) - block.log_volume[:, None, None]

    log_q, log_heavy = log_sum_over_components(components, log_terms, (2, size))
    log_g = xp.logaddexp(log_q + light_share, log_heavy)
    return Draws(points, parents, log_g, log_q - log_g, log_q - log_g)


def compare(draws: Draws, space: Space) -> Comparison:
    """Estimate the evidence and the mixture's errors.

    Each figure contrasts the weights to p with those to q on the same draws, so its noise
    vanishes as the fit becomes exact. Moments are checked in both unconstrained and user's space.
    """
    values = draws.points
    if space.is_constrained:
        values = join_rows([values, *space.constrain_rows(values)])
    log_weights = namespace(values).stack([draws.log_p_over_g, draws.log_q_over_g])
    return contrast(log_weights, values)[0]


def contrast(log_weights: Array, values: Array) -> tuple[Comparison, Array]:
    """From `log_weights[..., 2, n]` to p and q, and `values[..., n, any]`. With the weights."""
    xp = namespace(values)
    top = log_weights.max(axis=-1, keepdims=True, initial=LOG_ZERO)
    weights = xp.exp(log_weights - top)
    totals = xp.maximum(weights.sum(axis=-1, keepdims=True), 1)
    weights, log_totals = weights / totals, (top + xp.log(totals))[..., 0]
    gap, squares = weights[..., 0, :] - weights[..., 1, :], (weights**2).sum(axis=-1)
    comparison = Comparison(
        log_totals[..., 0] - log_totals[..., 1],
        xp.sqrt((gap**2).sum(axis=-1)),
        abs(gap).sum(axis=-1),
        xp.minimum(squares[..., 1] / squares[..., 0], 1),
        *_moment_errors(values, weights).max(axis=-1),
    )
    return comparison, weights


def entry_errors(draws: Draws) -> Array:
    """For each unconstrained entry, the larger of the errors of its mean and its sd."""
    xp = namespace(draws.points)
    weights = xp.exp(log_normalise(xp.stack([draws.log_p_over_g, draws.log_q_over_g])))
    return _moment_errors(draws.points, weights).max(axis=0)


def _moment_errors(values: Array, weights: Array) -> Array:
    """The errors of the means, in sds, and the relative errors of the sds."""
    xp = namespace(values)
    # A far draw can overflow in constrained space. It has no weight, and must give no NaN.
    limit = float(np.finfo(values.dtype).max) ** 0.49
    values = finite_or(values, 0.0)
    centred = xp.clip(values - weights[..., 1:, :] @ values, -limit, limit)
    means, squares = (xp.moveaxis(weights @ part, -2, 0) for part in (centred, centred**2))
    variances = squares - means**2
    varies = variances[0] + variances[1] > 0
    mean_errors = abs(means[1] - means[0]) * rsqrt(variances[0])
    sd_errors = abs(xp.sqrt(variances[1] / variances[0]) - 1)
    return xp.where(varies[None], xp.stack([mean_errors, sd_errors]), 0)


def tail_errors(weights: Array, means: Array, scales: Array, num_modes: Array) -> Array:
    """For each entry of a mixture, a guess of its sd's error if that rests on rare values, else 0.

    Such tails go on beyond the draws, which then cannot see the error.
    """
    xp = namespace(means)
    average = functools.partial(weighted_sum, weights)
    squares = (scales**2).sum(axis=-1) + (means - average(means)[..., None, :]) ** 2
    squares = xp.where((weights > 0)[..., None], squares, 0)
    distances = xp.sqrt(squares) * rsqrt(average(squares))[..., None, :]
    # This depends little on the lightest components, and so on the key.
    typical = average(distances)
    # The kurtosis depends on them much, so it only excuses a wide part that the draws meet often.
    is_rare = average(distances**4) > 1 / _RARE
    # The rare values of a light far mode have a component of their own, and end with it.
    goes_on = (typical < _LEAST_TYPICAL) & is_rare & (num_modes == 1)[..., None]
    return xp.where(goes_on, (1 - typical) ** 2, 0)


def rounding_in_sds(rows: Gaussians, dtype: DTypeLike | None = None) -> Array:
    """For each entry, the gap between floats in units of its sd given the entries before it."""
    extent = abs(rows.mean) + abs(rows.scale).max(axis=-1)
    return float(np.finfo(dtype or extent.dtype).eps) * (
        abs(rows.whitener) * extent[..., None, :]
    ).sum(axis=-1)


def rounding_error(rows: Gaussians, peak: Array) -> Array:
    """How much floating-point rounding can move the log density, from values or positions."""
    xp = namespace(peak)
    of_positions = (xp.exp(rows.log_weight) * rounding_in_sds(rows).max(axis=-1)).sum(axis=-1)
    return 0.5 * xp.maximum(np.finfo(peak.dtype).eps * abs(peak), of_positions)


def edge_masses(space: Space, points: Array, log_weights: Array) -> Array:
    """The weight of draws whose constrained values come close to what floats can hold.

    There rounding cuts the density off, which can make an improper one look proper. It is given
    for each entry, and last for any.
    """
    xp = namespace(points)
    if not space.is_constrained:
        return xp.zeros(points.shape[1] + 1, points.dtype)
    is_lost = space.is_at_limits(points)
    is_lost = xp.concatenate([is_lost, is_lost.any(axis=1, keepdims=True)], axis=1)
    return xp.where(is_lost, xp.exp(log_weights)[:, None], 0).sum(axis=0)

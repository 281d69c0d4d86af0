"""Correct the outer mixture and the latent Gaussians against the true joint density."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import Comparison, Draws, compare, propose
from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._diagnosis.verdict import LEAST_ESS, MAX_MOMENT_ERROR, tail_passes, weights_pass
from iterlap_jax._fitting.nested import checks
from iterlap_jax._fitting.nested.anchors import Anchors, effective_size, gather
from iterlap_jax._fitting.nested.annealing import Schedule
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.moments import moment_errors
from iterlap_jax._fitting.nested.outer import HOPELESS_FIT
from iterlap_jax._fitting.nested.plan import LEAST_PARTICLES, Kind
from iterlap_jax._fitting.nested.rules import is_too_coarse
from iterlap_jax._fitting.nested.weighing import Weighed, weigh
from iterlap_jax._model.space import Space, free_space
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import Components, log_normalise, log_sum, pick
from iterlap_jax._numerics.linalg import inverse_cholesky
from iterlap_jax._numerics.loops import take_block, take_row
from iterlap_jax._numerics.psis import NO_TAIL_SHAPE, pareto_k

_MAX_FAILED_SHARE = 0.005
_MAX_LEAK, _NEGLIGIBLE = 0.02, 1e-5
_CHECKED_ANCHORS = 3
# Anchors are added until the errors of the moments are under this, unless it is out of reach.
_ERROR_GOAL = 0.075
# Aiming a little past the least ESS mostly saves a further round.
_ESS_MARGIN = 1.05
# More anchors do not mend weights that are more uneven than this.
_LEAST_ESS, _MAX_L1_ERROR = 0.2, 0.6
# A larger mixture is tried within these. It costs a few times what has been spent.
_LEAST_EVENNESS, _MOST_SPENT = 0.7, 0.25
# Weights within this factor of their mean have no tail to speak of.
_RIPPLE = 4.0
_CHEAP_STEPS, _TRIAL_ANCHORS = 8, 128


class Correction(NamedTuple):
    """The anchors, and what they say of the outer mixture."""

    draws: Draws  # With weights to the true marginal.
    comparison: Comparison
    anchors: Anchors
    log_weights: Array  # [anchor, draw]
    tail_shape: Array
    fault: Array  # A status, or `RUNNING` if there is none.
    rival: Array  # The model's vector in another mode of the latent parameters, or NaN.


class _Assessment(NamedTuple):
    draws: Draws
    comparison: Comparison
    log_weights: Array
    anchors: Anchors  # Their weights are calibrated and normalised.
    proposed: Array  # Each anchor's weight, were the mixture exact.


def correct(
    marginal: Marginal,
    space: Space,
    components: Components,
    schedule: Schedule,
    peak: Array,
    has_failed: Array,
    seed: Array,
    interrupted: Callable[[Array, int], Any],
) -> Correction:
    """Weigh the plan's anchors. On NumPy, add more for as long as that can mend the errors."""
    xp, plan = namespace(seed), marginal.plan
    most = plan.max_anchors if xp is np else plan.num_anchors
    # Every first part of a Sobol sequence is spread evenly too.
    proposals, size, parts = propose(components, seed, most), 0, []
    # Long annealing is costly, so a few anchors first show whether it is of any use.
    is_costly = xp is np and schedule.num_steps > _CHEAP_STEPS
    count = min(plan.num_anchors, _TRIAL_ANCHORS) if is_costly else plan.num_anchors
    while True:
        # A failed fit needs only the shapes of a result, and NaN ends every search at once.
        points = xp.where(has_failed, np.nan, proposals.points[size : size + count])
        parts.append(weigh(marginal, points, sobol.derive(seed, size), schedule))
        found = jax.tree.map(lambda *x: xp.concatenate(x), *parts) if size else parts[0]
        size, parts = size + count, [found]
        result = _assess(found, take_block(proposals, 0, size), components, peak, marginal, space)
        error = xp.maximum(result.comparison.mean_error, result.comparison.sd_error)
        if size == most or interrupted(result.comparison.l1_error, size):
            break
        for_moments = (error / _ERROR_GOAL) ** 2
        for_ess = LEAST_ESS / effective_size(result.anchors)
        is_scarce = plan.is_small and result.log_weights.size < LEAST_PARTICLES
        wants_half_again = for_moments > 1 or (is_scarce and size < plan.num_anchors)
        figures = result.comparison
        is_even = figures.relative_ess > _LEAST_ESS and figures.l1_error < _MAX_L1_ERROR
        is_in_reach = max(for_moments, for_ess) < 1.5 * most / size
        if not ((wants_half_again or for_ess > 1) and is_even and is_in_reach):
            break
        count = math.ceil(size * (_ESS_MARGIN * for_ess - 1))
        if wants_half_again:
            count = max(count, plan.num_anchors - size, plan.num_anchors // 2, size // 2)
        count = min(count, most - size)

    draws, anchors = result.draws, result.anchors
    step = checks.smoothing_step(marginal.joint, anchors, components.rows, sobol.derive(seed, -2))
    # Beside a hard edge, any step could cross it.
    is_outside = (found.log_weights == -np.inf).any(axis=1) & ~found.has_failed
    is_near_edge = result.proposed @ is_outside.astype(peak.dtype) > _NEGLIGIBLE
    anchors = anchors._replace(step=xp.where(is_near_edge, 0, step))
    failed_share = result.proposed @ found.has_failed.astype(peak.dtype)
    faults, rival = _latent_faults(marginal, space, anchors, found, sobol.derive(seed, -1))
    fault = first_that_holds((failed_share > _MAX_FAILED_SHARE, Status.NO_LATENT_MODE), *faults)
    shape = _shape_of_tail(result.log_weights)
    return Correction(draws, result.comparison, anchors, result.log_weights, shape, fault, rival)


def _shape_of_tail(log_weights: Array) -> Array:
    """Pareto's k of the weights of all draws."""
    xp, log_weights = namespace(log_weights), log_weights.ravel()
    # The shape is scale-free, and among few draws no weight is small enough to excuse it.
    is_even = log_normalise(log_weights).max() < math.log(_RIPPLE / log_weights.size)
    return xp.where(is_even, NO_TAIL_SHAPE, pareto_k(log_weights))


def wants_better_mixture(correction: Correction, marginal: Marginal) -> bool:
    """Whether the outer mixture is why the draws fail their checks, and work is left to mend it."""
    figures, weights = correction.comparison, correction.anchors.weights
    is_right = weights_pass(figures.l1_error, figures.relative_ess)
    is_right &= max(figures.mean_error, figures.sd_error) < MAX_MOMENT_ERROR
    is_right &= tail_passes(correction.tail_shape, weights.max())
    # The relative ESS of the latent draws, within their anchors.
    evenness = (weights.sum(axis=1) ** 2).sum() / (weights.shape[1] * (weights**2).sum())
    return bool(
        not is_right
        and correction.fault == RUNNING
        and evenness > _LEAST_EVENNESS
        and figures.l1_error < HOPELESS_FIT
        and marginal.share_of_work < _MOST_SPENT
    )


def _assess(
    found: Weighed,
    draws: Draws,
    components: Components,
    peak: Array,
    marginal: Marginal,
    space: Space,
) -> _Assessment:
    xp, per_anchor = namespace(peak), found.log_weights.shape[1]
    log_weights = found.log_weights - peak - draws.log_g[:, None]
    draws = draws._replace(log_p_over_g=log_sum(log_weights) - math.log(per_anchor))
    adjustment = _calibrate(draws, components)
    proposed = xp.exp(log_normalise(draws.log_q_over_g + adjustment))
    weights = xp.exp(log_normalise((log_weights + adjustment[:, None]).ravel()))
    weights = finite_or(weights, 0.0).reshape(log_weights.shape)
    anchors = gather(found, draws.points, draws.parents, weights, marginal.joint.split.places)
    mean_error, sd_error = moment_errors(anchors, proposed, space)
    ideal, actual = (
        xp.exp(2 * log_normalise(part.ravel())).sum() for part in (draws.log_q_over_g, log_weights)
    )
    comparison = compare(draws, free_space(draws.points))._replace(
        relative_ess=xp.minimum(ideal / (per_anchor * actual), 1),
        mean_error=mean_error,
        sd_error=sd_error,
    )
    return _Assessment(draws, comparison, log_weights, anchors, proposed)


def _calibrate(draws: Draws, components: Components) -> Array:
    """Log factors for the weights, under which the heaviest component has its exact moments.

    This is a control variate. With few anchors it removes most of the noise of a mean or an sd.
    A light component must have no say, since a few anchors cannot show its moments.
    """
    xp, shares = namespace(draws.points), namespace(draws).exp(log_normalise(draws.log_q_over_g))
    main = take_row(components.rows, argmax(components.rows.log_weight))
    whitened, offsets = main.whiten(draws.points).T, draws.points - main.mean
    log_claims = main.log_weight - main.log_volume - 0.5 * (whitened**2).sum(axis=1)
    claims = finite_or(xp.exp(log_claims - draws.log_q_over_g - draws.log_g), 0.0)[:, None]
    squares = xp.concatenate([whitened**2, offsets**2 / (main.scale**2).sum(axis=1)], axis=1)
    features = finite_or(claims * xp.concatenate([whitened, squares - 1], axis=1), 0.0)
    error = shares @ features
    centred = features - error
    gram = (shares * centred.T) @ centred + 1e-2 * xp.eye(len(error), dtype=error.dtype)
    whitener = inverse_cholesky(gram)
    factors = 1 - centred @ (whitener.T @ (whitener @ error))
    return finite_or(xp.log(xp.clip(factors, 0.3, 3)), 0.0)


def _latent_faults(
    marginal: Marginal, space: Space, anchors: Anchors, found: Weighed, seed: Array
) -> tuple[list[tuple[Array, Status]], Array]:
    shares, plan, xp = anchors.weights.sum(axis=1), marginal.plan, namespace(seed)
    count = _CHECKED_ANCHORS - plan.is_frugal
    chosen, faults = pick(shares, (xp.arange(count, dtype=shares.dtype) + 0.5) / count), []
    some, kind = (marginal, anchors.outer[chosen], found.centre[chosen], seed), plan.kind
    rival = xp.full(space.layout.dim, np.nan, shares.dtype)
    if marginal.joint.split.num_products < marginal.joint.split.num_latent:
        faults.append((checks.has_wrong_structure(*some), Status.WRONG_STRUCTURE))
    if plan.holds_factors:
        faults.append((checks.is_not_gaussian(found, shares), Status.WRONG_STRUCTURE))
    if kind is not Kind.GAUSSIAN:
        centres = xp.concatenate([anchors.outer, found.centre], axis=1)
        image = checks.missed_image(marginal, space, centres, shares)
        rival = xp.where(xp.isnan(image).all(), checks.other_mode(*some), image)
        faults.append((~xp.isnan(rival).all(), Status.SEVERAL_LATENT_MODES))
    if kind is Kind.QUADRATURE:
        faults.append((shares @ finite_or(found.leak, 0.0) > _MAX_LEAK, Status.HEAVY_LATENT_TAILS))
        # On NumPy, a trial has chosen the rule.
        if xp is not np:
            faults.append((is_too_coarse(*some), Status.HEAVY_LATENT_TAILS))
    return faults, rival

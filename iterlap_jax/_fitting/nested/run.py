"""One nested fit: the outer mixture, then weighed draws of all parameters, then the diagnosis."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds, is_failure
from iterlap_jax._fitting.method import Method, with_options
from iterlap_jax._fitting.modes.coverage import missed_mass
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.modes.waves import Terrain
from iterlap_jax._fitting.nested.anchors import Anchors
from iterlap_jax._fitting.nested.annealing import Schedule
from iterlap_jax._fitting.nested.correction import Correction, correct, wants_better_mixture
from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.outer import OuterFit, enlarge, fit_outer, outer_terrain
from iterlap_jax._fitting.nested.pilot import no_annealing, tune
from iterlap_jax._fitting.nested.plan import (
    NUM_LEAPS,
    Kind,
    Plan,
    gradients_per_transport,
    outer_method,
)
from iterlap_jax._fitting.nested.trial import choose_transport
from iterlap_jax._fitting.outcome import Checkpoint, Outcome, Problem, record_round
from iterlap_jax._model.ledger import Allowance
from iterlap_jax._model.space import Space, free_space
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import Components, Gaussians

_NUDGE = 1e-3


class NestedOutcome(NamedTuple):
    """`outcome` describes the outer mixture, with weights to the true marginal."""

    modes: Modes
    outcome: Outcome
    anchors: Anchors
    log_weights: Array  # Of all draws.
    tail_shape: Array
    missed_mass: Array
    max_components: int
    point: Array  # The heaviest anchor, or if there is none the best start, as the model's vector.
    rival: Array  # Such a vector in another mode of the latent parameters, or NaN.
    kind: Kind  # A trial may have found that quadrature will not do.


def fit_nested(
    joint: Joint,
    terrain: Terrain,
    names: tuple[str, ...],
    plan: Plan,
    method: Method,
    starts: Array,
    earlier: Gaussians | None,
    seed: Array,
    checkpoint: Checkpoint,
    allowance: Allowance | None,
) -> NestedOutcome:
    """Fit from `starts`, which are the model's vectors, and perhaps an `earlier` outer mixture."""
    xp, most, method = namespace(starts), method.max_components, outer_method(method, plan)
    outer, latent = joint.from_points(starts)
    latent, values = _off_kinks(joint, outer, latent, sobol.derive(seed, 4))
    can_start = xp.isfinite(values)
    marginal = Marginal(joint, plan, latent[argmax(values)], allowance)
    if xp is np:
        # A model's two starts often differ only in the latent parameters, if at all.
        order = np.argsort(-values, stable=True)
        kept = order[np.sort(np.unique(outer[order], axis=0, return_index=True)[1])]
        outer = outer[kept]
        marginal.remember(outer, latent[kept], can_start[kept])
    if earlier is not None:
        outer = xp.concatenate([outer, earlier.mean[argmax(earlier.log_weight)][None]])

    space = free_space(outer)
    problem = Problem(marginal, space, sobol.derive(seed, 0), method.diagnostic_draws, checkpoint)
    known = outer_terrain(terrain, names, joint.split)
    marginal, modes, outcome = fit_outer(
        problem, marginal, known, method, most, outer, earlier, sobol.derive(seed, 1)
    )
    # Before pilots move the mixture away from the modes of Laplace's marginal.
    missed = missed_mass(modes, outcome.components, outcome.log_evidence)
    schedule = no_annealing(latent[0])
    if marginal.plan.kind is Kind.ANNEALING and xp is np and not is_failure(outcome.status):
        own = sobol.derive(sobol.derive(seed, 2), -2)
        marginal, schedule = choose_transport(marginal, outcome.components, schedule, own)
    weigh = functools.partial(_weigh, marginal, terrain.space, modes.peak, schedule, checkpoint)
    components, schedule, correction = weigh(outcome, seed)
    can_refit = xp is np and method._chooses_route and not is_failure(outcome.status)
    if can_refit and wants_better_mixture(correction, marginal):
        # Its own few draws have not shown what the mixture misses, so they must not stop it early.
        seed, to_the_end = sobol.derive(seed, 5), with_options(method, {"tolerance": 0})
        problem = problem._replace(seed=sobol.derive(seed, 0))
        outcome = enlarge(problem, to_the_end, most, modes, outcome)
        components, schedule, correction = weigh(outcome, seed)
    count = components.count
    draws, comparison, anchors, log_weights, tail_shape, fault, rival = correction
    status = first_that_holds(
        (can_start.any() & (outcome.status == Status.NAN_DENSITY), Status.NO_LATENT_MODE),
        (is_failure(outcome.status) | (fault == RUNNING), outcome.status),
        (True, fault),
    )
    per_draw = 1 + NUM_LEAPS * schedule.num_steps
    if marginal.plan.transports:
        per_draw = (1 + schedule.num_steps) * gradients_per_transport(joint.split)
    spent = outcome.num_evaluations + log_weights.size * per_draw
    history = outcome.history
    if method._chooses_route and (not history.num_rounds if xp is np else plan.is_frugal):
        log_evidence = modes.peak + comparison.log_evidence
        history = record_round(history, count, comparison.l1_error, log_evidence, spent)
    checkpoint(count, comparison.l1_error, spent)
    result = Outcome(components, draws, comparison, status, history, spent)
    best = argmax(anchors.weights.sum(axis=1))
    point = joint.to_points(xp.concatenate([anchors.outer[best], anchors.latent[best, 0]]))
    point = xp.where(xp.isfinite(point).all(), point, starts[argmax(values)])
    return NestedOutcome(
        modes,
        result,
        anchors,
        log_weights.ravel(),
        tail_shape,
        missed,
        max(method.max_components, int(count)) if xp is np else method.max_components,
        point,
        rival,
        marginal.plan.kind,
    )


def _weigh(
    marginal: Marginal,
    space: Space,
    peak: Array,
    schedule: Schedule,
    checkpoint: Checkpoint,
    outer: OuterFit,
    seed: Array,
) -> tuple[Components, Schedule, Correction]:
    """Correct an outer mixture, after any pilots have moved it and tuned the schedule."""
    xp, components, has_failed = namespace(seed), outer.components, is_failure(outer.status)
    count, spent = components.count, outer.num_evaluations
    if marginal.plan.kind is Kind.ANNEALING and (xp is not np or not has_failed):
        components, schedule = tune(
            marginal,
            components,
            schedule,
            sobol.derive(seed, 2),
            lambda index: xp.asarray(checkpoint(count, np.nan, spent + index)),
        )
    correction = correct(
        marginal,
        space,
        components,
        schedule,
        peak,
        has_failed,
        sobol.derive(seed, 3),
        lambda error, size: checkpoint(count, error, spent + size),
    )
    return components, schedule, correction


def _off_kinks(joint: Joint, outer: Array, latent: Array, seed: Array) -> tuple[Array, Array]:
    """The latent starts, nudged if that keeps them in the support, and their log densities.

    Derivatives at exactly zero are wrong for `abs`, and so for many stable forms of a logit.
    """
    xp = namespace(latent)
    nudged = latent + _NUDGE * noise.normals(seed, latent.shape[1], latent.dtype)
    moved, unmoved = joint.gradients(outer, xp.stack([nudged, latent], axis=1))[0].T
    is_inside = xp.isfinite(moved)
    values = finite_or(xp.where(is_inside, moved, unmoved), -np.inf)
    return xp.where(is_inside[:, None], nudged, latent), values

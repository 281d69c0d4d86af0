"""The paper's Algorithm 1: weigh the components, search the residual, add one, repeat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._fitting.modes.curvature import repaired_axes
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.outcome import (
    History,
    Outcome,
    Problem,
    diagnose,
    empty_history,
    record_round,
    unexamined,
)
from iterlap_jax._fitting.paper import policy
from iterlap_jax._fitting.paper.correction import MIN_CORRECTED_DIM, diagnose_and_correct
from iterlap_jax._fitting.paper.explored import Explored, absorb_next, begin, solve_weights
from iterlap_jax._fitting.paper.options import Modifications
from iterlap_jax._fitting.residual import Candidates, search_residual
from iterlap_jax._model.space import to_points
from iterlap_jax._numerics.arrays import (
    argmax,
)
from iterlap_jax._numerics.components import (
    Components,
    Gaussians,
    gaussian_from_root,
    heaviest,
    is_proper,
    log_normalise,
    log_sum,
    normalise,
)
from iterlap_jax._numerics.loops import (
    put_row,
    select,
    take_row,
)

_SEARCH_STEPS = 60
_SEARCH_TOLERANCE = 1e-6


class _State(NamedTuple):
    components: Components  # Log weights are relative to `explored.peak`.
    explored: Explored
    history: History
    status: Array
    num_evaluations: Array


def fit_iterated(problem: Problem, modes: Modes, method: Modifications) -> Outcome:
    """Add components to those at the modes until a stopping rule holds."""

    def one_round(state: _State) -> _State:
        explored = lax.while_loop(
            lambda seen: seen.num_blocks < seen.num_fixed_blocks + state.components.count,
            lambda seen: absorb_next(problem, seen, state.components, method),
            state.explored,
        )
        num_new_points = (explored.num_blocks - state.explored.num_blocks) * explored.points.shape[
            1
        ]
        spent = state.num_evaluations + num_new_points
        explored, log_weights, fitted = solve_weights(explored, state.components, method)
        rows, count = state.components.rows._replace(log_weight=log_weights), state.components.count

        target = jnp.exp(explored.log_target - explored.peak)
        gaps = jnp.abs(target - fitted)
        error = 2 * gaps.sum() / (target + fitted).sum()
        log_weight_sum = explored.peak + log_sum(log_weights)
        history = record_round(state.history, count, error, log_weight_sum, spent)
        status = first_that_holds(
            (gaps.max() < method.max_residual, Status.CONVERGED),
            (count >= method.max_components, Status.MAX_COMPONENTS),
            (policy.weight_sum_has_settled(history, method.weight_sum_tolerance), Status.STALLED),
            (problem.checkpoint(count, error, spent), Status.MAX_EVALUATIONS),
        )
        new, found, cost = _propose(
            problem, Components(rows, count), explored, fitted, status == RUNNING, method
        )
        rows = put_row(rows, select(found, new, take_row(rows, count)), count)
        status = jnp.where((status == RUNNING) & ~found, int(Status.NO_NEW_COMPONENT), status)
        components = Components(rows, count + found.astype(jnp.int32))
        return _State(components, explored, history, status, spent + cost)

    first = policy.sharpen(modes.rows, method.hessian_scale)
    components = heaviest(first, method.max_components, method.max_components)
    explored = begin(problem, components, modes.peak, method)
    history = empty_history(method.max_components, modes.peak)
    spent = modes.num_evaluations + explored.point_weights.sum().astype(jnp.int32)
    state = lax.while_loop(
        lambda state: state.status == RUNNING,
        one_round,
        _State(components, explored, history, modes.status, spent),
    )
    pruned = heaviest(_prune(state.components.rows, method.min_weight), method.max_components)
    ending = state.status, state.history, state.num_evaluations
    if pruned.rows.mean.shape[1] < MIN_CORRECTED_DIM:
        return diagnose(problem, pruned, modes.peak, *ending)
    outcome = unexamined(problem, pruned, *ending)
    return diagnose_and_correct(problem, outcome, modes.peak, method.num_correction_steps)


def _prune(rows: Gaussians, min_weight: float) -> Gaussians:
    log_weights = log_normalise(rows.log_weight)
    kept = (jnp.exp(log_weights) >= min_weight) | (log_weights == log_weights.max())
    return normalise(rows._replace(log_weight=jnp.where(kept, log_weights, -jnp.inf)))


def _all_starts(
    problem: Problem,
    components: Components,
    explored: Explored,
    fitted: Array,
    method: Modifications,
) -> tuple[Array, Array]:
    """The rule's starts, then the user's, and whether each one is usable."""
    starts, exists = policy.choose_starts(explored, fitted, components, method)
    parts = [jnp.where(exists[:, None], starts, jnp.nan)]
    if method.extra_starts is not None:
        parts.append(to_points(problem.space, method.extra_starts, "extra_starts"))
    if method.starts_from_mean is not None:
        newest = take_row(components.rows, components.count - 1).mean
        positions = method.starts_from_mean(problem.space.constrain(newest)[0])
        parts.append(to_points(problem.space, positions, "the result of starts_from_mean"))
    starts = jnp.concatenate(parts)
    usable = jnp.isfinite(starts).all(axis=1)
    return jnp.where(usable[:, None], starts, components.rows.mean[:1]), usable


def _propose(
    problem: Problem,
    components: Components,
    explored: Explored,
    fitted: Array,
    wanted: Array,
    method: Modifications,
) -> tuple[Gaussians, Array, Array]:
    """The next component, whether there is one, and the evaluations spent."""
    rows = components.rows
    starts, usable = _all_starts(problem, components, explored, fitted, method)
    # Each search runs in the frame of the component that is densest at its start.
    log_terms = (rows.log_weight - rows.log_volume)[None] - 0.5 * rows.squared_distances(starts).T
    frames = rows.scale[argmax(log_terms)]
    found = search_residual(
        problem.target,
        components,
        explored.peak,
        policy.residual_of(method),
        starts,
        frames,
        jnp.where(usable & wanted, _SEARCH_STEPS, 0),
        optimizer=method.optimizer,
        tolerance=_SEARCH_TOLERANCE,
    )

    def judge(candidate: Candidates, frame: Array) -> tuple[Gaussians, Array]:
        mean = candidate.position
        factor = policy.hessian_factor(candidate.coverage, mean.size, method)
        axes = repaired_axes(factor * candidate.hessian)
        root = policy.limit_widths(axes.columns, method.max_widening)
        gaussian = gaussian_from_root(jnp.zeros((), mean.dtype), mean, frame @ root)
        sound = is_proper(gaussian) & (axes.positive_definite | method.repair_hessian)
        gaussian, allowed = policy.apply_duplicate_rule(gaussian, components, method)
        return gaussian, sound & allowed & jnp.isfinite(candidate.value)

    gaussians, admissible = jax.vmap(judge)(found, frames)
    best = take_row(
        gaussians, argmax(jnp.where(admissible, policy.merits(found, method), -jnp.inf))
    )
    best = best._replace(log_weight=jnp.full_like(best.log_weight, -jnp.inf))
    return best, admissible.any(), found.num_evaluations.sum(dtype=jnp.int32)

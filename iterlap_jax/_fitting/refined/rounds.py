"""The rounds of `RefinedIterLap`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._diagnosis.comparison import Comparison, Draws, compare, draw
from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._fitting.methods import RefinedIterLap
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.outcome import Outcome, Problem, empty_history, record_round
from iterlap_jax._fitting.refined.grow import BROOD, grow
from iterlap_jax._fitting.refined.refine import refine
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.components import Components, Gaussians, heaviest, normalise
from iterlap_jax._numerics.loops import round_up

# Means (in sds) and sds must be right to this fraction of `tolerance`.
_MOMENT_FRACTION = 0.25
# A full mixture within this factor of its goals is spared the long last round.
_NEAR = 1.8
# A small mixture doubles each round. From this size on it grows by half.
_DOUBLING_LIMIT = 32


class _State(NamedTuple):
    outcome: Outcome
    next_size: Array


def _next_size(size: Array | int) -> Array | int:
    return round_up(size + size // (1 + (size >= _DOUBLING_LIMIT)), BROOD)


def _max_rounds(max_components: int) -> int:
    size, rounds = 1, 1
    while size < max_components:
        size, rounds = int(_next_size(size)), rounds + 1
    return rounds + 1


def _draws_per_component(method: RefinedIterLap, dim: int) -> int:
    return round_up(method.num_draws or max(32, 4 * dim), 2)


def fit_refined(
    problem: Problem, modes: Modes, first: Gaussians, method: RefinedIterLap
) -> Outcome:
    """Refine the `first` rows, then grow and refine until the diagnosis is good enough."""
    target, peak = problem.target, modes.peak
    num_draws = _draws_per_component(method, first.mean.shape[1])

    def one_round(state: _State) -> _State:
        last = state.outcome
        seed = sobol.derive(problem.seed, last.history.num_rounds)
        # Under vmap a finished member still runs this body. Emptied, it adds no work.
        running = last.status == RUNNING
        count = jnp.where(running, last.components.count, 0)
        size = jnp.where(running, state.next_size, 0)
        components = last.components._replace(count=count)
        log_evidence = peak + last.comparison.log_evidence
        components, spent = grow(target, components, last.draws, log_evidence, size, method)

        is_first = last.history.num_rounds == 0
        is_final = (count >= method.max_components) & ~is_first
        # Laplace's components start close to where they belong.
        num_steps = jnp.where(is_first, (method.num_steps + 1) // 2, method.num_steps)
        num_steps = jnp.where(is_final, method.num_final_steps, num_steps).astype(jnp.int32)
        components = refine(
            target,
            components,
            peak,
            sobol.derive(seed, 0),
            num_steps,
            num_draws,
            lambda step: problem.report(size, last.comparison.l1_error, step),
        )
        draws = draw(target, components, peak, sobol.derive(seed, 1), method.diagnostic_draws)
        comparison = compare(draws, problem.space)
        spent += last.num_evaluations + num_steps * size * num_draws + method.diagnostic_draws
        history = record_round(
            last.history, size, comparison.l1_error, peak + comparison.log_evidence, spent
        )
        is_near = (size >= method.max_components) & _meets(comparison, _NEAR * method.tolerance)
        status = first_that_holds(
            (_meets(comparison, method.tolerance), Status.CONVERGED),
            (is_final | is_near, Status.MAX_COMPONENTS),
            # Without finite weights there is nothing to steer growth by.
            (jnp.isnan(comparison.l1_error), Status.NO_NEW_COMPONENT),
            (problem.report(size, comparison.l1_error, 0), Status.STALLED),
        )
        outcome = Outcome(components, draws, comparison, status, history, spent)
        return _State(outcome, jnp.minimum(_next_size(size), method.max_components))

    initial = _before_any_round(modes, first, method)
    return lax.while_loop(
        lambda state: state.outcome.status == RUNNING,
        one_round,
        _State(initial, initial.components.count),
    ).outcome


def _before_any_round(modes: Modes, first: Gaussians, method: RefinedIterLap) -> Outcome:
    dim, dtype = first.mean.shape[1], first.mean.dtype
    # A brood is written whole, so it needs room even when only its first member is wanted.
    rows, count = heaviest(first, method.max_components, method.max_components + BROOD - 1)
    nothing, unknown = jnp.zeros(method.diagnostic_draws, dtype), jnp.asarray(jnp.nan, dtype)
    points = jnp.zeros((method.diagnostic_draws, dim), dtype)
    return Outcome(
        Components(normalise(rows), count),
        Draws(points, nothing.astype(jnp.int32), nothing, nothing, nothing),
        Comparison(*[unknown] * len(Comparison._fields)),
        modes.status,
        empty_history(_max_rounds(method.max_components), dtype),
        modes.num_evaluations,
    )


def _meets(comparison: Comparison, tolerance: float) -> Array:
    # L1 hardly sees the tails, which means and sds depend on.
    moment_error = jnp.maximum(comparison.mean_error, comparison.sd_error)
    return (comparison.l1_error < tolerance) & (moment_error < _MOMENT_FRACTION * tolerance)

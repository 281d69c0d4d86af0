"""The rounds of `RefinedIterLap`."""

import os
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax import _sobol
from iterlap_jax._components import Components, Gaussians, heaviest, normalise
from iterlap_jax._diagnosis import Comparison, Draws, compare, draw
from iterlap_jax._loops import round_up
from iterlap_jax._methods import RefinedIterLap
from iterlap_jax._modes.search import Modes
from iterlap_jax._outcome import Outcome, Problem, empty_history, record_round
from iterlap_jax._refined.grow import BROOD, grow
from iterlap_jax._refined.refine import refine
from iterlap_jax._status import RUNNING, Status, first_that_holds

E=lambda n,v: float(os.environ.get(n,v))
# Means (in sds) and sds must be right to this fraction of `tolerance`.
_MOMENT_FRACTION = E("MF",0.25)


class _State(NamedTuple):
    outcome: Outcome
    next_size: Array


def _next_size(size: Array | int) -> Array | int:
    return round_up(size + size // 2 + 1, BROOD)


def _max_rounds(max_components: int) -> int:
    size, rounds = 1, 1
    while size < max_components:
        size, rounds = int(_next_size(size)), rounds + 1
    return rounds


def draws_per_component(method: RefinedIterLap, dim: int) -> int:
    """How many draws each component gets in a refinement step."""
    return round_up(method.num_draws or max(64, 4 * dim), 2)


def fit_refined(problem: Problem, modes: Modes, first: Gaussians, method: RefinedIterLap) -> Outcome:
    """Refine the `first` rows, then grow and refine until the diagnosis is good enough."""
    target, peak = problem.target, modes.peak
    dim, dtype = first.mean.shape[1], peak.dtype
    num_draws = draws_per_component(method, dim)

    def one_round(state: _State) -> _State:
        last = state.outcome
        seed = _sobol.derive(problem.seed, last.history.num_rounds)
        # Under vmap a finished member still runs this body. Emptied, it adds no work.
        running = last.status == RUNNING
        count = jnp.where(running, last.components.count, 0)
        size = jnp.where(running, state.next_size, 0)
        components = last.components._replace(count=count)
        log_evidence = peak + last.comparison.log_evidence
        components, spent = grow(target, components, last.draws, log_evidence, size, method)

        is_full = size >= method.max_components
        num_steps = jnp.where(is_full, method.num_final_steps, method.num_steps).astype(jnp.int32)
        components = refine(
            target,
            components,
            peak,
            _sobol.derive(seed, 0),
            num_steps,
            num_draws,
            lambda step: problem.report(size, last.comparison.l1_error, step),
        )
        draws = draw(target, components, peak, _sobol.derive(seed, 1), method.diagnostic_draws)
        comparison = compare(draws, problem.space)
        spent += last.num_evaluations + num_steps * size * num_draws + method.diagnostic_draws
        history = record_round(
            last.history, size, comparison.l1_error, peak + comparison.log_evidence, spent
        )
        status = first_that_holds(
            (_meets(comparison, method.tolerance), Status.CONVERGED),
            (is_full, Status.MAX_COMPONENTS),
            (problem.report(size, comparison.l1_error, 0), Status.STALLED),
        )
        outcome = Outcome(components, draws, comparison, status, history, spent)
        return _State(outcome, jnp.minimum(_next_size(size), method.max_components))

    # A brood is written whole, so it needs room even when only its first member is wanted.
    rows, count = heaviest(first, method.max_components, method.max_components + BROOD - 1)
    nothing, unknown = jnp.zeros(method.diagnostic_draws, dtype), jnp.asarray(jnp.nan, dtype)
    points = jnp.zeros((method.diagnostic_draws, dim), dtype)
    initial = Outcome(
        Components(normalise(rows), count),
        Draws(points, nothing.astype(jnp.int32), nothing, nothing, nothing),
        Comparison(*[unknown] * len(Comparison._fields)),
        modes.status,
        empty_history(_max_rounds(method.max_components), dtype),
        modes.num_evaluations,
    )
    return lax.while_loop(
        lambda state: state.outcome.status == RUNNING,
        one_round,
        _State(initial, count),
    ).outcome


def _meets(comparison: Comparison, tolerance: float) -> Array:
    # L1 hardly sees the tails, which means and sds depend on.
    moment_error = jnp.maximum(comparison.mean_error, comparison.sd_error)
    return (comparison.l1_error < tolerance) & (moment_error < _MOMENT_FRACTION * tolerance)

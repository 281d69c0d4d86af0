"""One whole fit as a pure function: target, modes, rounds, diagnosis, result."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._diagnosis.comparison import edge_mass, rounding_error
from iterlap_jax._diagnosis.evidence import with_gradient
from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds, is_failure
from iterlap_jax._diagnosis.verdict import Diagnostics, is_reliable
from iterlap_jax._fitting.methods import Method, PaperMethod, RefinedIterLap, with_options
from iterlap_jax._fitting.modes.coverage import carry_over, missed_mass
from iterlap_jax._fitting.modes.search import Modes, find_modes
from iterlap_jax._fitting.outcome import Outcome, Problem, diagnose, empty_history, record_round
from iterlap_jax._fitting.paper.rounds import fit_iterated
from iterlap_jax._fitting.refined.rounds import fit_refined
from iterlap_jax._model.closure import Closure
from iterlap_jax._model.space import Space
from iterlap_jax._model.target import flat_log_density, trace_target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.components import Gaussians, heaviest, log_normalise, log_sum, normalise
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.loops import argmax
from iterlap_jax._numerics.psis import pareto_k
from iterlap_jax._results.mixture import GaussianMixture, from_rows, to_rows
from iterlap_jax._results.result import Fit
from iterlap_jax._running import progress as _progress

# A Hessian is distrusted if the log density falls by more than this at one of its sds. The
# paper's methods keep it wherever they can, since it is what defines them.
_MAX_DROP_REFINED, _MAX_DROP_PAPER = 30.0, 1e4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """All that one fit depends on, as arrays."""

    density: Closure  # Of (logdensity_fn, args).
    space: Space
    position: list[Any]
    starts: list[Any] | None
    key_data: Array
    earlier: GaussianMixture | None
    options: dict[str, Any]
    method: Method = dataclasses.field(metadata={"static": True})  # Without its `options`.


@precise
def run(inputs: Inputs, progress: bool = False) -> Fit:
    """Fit. The result lacks its space, which can hold data that `jit` would copy."""
    log_density = functools.partial(flat_log_density, inputs.density, inputs.space)
    method = with_options(inputs.method, inputs.options)
    inputs = lax.stop_gradient(inputs)
    starts = _starts(inputs)
    target = trace_target(log_density, starts[0])
    seed = sobol.seed_from(inputs.key_data)
    report = _progress.report if progress else _progress.stay_silent
    problem = Problem(target, inputs.space, sobol.derive(seed, 0), report)

    max_drop = _MAX_DROP_REFINED if isinstance(method, RefinedIterLap) else _MAX_DROP_PAPER
    modes = find_modes(
        target, starts, sobol.derive(seed, 1), method, max_drop, lambda n: report(0, jnp.nan, n)
    )
    return _conclude(problem, modes, _run_rounds(problem, modes, inputs.earlier, method), method)


def _starts(inputs: Inputs) -> Array:
    parts = [inputs.space.unconstrain(inputs.position)[None]]
    if inputs.starts is not None:
        parts.append(jax.vmap(inputs.space.unconstrain)(inputs.starts))
    if inputs.earlier is not None:
        parts.append(inputs.earlier.means[argmax(inputs.earlier.weights)][None])
    return jnp.concatenate([part.astype(inputs.space.layout.dtype) for part in parts])


def _run_rounds(
    problem: Problem, modes: Modes, earlier: GaussianMixture | None, method: Method
) -> Outcome:
    if isinstance(method, RefinedIterLap):
        first = modes.rows
        if earlier is not None:
            rows = jax.tree.map(lambda leaf: leaf.astype(modes.peak.dtype), to_rows(earlier))
            first = carry_over(problem.target, rows, modes)
        return fit_refined(problem, modes, first, method)
    log_masses = jnp.where(modes.from_start, modes.rows.log_weight, -jnp.inf)
    first = modes.rows._replace(log_weight=log_masses)
    if isinstance(method, PaperMethod):
        return fit_iterated(problem, modes, first, method)
    return _fit_laplace(problem, modes, first, method)


def _fit_laplace(problem: Problem, modes: Modes, first: Gaussians, method: Method) -> Outcome:
    kept = heaviest(first, method.max_components)
    status = first_that_holds(
        (modes.status != RUNNING, modes.status),
        (jnp.isfinite(first.log_weight).sum() > method.max_components, Status.MAX_COMPONENTS),
        (True, Status.CONVERGED),
    )
    history = empty_history(1, modes.peak.dtype)
    components = kept._replace(rows=normalise(kept.rows))
    outcome = diagnose(
        problem, components, modes.peak, method, status, history, modes.num_evaluations
    )
    log_mass = modes.peak + log_sum(kept.rows.log_weight)
    row = (kept.count, outcome.comparison.l1_error, log_mass, outcome.num_evaluations)
    return outcome._replace(history=record_round(history, *row))


def _conclude(problem: Problem, modes: Modes, outcome: Outcome, method: Method) -> Fit:
    comparison, draws, failed = outcome.comparison, outcome.draws, is_failure(outcome.status)
    rows = jax.tree.map(lambda leaf: leaf[: method.max_components], outcome.components.rows)
    log_weights = log_normalise(draws.log_p_over_g)

    def blank(figure: Array) -> Array:
        # A failed fit must not look like an answer.
        return jnp.where(failed, jnp.nan, figure)

    diagnostics = Diagnostics(
        l1_error=blank(comparison.l1_error),
        relative_ess=blank(comparison.relative_ess),
        pareto_k=blank(pareto_k(draws.log_p_over_g)),
        num_evaluations=outcome.num_evaluations,
        mean_error=blank(comparison.mean_error),
        sd_error=blank(comparison.sd_error),
        largest_weight=blank(jnp.exp(log_weights.max())),
        missed_mass=blank(missed_mass(modes, outcome.components, comparison.log_evidence)),
        rounding_error=blank(rounding_error(rows, modes.peak)),
        edge_mass=blank(edge_mass(problem.space, draws.points, log_weights)),
        num_modes=jnp.isfinite(modes.rows.log_weight).sum(dtype=jnp.int32),
        modes_exhausted=modes.exhausted,
        num_bad_starts=modes.num_bad_starts,
    )
    log_evidence = blank(modes.peak + comparison.log_evidence)
    return Fit(
        from_rows(rows._replace(mean=blank(rows.mean))),
        with_gradient(problem.target, log_evidence, draws.points, log_weights),
        blank(jnp.hypot(comparison.log_evidence_error, diagnostics.rounding_error)),
        is_reliable(outcome.status, diagnostics),
        outcome.status,
        diagnostics,
        outcome.history,
        jnp.int32(0),
        None,  # type: ignore[arg-type]
        type(method).__name__,
    )

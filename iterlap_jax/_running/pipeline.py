"""One whole fit as a pure function: modes, rounds, diagnosis. It runs on NumPy or is traced."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from iterlap_jax._diagnosis.comparison import edge_mass, rounding_error
from iterlap_jax._diagnosis.evidence import with_gradient
from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._diagnosis.verdict import Diagnostics, is_reliable
from iterlap_jax._fitting.method import Method, with_options
from iterlap_jax._fitting.modes.coverage import missed_mass
from iterlap_jax._fitting.modes.search import Modes, find_modes
from iterlap_jax._fitting.outcome import Outcome, Problem, Report
from iterlap_jax._model.program import Program
from iterlap_jax._model.space import Space
from iterlap_jax._model.target import CompiledTarget, Target, TracedTarget
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, count_true, namespace
from iterlap_jax._numerics.components import log_normalise
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.psis import pareto_k
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import GaussianMixture, from_rows, to_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """All that one fit depends on, as arrays."""

    density: Program
    space: Space
    starts: Array  # Unconstrained points.
    key_data: Array
    earlier: GaussianMixture | None
    options: dict[str, Any]
    method: Method = dataclasses.field(metadata={"static": True})  # Without its `options`.


def stay_silent(*_: Any) -> bool:
    """The report of a fit without a bar."""
    return False


def run_on_numpy(inputs: Inputs, report: Report = stay_silent) -> Findings:
    """Fit at once, compiling only the density."""
    target = CompiledTarget(inputs.density, inputs.space.layout.origin)
    starts, key_data, earlier = jax.device_get((inputs.starts, inputs.key_data, inputs.earlier))
    inputs = dataclasses.replace(inputs, starts=starts, key_data=key_data, earlier=earlier)
    # The algorithms compute with infinities and NaN on purpose.
    with np.errstate(all="ignore"):
        return jax.device_put(_run(inputs, target, report)[0])


@precise
def run_traced(inputs: Inputs, report: Report = stay_silent) -> Findings:
    """Fit inside a trace. Only the evidence has derivatives."""
    target = TracedTarget(inputs.density, inputs.space.layout.origin)
    findings, *draws = _run(lax.stop_gradient(inputs), target, report)
    log_evidence = with_gradient(inputs.density, findings.log_evidence, *draws)
    return dataclasses.replace(findings, log_evidence=log_evidence)


def _run(inputs: Inputs, target: Target, report: Report) -> tuple[Findings, Array, Array]:
    """The findings, and the last draws with their normalised log weights."""
    method, starts, earlier = with_options(inputs.method, inputs.options), inputs.starts, None
    if inputs.earlier is not None:
        earlier = jax.tree.map(lambda leaf: leaf.astype(starts.dtype), to_rows(inputs.earlier))
        heaviest = earlier.mean[argmax(earlier.log_weight)]
        starts = namespace(starts).concatenate([starts, heaviest[None]])
    seed = sobol.seed_from(inputs.key_data)
    problem = Problem(target, inputs.space, sobol.derive(seed, 0), method.diagnostic_draws, report)
    modes = find_modes(
        target,
        starts,
        sobol.derive(seed, 1),
        method._search_options,
        lambda counter: report(0, np.nan, counter),
    )
    outcome = method._run_rounds(problem, modes, earlier)
    log_weights = log_normalise(outcome.draws.log_p_over_g)
    findings = _conclude(problem, modes, outcome, log_weights, method.max_components)
    return findings, outcome.draws.points, log_weights


def _conclude(
    problem: Problem, modes: Modes, outcome: Outcome, log_weights: Array, max_components: int
) -> Findings:
    xp, failed = namespace(modes.peak), is_failure(outcome.status)
    comparison, draws = outcome.comparison, outcome.draws
    rows = jax.tree.map(lambda leaf: leaf[:max_components], outcome.components.rows)

    def blank(figure: Array) -> Array:
        # A failed fit must not look like an answer.
        return xp.where(failed, np.nan, figure)

    diagnostics = Diagnostics(
        l1_error=blank(comparison.l1_error),
        relative_ess=blank(comparison.relative_ess),
        pareto_k=blank(pareto_k(draws.log_p_over_g)),
        num_evaluations=outcome.num_evaluations,
        mean_error=blank(comparison.mean_error),
        sd_error=blank(comparison.sd_error),
        largest_weight=blank(xp.exp(log_weights.max())),
        missed_mass=blank(missed_mass(modes, outcome.components, comparison.log_evidence)),
        rounding_error=blank(rounding_error(rows, modes.peak)),
        edge_mass=blank(edge_mass(problem.space, draws.points, log_weights)),
        num_modes=count_true(xp.isfinite(modes.rows.log_weight)),
        modes_exhausted=modes.exhausted,
        num_bad_starts=modes.num_bad_starts,
    )
    return Findings(
        from_rows(rows._replace(mean=blank(rows.mean))),
        blank(modes.peak + comparison.log_evidence),
        blank(xp.hypot(comparison.log_evidence_error, diagnostics.rounding_error)),
        is_reliable(outcome.status, diagnostics),
        outcome.status,
        diagnostics,
        outcome.history,
        xp.int32(0),
    )

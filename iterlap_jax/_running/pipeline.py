"""One whole fit as a pure function: modes, rounds, diagnosis. It runs on NumPy or is traced."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._diagnosis.comparison import edge_masses
from iterlap_jax._diagnosis.evidence import with_gradient
from iterlap_jax._diagnosis.status import Status
from iterlap_jax._diagnosis.verdict import without_search
from iterlap_jax._fitting.method import with_options
from iterlap_jax._fitting.modes.coverage import missed_mass
from iterlap_jax._fitting.modes.search import find_modes
from iterlap_jax._fitting.modes.waves import Terrain
from iterlap_jax._fitting.nested.anchors import held_points
from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._fitting.nested.run import fit_nested
from iterlap_jax._fitting.outcome import Checkpoint, Problem
from iterlap_jax._model.audit import uses_bad_integers
from iterlap_jax._model.density import generic_point
from iterlap_jax._model.evaluator import Evaluator, TracedEvaluator
from iterlap_jax._model.ledger import Allowance
from iterlap_jax._model.program import Program
from iterlap_jax._model.target import Target, TracedTarget
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, broadcasting, namespace
from iterlap_jax._numerics.components import Gaussians, log_normalise
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.psis import pareto_k
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import to_rows
from iterlap_jax._results.nested import Nested
from iterlap_jax._running.clues import outside_of, whole_density
from iterlap_jax._running.conclusion import conclude, conclude_nested
from iterlap_jax._running.guidance import Approximation
from iterlap_jax._running.inputs import Inputs, finite_starts
from iterlap_jax._running.last_stage import trace_chains
from iterlap_jax._running.precision import in_float32
from iterlap_jax._unstable.no_derivative import without_derivative


def stay_silent(*_: Any) -> bool:
    """The checkpoint of a fit without a bar."""
    return False


def fit_traced(inputs: Inputs, show: Checkpoint = stay_silent) -> Findings:
    """Fit inside a trace, with chains if they are asked for. Only the evidence has derivatives."""
    found, points, log_weights = _approximate_traced(inputs, show)
    findings = found.findings
    if inputs.ends_with_chains:
        findings, points = trace_chains(lax.stop_gradient(inputs), found)
        log_weights = log_normalise(0 * points[:, 0])
    if inputs.density.code.is_widened_by(points):
        findings = in_float32(findings, lax.stop_gradient(inputs))
    if inputs.cuts_search_short:
        findings = dataclasses.replace(findings, diagnostics=without_search(findings.diagnostics))
    if not inputs.density.code.calls_out:
        findings = _unless_bad_data(findings, lax.stop_gradient(inputs))
    log_evidence = with_gradient(inputs.density, findings.log_evidence, points, log_weights)
    findings = without_derivative(findings, inputs.density)
    return dataclasses.replace(findings, log_evidence=log_evidence)


def _unless_bad_data(findings: Findings, inputs: Inputs) -> Findings:
    """Fail a fit whose traced data overflow, or index out of range. A plain call would raise."""
    is_bad = uses_bad_integers(inputs.density, generic_point(inputs.starts[0]))
    if is_bad is False:
        return findings
    status = jnp.where(is_bad, np.int32(Status.BAD_DATA), findings.status)

    def blank(leaf: Array) -> Array:
        return jnp.where(is_bad, np.nan, leaf) if leaf.dtype.kind == "f" else leaf

    blanked = jax.tree.map(blank, findings)
    return dataclasses.replace(blanked, status=status, reliable=findings.reliable & ~is_bad)


def approximate_traced(inputs: Inputs, show: Checkpoint = stay_silent) -> Approximation:
    """The approximation alone, for a plain call that compiles it."""
    return _approximate_traced(inputs, show)[0]


@precise
def _approximate_traced(inputs: Inputs, show: Checkpoint) -> tuple[Approximation, Array, Array]:
    """With its last draws, and their normalised log weights."""
    density, origin, fixed = inputs.density, inputs.space.layout.origin, lax.stop_gradient(inputs)

    def checkpoint(size: Any, error: Any, spent: Any) -> Any:
        if fixed.max_evaluations is None:
            return show(size, error, spent)
        limit = fixed.max_evaluations // (2 if fixed.ends_with_chains else 1)
        return show(size, error, spent) | (spent + inputs.method.diagnostic_draws > limit)

    if inputs.nesting is None:
        return fit_mixture(fixed, functools.partial(TracedTarget, point=origin), checkpoint)
    found = fit_integrating_out(fixed, TracedEvaluator(density, origin), checkpoint, None)
    assert isinstance(found.findings._source, Nested)
    anchors = found.findings._source.anchors
    points = broadcasting(held_points)(anchors).reshape(-1, origin.size)
    return found, points, namespace(points).log(anchors.weights.ravel())


def _earlier_rows(inputs: Inputs) -> Gaussians | None:
    if inputs.earlier is None:
        return None
    return jax.tree.map(lambda leaf: leaf.astype(inputs.starts.dtype), to_rows(inputs.earlier))


def fit_mixture(
    inputs: Inputs, target_of: Callable[[Program], Target], checkpoint: Checkpoint
) -> tuple[Approximation, Array, Array]:
    """A mixture over all parameters, and the last draws with their normalised log weights."""
    method, target = with_options(inputs.method, inputs.options), target_of(inputs.density)
    starts, earlier = finite_starts(inputs, target.values_and_grads), _earlier_rows(inputs)
    xp = namespace(starts)
    if earlier is not None:
        starts = xp.concatenate([starts, earlier.mean[argmax(earlier.log_weight)][None]])
    seed = sobol.seed_from(inputs.key_data)
    problem = Problem(
        target, inputs.space, sobol.derive(seed, 0), method.diagnostic_draws, checkpoint
    )
    modes = find_modes(
        target,
        Terrain(inputs.space, inputs.region),
        starts,
        sobol.derive(seed, 1),
        method._search_options._replace(max_evaluations=inputs.max_evaluations),
        lambda spent: checkpoint(0, np.nan, spent),
    )
    outcome = method._run_rounds(problem, modes, earlier)
    points, log_weights = outcome.draws.points, log_normalise(outcome.draws.log_p_over_g)
    is_outside = outcome.draws.log_p_over_g == -np.inf
    proposed = xp.exp(log_normalise(outcome.draws.log_q_over_g))
    findings = conclude(
        whole_density(inputs, lambda density: target_of(density).values_and_grads),
        modes,
        outcome,
        method.max_components,
        log_weights=outcome.draws.log_p_over_g,
        tail_shape=pareto_k(outcome.draws.log_p_over_g),
        missed_mass=missed_mass(modes, outcome.components, outcome.comparison.log_evidence),
        edge_masses=edge_masses(inputs.space, points, log_weights),
        ess=1 / xp.exp(2 * log_weights).sum(),
        beyond=outside_of(xp.where(is_outside, proposed, 0), lambda chosen: points[chosen]),
    )
    known = modes.rows._replace(log_weight=modes.rows.log_weight + modes.peak)
    return Approximation(findings, modes=known), points, log_weights


@broadcasting
def fit_integrating_out(
    inputs: Inputs, evaluator: Evaluator, checkpoint: Checkpoint, allowance: Allowance | None
) -> Approximation:
    """A nested fit. Only on NumPy does it have an `allowance`."""
    assert inputs.nesting is not None
    found = fit_nested(
        Joint(evaluator, inputs.nesting.split),
        Terrain(inputs.space, inputs.region),
        inputs.nesting.names,
        inputs.nesting.plan,
        with_options(inputs.method, inputs.options),
        finite_starts(inputs, evaluator.gradients),
        _earlier_rows(inputs),
        sobol.seed_from(inputs.key_data),
        checkpoint,
        allowance,
    )
    whole = whole_density(inputs, lambda density: evaluator.with_data(density).gradients)
    findings = conclude_nested(whole, found, inputs.nesting, inputs.space)
    return Approximation(findings, rivals=namespace(found.point).stack([found.point, found.rival]))

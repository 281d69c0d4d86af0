"""Chains after an approximation, or without one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from iterlap_jax._diagnosis.status import Status, is_failure
from iterlap_jax._fitting.chains.run import ChainOutcome, Effort, run_chains
from iterlap_jax._fitting.chains.runner import CompiledRunner, Runner, TracedRunner
from iterlap_jax._fitting.chains.starts import Guide
from iterlap_jax._fitting.method import Method
from iterlap_jax._model.evaluator import TracedEvaluator
from iterlap_jax._model.ledger import Ledger, cost_of_gradient
from iterlap_jax._model.program import Program
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import broadcasting, namespace
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad
from iterlap_jax._results.findings import Findings
from iterlap_jax._running.chain_conclusion import conclude_chains
from iterlap_jax._running.clues import whole_density
from iterlap_jax._running.guidance import Approximation, guide_from
from iterlap_jax._running.inputs import Inputs, finite_starts

# By default chains may take as many gradients as NUTS at its longest, or more if they are cheap.
_USUAL_LIMIT, _CHEAP_LIMIT, _COST_OF_A_STEP = 2_000_000, 4e10, 4000


def chains_on_numpy(
    inputs: Inputs,
    approximation: Approximation | None,
    ledger: Ledger,
    show: Callable[[float | None, int], Any],
) -> tuple[Findings, ValueAndGrad]:
    """Run chains with only their kernel compiled, and give their findings and their density.

    `show` is told each new ESS, and the evaluations so far.
    """
    layout, seed = inputs.space.layout, _seed(inputs)
    guide = guide_from(approximation, layout.dim, sobol.derive(seed, 0))

    def runner_of(density: Program) -> Runner:
        return CompiledRunner(
            density, guide.mixture, layout.origin, ledger, lambda: show(None, ledger.evaluations)
        )

    runner = runner_of(inputs.density)
    limit = ledger.evaluations_left
    if ledger.max_evaluations is None:
        limit = _default_limit(ledger.gradient_cost)
    found = _run(inputs, guide, runner, limit, lambda ess: show(float(ess), ledger.evaluations))
    before = None if approximation is None else approximation.findings
    whole = whole_density(inputs, lambda density: runner_of(density).values_and_grads)
    findings = conclude_chains(found, before, guide, runner, whole, inputs.space, seed)
    return findings, runner.values_and_grads


@precise
@broadcasting
def trace_chains(inputs: Inputs, approximation: Approximation) -> tuple[Findings, Array]:
    """The findings, and all draws."""
    layout, seed, before = inputs.space.layout, _seed(inputs), approximation.findings
    guide = guide_from(approximation, layout.dim, sobol.derive(seed, 0))
    runner = TracedRunner(
        inputs.density, guide.mixture, cost_of_gradient(inputs.density, layout.dim)
    )
    limit: Any = _default_limit(runner.gradient_cost)
    if inputs.max_evaluations is not None:
        limit = inputs.max_evaluations - before.diagnostics.num_evaluations
    # Here no cause can be read, so chains follow only what has not shown a fault for certain.
    seen: Any = before._clues
    is_open = (seen.openness > 0).any() & ~seen.has_collapsed.any()
    is_sound = ~is_failure(before.status) | (~is_open & (before.status != int(Status.SOLVER_FAILS)))
    found = _run(inputs, guide, runner, jnp.where(is_sound, limit, 0), id)
    found = found._replace(status=jnp.where(is_sound, found.status, before.status))
    whole = whole_density(inputs, lambda density: TracedEvaluator(density, layout.origin).gradients)
    findings: Any = conclude_chains(found, before, guide, runner, whole, inputs.space, seed)
    if not before._source.latent:
        openness = jnp.where(is_sound, findings._clues.openness, seen.openness)
        findings = dataclasses.replace(findings, _clues=findings._clues._replace(openness=openness))
    return findings, findings._source.points.reshape(-1, layout.dim)


def _default_limit(gradient_cost: int) -> float:
    return max(_USUAL_LIMIT, _CHEAP_LIMIT / (gradient_cost + _COST_OF_A_STEP))


def _seed(inputs: Inputs) -> Array:
    return sobol.derive(sobol.seed_from(inputs.key_data), -3)


def _run(
    inputs: Inputs, guide: Guide, runner: Runner, limit: Any, show: Callable[[Array], Any]
) -> ChainOutcome:
    starts = finite_starts(inputs, runner.values_and_grads)
    effort = Effort(
        namespace(starts).asarray(limit, starts.dtype),
        inputs.method.diagnostic_draws / Method.diagnostic_draws,
    )
    seed = sobol.derive(_seed(inputs), 1)
    return run_chains(runner, inputs.density, inputs.space, guide, starts, effort, seed, show)

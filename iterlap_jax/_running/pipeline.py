"""One whole fit as a pure function: modes, rounds, diagnosis. It runs on NumPy or is traced."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from iterlap_jax._diagnosis.comparison import edge_masses
from iterlap_jax._diagnosis.evidence import with_gradient
from iterlap_jax._fitting.method import with_options
from iterlap_jax._fitting.modes.coverage import missed_mass
from iterlap_jax._fitting.modes.footing import with_finite_start
from iterlap_jax._fitting.modes.search import find_modes
from iterlap_jax._fitting.modes.waves import Terrain
from iterlap_jax._fitting.nested.anchors import held_points
from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._fitting.nested.run import fit_nested
from iterlap_jax._fitting.outcome import Problem, Report
from iterlap_jax._model.evaluator import CompiledEvaluator, Evaluator, TracedEvaluator
from iterlap_jax._model.target import CompiledTarget, Target, TracedTarget
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, broadcasting, namespace
from iterlap_jax._numerics.blas import one_blas_thread
from iterlap_jax._numerics.components import Gaussians, log_normalise
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.psis import pareto_k
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import to_rows
from iterlap_jax._running.conclusion import conclude, conclude_nested
from iterlap_jax._running.inputs import Inputs
from iterlap_jax._running.inquest import Scene


def stay_silent(*_: Any) -> bool:
    """The report of a fit without a bar."""
    return False


def run_on_numpy(inputs: Inputs, report: Report, evaluator: CompiledEvaluator | None) -> Findings:
    """Fit at once, compiling only the density. A nested fit needs the call's `evaluator`."""
    density, origin = inputs.density, inputs.space.layout.origin
    fields = {name: getattr(inputs, name) for name in ("region", "starts", "key_data", "earlier")}
    inputs = dataclasses.replace(inputs, **jax.device_get(fields))
    # The algorithms compute with infinities and NaN on purpose.
    with np.errstate(all="ignore"):
        if inputs.nesting is None:
            return jax.device_put(_run(inputs, CompiledTarget(density, origin), report)[0])
        assert evaluator is not None
        evaluator.prepare(inputs.nesting.split.num_products)
        with one_blas_thread():
            return jax.device_put(_run_nested(inputs, evaluator, report))


@precise
def run_traced(inputs: Inputs, report: Report = stay_silent) -> Findings:
    """Fit inside a trace. Only the evidence has derivatives."""
    density, origin, fixed = inputs.density, inputs.space.layout.origin, lax.stop_gradient(inputs)
    if inputs.nesting is None:
        findings, points, log_weights = _run(fixed, TracedTarget(density, origin), report)
    else:
        findings = _run_nested(fixed, TracedEvaluator(density, origin), report)
        assert findings._nested is not None
        if not inputs.nesting.plan.keeps_draws:
            # Only a plain call can be this large, so no derivative is asked for.
            return findings
        anchors = findings._nested.anchors
        points = broadcasting(held_points)(anchors).reshape(-1, origin.size)
        log_weights = namespace(points).log(anchors.weights.ravel())
    log_evidence = with_gradient(density, findings.log_evidence, points, log_weights)
    return dataclasses.replace(findings, log_evidence=log_evidence)


def _starts(inputs: Inputs, values_and_grads: ValueAndGrad) -> Array:
    if not inputs.seeks_start:
        return inputs.starts
    seed = sobol.derive(sobol.seed_from(inputs.key_data), -1)
    return with_finite_start(values_and_grads, inputs.starts, inputs.region, seed)


def _scene(inputs: Inputs, values_and_grads: ValueAndGrad) -> Scene:
    seed = sobol.derive(sobol.seed_from(inputs.key_data), -2)
    return Scene(values_and_grads, inputs.density.code.calls_out, seed)


def _earlier_rows(inputs: Inputs) -> Gaussians | None:
    if inputs.earlier is None:
        return None
    return jax.tree.map(lambda leaf: leaf.astype(inputs.starts.dtype), to_rows(inputs.earlier))


def _run(inputs: Inputs, target: Target, report: Report) -> tuple[Findings, Array, Array]:
    """The findings, and the last draws with their normalised log weights."""
    method, starts = (
        with_options(inputs.method, inputs.options),
        _starts(inputs, target.values_and_grads),
    )
    earlier = _earlier_rows(inputs)
    if earlier is not None:
        heaviest = earlier.mean[argmax(earlier.log_weight)]
        starts = namespace(starts).concatenate([starts, heaviest[None]])
    seed = sobol.seed_from(inputs.key_data)
    problem = Problem(target, inputs.space, sobol.derive(seed, 0), method.diagnostic_draws, report)
    modes = find_modes(
        target,
        Terrain(inputs.space, inputs.region),
        starts,
        sobol.derive(seed, 1),
        method._search_options,
        lambda counter: report(0, np.nan, counter),
    )
    outcome = method._run_rounds(problem, modes, earlier)
    points, log_weights = outcome.draws.points, log_normalise(outcome.draws.log_p_over_g)
    findings = conclude(
        _scene(inputs, target.values_and_grads),
        modes,
        outcome,
        method.max_components,
        log_weights=outcome.draws.log_p_over_g,
        tail_shape=pareto_k(outcome.draws.log_p_over_g),
        missed_mass=missed_mass(modes, outcome.components, outcome.comparison.log_evidence),
        edge_masses=edge_masses(inputs.space, points, log_weights),
    )
    return findings, points, log_weights


@broadcasting
def _run_nested(inputs: Inputs, evaluator: Evaluator, report: Report) -> Findings:
    assert inputs.nesting is not None
    found = fit_nested(
        Joint(evaluator, inputs.nesting.split),
        Terrain(inputs.space, inputs.region),
        inputs.nesting.names,
        inputs.nesting.plan,
        with_options(inputs.method, inputs.options),
        _starts(inputs, evaluator.gradients),
        _earlier_rows(inputs),
        sobol.seed_from(inputs.key_data),
        report,
    )
    return conclude_nested(_scene(inputs, evaluator.gradients), found, inputs.nesting, inputs.space)

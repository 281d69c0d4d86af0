"""The one place that decides how a fit runs.

| the call | how it runs |
|---|---|
| under a transformation | as part of the caller's program |
| plain | on NumPy |
| plain, with `jit=True` or a method that needs it | as one compiled program |
| its chains | driven from NumPy, with only their kernel compiled |
| a plain batch | see `tiers` |
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from iterlap_jax._checks import inside_transformation
from iterlap_jax._diagnosis.verdict import LEAST_ESS, USABLE_ERROR
from iterlap_jax._fitting.chains.runner import compile_kernel
from iterlap_jax._model.evaluator import CompiledEvaluator
from iterlap_jax._model.ledger import Allowance, Ledger, cost_of_algebra
from iterlap_jax._model.program import Program
from iterlap_jax._model.target import CompiledTarget, compile_programs
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.blas import one_blas_thread
from iterlap_jax._numerics.compiling import (
    WHOLE_FITS,
    jitted,
)
from iterlap_jax._numerics.hardware import compiler_options
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad
from iterlap_jax._results.findings import Findings
from iterlap_jax._running import progress
from iterlap_jax._running.edges import within_edges
from iterlap_jax._running.guidance import Approximation
from iterlap_jax._running.inputs import Inputs, Options
from iterlap_jax._running.last_stage import chains_on_numpy
from iterlap_jax._running.members import Batch, fit_members, fit_on_devices
from iterlap_jax._running.pipeline import (
    approximate_traced,
    fit_integrating_out,
    fit_mixture,
    fit_traced,
    stay_silent,
)
from iterlap_jax._running.precision import should_widen, widen_inputs

# A mixture that is of no use after this share of its allowance will likely give way to chains.
_DOUBTFUL_SHARE = 0.3


def approximate(
    inputs: Inputs, options: Options, allowance: Allowance, evaluator: CompiledEvaluator | None
) -> Approximation:
    """One approximation of a plain call, in NumPy arrays. A nested one needs the `evaluator`."""
    if not options.jit and inputs.method._runs_on_numpy:
        found = _run_at_once(inputs, allowance, evaluator)
    else:
        found = jax.device_get(_run_compiled(inputs, bool(options.progress)))
        allowance.ledger.charge(found.findings.diagnostics.num_evaluations)
    target = functools.partial(_target_of, inputs, allowance.ledger, evaluator, inputs.density)
    with np.errstate(all="ignore"):
        seed = sobol.derive(sobol.seed_from(jax.device_get(inputs.key_data)), -5)
        return found._replace(findings=within_edges(found.findings, target, allowance.ledger, seed))


def _target_of(
    inputs: Inputs, ledger: Ledger, evaluator: CompiledEvaluator | None, density: Program
) -> CompiledTarget:
    """For the density of `inputs`, or one with other data. It shares an `evaluator`'s programs."""
    layout = inputs.space.layout
    if evaluator is None:
        return CompiledTarget(density, layout.dim, compile_programs(density, layout.origin), ledger)
    return CompiledTarget(density, layout.dim, evaluator.with_data(density).programs(), ledger)


def run_chains(
    inputs: Inputs, guide: Approximation | None, ledger: Ledger
) -> tuple[Findings, ValueAndGrad]:
    """Run the chains of a plain call from the host. Their compiled density comes second."""
    bar = progress.current()
    bar.begin(LEAST_ESS, "effective draws")
    with np.errstate(all="ignore"), one_blas_thread():
        return chains_on_numpy(on_host(inputs), guide, ledger, bar.show_chains)


# JAX refuses to call a compiled program while the user has turned `jit` off.
@jax.disable_jit(False)
def run_inside(inputs: Inputs, shows_bar: bool) -> Findings:
    """Run one fit as part of the caller's program."""
    findings = _program(fit_traced, inputs, shows_bar, {})(inputs)
    if shows_bar:
        progress.close_after(findings.diagnostics.l1_error)
    return findings


@jax.disable_jit(False)
def run_batch(batch: Batch, report: Callable[[Findings], Any] = id) -> Findings:
    """Run the whole fits of a batch, compiled. A plain call gets NumPy arrays."""
    if inside_transformation(batch):
        return jitted(fit_members, batch, cache=WHOLE_FITS)(batch)
    if not should_widen():
        return fit_on_devices(batch, report)
    # Each member's density is traced in float32 first, so its numbers stay as JAX would cut them.
    members = jax.tree.map(lambda leaf: leaf.astype(jax.typeof(leaf).dtype), batch.members)
    with jax.enable_x64(True):
        shared = dataclasses.replace(widen_inputs(batch.shared), density=batch.shared.density)
        return fit_on_devices(Batch(shared, members, batch.chunk_size), report)


def on_host(inputs: Inputs) -> Inputs:
    """With NumPy arrays for what the algorithms compute with."""
    fields = {name: getattr(inputs, name) for name in ("region", "starts", "key_data", "earlier")}
    return dataclasses.replace(inputs, **jax.device_get(fields))


def _run_at_once(
    inputs: Inputs, allowance: Allowance, evaluator: CompiledEvaluator | None
) -> Approximation:
    inputs, ledger, layout = on_host(inputs), allowance.ledger, inputs.space.layout
    bar = progress.current()
    bar.begin(inputs.method.max_components, "components")
    lacks_kernel = allowance.yields and inputs.nesting is None

    def charge_mixture(size: Any, spent: Any) -> None:
        # A mixture counts its own evaluations. A nested fit's are counted where they are made.
        new = max(0, int(spent) - allowance.evaluations_spent)
        ledger.charge(new, new * cost_of_algebra(layout.dim, int(size)))

    # The algorithms compute with infinities and NaN on purpose.
    with np.errstate(all="ignore"):

        def checkpoint(size: Any, error: Any, spent: Any) -> Any:
            nonlocal lacks_kernel
            is_last = False
            if inputs.nesting is None:
                charge_mixture(size, spent)
                is_last = spent + inputs.method.diagnostic_draws > allowance.evaluations
            allowance.note(float(error))
            is_doubtful = allowance.share_spent > _DOUBTFUL_SHARE and not error < USABLE_ERROR
            if is_doubtful and lacks_kernel:
                # The mixture leaves a core idle.
                compile_kernel(inputs.density, None, layout.origin)
                lacks_kernel = False
            return bar.show_mixture(size, error, spent) | is_last | (allowance.share_spent > 1)

        if inputs.nesting is not None:
            assert evaluator is not None
            evaluator.prepare(inputs.nesting.split.num_products)
            with one_blas_thread():
                return fit_integrating_out(inputs, evaluator, checkpoint, allowance)

        targets = functools.partial(_target_of, inputs, ledger, evaluator)
        found = fit_mixture(inputs, targets, checkpoint)[0]
        charge_mixture(0, found.findings.diagnostics.num_evaluations)
        return found


def _run_compiled(inputs: Inputs, shows_bar: bool) -> Approximation:
    program = _program(approximate_traced, inputs, shows_bar, compiler_options(quickly=True))
    if not shows_bar:
        return program(inputs)
    compiled = program.lower(inputs).compile()
    progress.current().begin(inputs.method.max_components, "components")
    return progress.run_with_bar(lambda: compiled(inputs))


def _program(function: Any, inputs: Inputs, shows_bar: bool, options: dict[str, Any]) -> Any:
    show = progress.report_by_callback if shows_bar else stay_silent
    return jitted(function, inputs, cache=WHOLE_FITS, options=options, show=show)

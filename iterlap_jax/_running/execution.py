"""The one place that decides how a fit runs.

| the call | how it runs |
|---|---|
| under a transformation | as part of the caller's program |
| plain, on a CPU | on NumPy, until the same model has been fitted often with nothing latent |
| plain, otherwise | as one compiled program |
| a plain batch | compiled, and spread over cores and devices |
"""

import contextlib
import dataclasses
from typing import Any

import jax

from iterlap_jax._checks import inside_transformation
from iterlap_jax._fitting.method import Method
from iterlap_jax._model.evaluator import CompiledEvaluator
from iterlap_jax._numerics.compiling import WHOLE_FITS, Recent, jitted, signature
from iterlap_jax._numerics.hardware import compiler_options, on_cpu
from iterlap_jax._results.findings import Findings
from iterlap_jax._running import progress
from iterlap_jax._running.inputs import Inputs
from iterlap_jax._running.members import Batch, fit_members, fit_on_devices
from iterlap_jax._running.pipeline import run_on_numpy, run_traced, stay_silent

# NumPy adds 5 to 10 µs to an evaluation, so this many cost about as much as compiling the fit.
_EVALUATIONS_BEFORE_COMPILING = 1_000_000
# A few refits are no loop, however hard each one is.
_FITS_BEFORE_COMPILING = 20
# The L1 error above which an impatient fit gives up, by the size to which it would grow.
_HOPELESS_ERRORS = {4: 1.0, 8: 0.7, 16: 0.5}


@dataclasses.dataclass
class _Usage:
    """What `jit=None` has spent on one model. Counts, unlike times, repeat exactly."""

    num_fits: int = 0
    num_evaluations: int = 0

    @property
    def compiling_pays(self) -> bool:
        return (
            self.num_fits >= _FITS_BEFORE_COMPILING
            and self.num_evaluations >= _EVALUATIONS_BEFORE_COMPILING
        )


# Fewer models are counted than can stay compiled, or a long cycle of them would keep compiling.
_USAGE = Recent(WHOLE_FITS.capacity // 2)


def runs_on_numpy(method: Method, jit: bool | None) -> bool:
    """Whether a plain call starts without compiling the whole fit."""
    return not jit and on_cpu() and method._runs_on_numpy


# JAX refuses to call a compiled program while the user has turned `jit` off.
@jax.disable_jit(False)
def run_fit(
    inputs: Inputs,
    jit: bool | None,
    shows_bar: bool,
    is_impatient: bool = False,
    evaluator: CompiledEvaluator | None = None,
) -> Findings:
    """Run one fit. On NumPy, one that `is_impatient` stops growing a mixture that is far off."""
    if inside_transformation(inputs):
        return _run_inside(inputs, shows_bar)
    if not runs_on_numpy(inputs.method, jit):
        return _run_compiled(inputs, shows_bar)
    # A nested fit spends its time in the density, and compiles slowly.
    is_counted = jit is None and inputs.nesting is None
    usage = _USAGE.get(signature(inputs), _Usage) if is_counted else _Usage()
    if usage.compiling_pays:
        return _run_compiled(inputs, shows_bar)
    findings = _run_at_once(inputs, shows_bar, is_impatient, evaluator)
    usage.num_fits += 1
    usage.num_evaluations += int(findings.diagnostics.num_evaluations)
    return findings


@jax.disable_jit(False)
def run_batch(batch: Batch, shows_bar: bool) -> Findings:
    """Run the fits of a batch."""
    if inside_transformation(batch):
        return jitted(fit_members, batch, cache=WHOLE_FITS)(batch)
    return fit_on_devices(batch, shows_bar)


def _run_at_once(
    inputs: Inputs, shows_bar: bool, is_impatient: bool, evaluator: CompiledEvaluator | None
) -> Findings:
    bar = progress.showing(inputs.method.max_components)
    with bar if shows_bar else contextlib.nullcontext(stay_silent) as show:

        def report(size: Any, error: Any, counter: Any) -> Any:
            limits = (limit for least, limit in _HOPELESS_ERRORS.items() if size >= least)
            return show(size, error, counter) | (is_impatient and error > min(limits, default=2))

        return run_on_numpy(inputs, report, evaluator)


def _run_compiled(inputs: Inputs, shows_bar: bool) -> Findings:
    program = _program(inputs, shows_bar, compiler_options(quickly=True))
    if not shows_bar:
        return program(inputs)
    compiled = program.lower(inputs).compile()
    return progress.run_with_bar(lambda: compiled(inputs), inputs.method.max_components)


def _run_inside(inputs: Inputs, shows_bar: bool) -> Findings:
    findings = _program(inputs, shows_bar, {})(inputs)
    if shows_bar:
        progress.close_after(findings.diagnostics.l1_error)
    return findings


def _program(inputs: Inputs, shows_bar: bool, options: dict[str, Any]) -> Any:
    report = progress.report_by_callback if shows_bar else stay_silent
    return jitted(run_traced, inputs, cache=WHOLE_FITS, options=options, report=report)

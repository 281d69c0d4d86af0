"""The fits that one call tries, in order, until one is reliable."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import jax
import numpy as np

from iterlap_jax._checks import inside_transformation
from iterlap_jax._diagnosis.status import CANNOT_START, is_failure
from iterlap_jax._diagnosis.verdict import Fault, failed_checks
from iterlap_jax._fitting.method import split_options
from iterlap_jax._fitting.nested.plan import (
    Kind,
    Plan,
    blind_plan,
    make_plan,
    share_of_work,
    with_averaging,
)
from iterlap_jax._fitting.nested.probe import Structure, probe
from iterlap_jax._fitting.nested.split import split_for
from iterlap_jax._fitting.refined.method import RefinedIterLap
from iterlap_jax._model.evaluator import CompiledEvaluator
from iterlap_jax._numerics.sparsity import dense_arrangement
from iterlap_jax._results.causes import is_beyond_any_choice
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.result import Fit
from iterlap_jax._running import limits
from iterlap_jax._running.choice import Guess, Names, latent_mask
from iterlap_jax._running.execution import run_fit, runs_on_numpy
from iterlap_jax._running.inputs import Inputs, Nesting

# Up to this size a mixture over all parameters is quick, and keeps all its uses.
_SMALL_DIM = 16
# Beyond this size it is no use as a last resort.
_MAX_FALLBACK_DIM = 200
_QUICK_DIM, _MAX_GAUSSIAN_ERROR = 32, 1.4
_ONE_GAUSSIAN = RefinedIterLap(max_components=1, num_final_steps=1, num_scouts=0)
_POOR_ESS, _HOPELESS_ESS, _POOR_L1_ERROR = 0.3, 0.02, 0.55


@dataclasses.dataclass(frozen=True)
class Request:
    """A fit, and how the user wants it run."""

    inputs: Inputs
    jit: bool | None
    shows_bar: bool
    warm_start: Fit | None

    @functools.cached_property
    def evaluator(self) -> CompiledEvaluator:
        """The one that all nested attempts of a plain call share, and that counts their work."""
        with jax.disable_jit(False):
            return CompiledEvaluator(self.inputs.density, self.inputs.space.layout.origin)


def with_blind_nesting(inputs: Inputs, names: Names) -> Inputs:
    """Inputs that integrate out `names`, where no value can be seen to find a structure."""
    layout = inputs.space.layout
    limits.check_nested_size(layout, names, is_traced=True)
    is_latent = latent_mask(layout, names)
    split = split_for(is_latent, dense_arrangement(int(is_latent.sum())))
    return dataclasses.replace(inputs, nesting=Nesting(split, blind_plan(inputs.method), names))


def run_as_named(request: Request, names: Names) -> Findings:
    """Integrate out exactly `names`."""
    inputs = request.inputs
    if not names:
        return _run_plain(request)
    if inside_transformation(inputs):
        nested = _continuing(with_blind_nesting(inputs, names), request.warm_start)
        return run_fit(nested, request.jit, request.shows_bar)
    limits.check_nested_size(inputs.space.layout, names, is_traced=False)
    structure = _probe(request, names)
    if structure is None:
        raise limits.too_dense(inputs.space.layout, names)
    return _best(_run_nested(request, names, structure))


def run_as_guessed(request: Request, guess: Guess) -> Findings:
    """Try the model's suggestions and a fit with nothing integrated out, the likeliest first."""
    layout, earlier = request.inputs.space.layout, request.warm_start
    choices = guess.choices
    if earlier is not None and earlier.latent:
        choices = tuple(dict.fromkeys([earlier.latent, *choices]))
    if not limits.suits_a_mixture(layout, request.inputs.method, len(request.inputs.starts)):
        if choices:
            limits.check_nested_size(layout, choices[0], is_traced=False)
        return run_as_named(request, choices[0] if choices else ())
    choices = tuple(names for names in choices if limits.suits_nesting(layout, names))
    return _best(_in_order(request, choices, guess.is_centred)) if choices else _run_plain(request)


def _in_order(request: Request, choices: tuple[Names, ...], is_centred: bool) -> Iterator[Findings]:
    layout, earlier = request.inputs.space.layout, request.warm_start
    structure_of = functools.cache(functools.partial(_probe, request))
    if earlier is not None:
        is_plain_first = not earlier.latent
    elif is_centred or layout.dim <= _SMALL_DIM or choices[0] == layout.names:
        is_plain_first = not is_centred
    else:
        # Group effects leave most of the Hessian empty. A regression's coefficients do not.
        found = structure_of(choices[0])
        is_plain_first = found is None or found.split.is_dense
    has_result = is_plain_first and _is_near_gaussian(request)
    if has_result:
        yield _run_plain(request, is_impatient=layout.dim > _SMALL_DIM)
    if earlier is None and len(choices) > 1:
        quick = [names for names in choices if (s := structure_of(names)) and s.is_quick]
        choices = tuple(dict.fromkeys([*quick, *choices]))
    for rank, names in enumerate(choices):
        structure = structure_of(names)
        if structure is not None:
            yield from _run_nested(request, names, structure, rank)
            has_result = True
    is_untried = not is_plain_first and layout.dim <= _MAX_FALLBACK_DIM
    if not has_result or (is_untried and _is_near_gaussian(request)):
        yield _run_plain(request, is_impatient=True)


def _is_near_gaussian(request: Request) -> bool:
    """Whether a mixture over all parameters is worth trying. In many dimensions it fails slowly."""
    inputs = request.inputs
    if inputs.space.layout.dim <= _QUICK_DIM or request.warm_start is not None:
        return True
    method, options = split_options(_ONE_GAUSSIAN)
    trial = run_fit(dataclasses.replace(inputs, method=method, options=options), False, False)
    return bool(trial.diagnostics.l1_error < _MAX_GAUSSIAN_ERROR)


def _best(attempts: Iterator[Findings]) -> Findings:
    """The first that is reliable, or else the one whose weights are most even."""
    best: Findings | None = None
    best_score = -math.inf
    for findings in attempts:
        if findings.reliable or int(findings.status) in CANNOT_START:
            return findings
        seen = jax.device_get(findings)
        if is_beyond_any_choice(seen):
            return findings
        figures = seen.diagnostics
        score = float(
            np.nan_to_num(np.clip(1 - figures.l1_error / 2, 0, figures.relative_ess), nan=-1)
        )
        # A fault of the latent parameters says more than a plain fit that has collapsed.
        is_hopeless = best is not None and findings._nested is None and score < 0.1
        if score > best_score and not is_hopeless:
            best, best_score = findings, score
    assert best is not None
    return best


def _run_plain(request: Request, is_impatient: bool = False) -> Findings:
    inputs = request.inputs
    limits.check_size(inputs.space.layout, inputs.method, len(inputs.starts))
    if request.warm_start is not None:
        inputs = dataclasses.replace(inputs, earlier=request.warm_start.mixture)
    return run_fit(inputs, request.jit, request.shows_bar, is_impatient)


def _run_nested(
    request: Request, names: Names, structure: Structure, rank: int = 0
) -> Iterator[Findings]:
    """A fit, and then one with more effort if that may help."""
    inputs, (split, kind) = request.inputs, structure

    def plan_for(effort: int) -> Plan:
        plan = make_plan(kind, split, inputs.density.code.size, inputs.method, effort)
        return dataclasses.replace(plan, rank=rank)

    def run(inputs: Inputs) -> Findings:
        return run_fit(inputs, request.jit, request.shows_bar, evaluator=request.evaluator)

    first = dataclasses.replace(inputs, nesting=Nesting(split, plan_for(0), names))
    findings = run(_continuing(first, request.warm_start))
    yield findings
    plan = _second_plan(request, plan_for(1), findings)
    if plan is not None:
        assert findings._nested is not None
        is_continued = inputs.method._takes_warm_start and not plan.averages
        earlier = findings._nested.outer if is_continued else None
        yield run(dataclasses.replace(inputs, nesting=Nesting(split, plan, names), earlier=earlier))


def _second_plan(request: Request, plan: Plan, findings: Findings) -> Plan | None:
    status, figures = jax.device_get((findings.status, findings.diagnostics))
    faults = {check.fault for check in failed_checks(figures)}
    is_sound = faults.isdisjoint({Fault.ROUNDING, Fault.FLOAT_LIMITS})
    # A large field that took this much work is itself the cause, which no outer mixture mends.
    most = 0.5 if plan.kind is Kind.ANNEALING and not plan.keeps_draws else 1
    if is_failure(status) or not is_sound or share_of_work(plan, *request.evaluator.work) > most:
        return None
    method = request.inputs.method
    can_average = isinstance(method, RefinedIterLap) and runs_on_numpy(method, request.jit)
    is_uneven = figures.relative_ess < _POOR_ESS or figures.l1_error > _POOR_L1_ERROR
    # In a large field averaging takes minutes.
    if plan.kind is Kind.ANNEALING and is_uneven and can_average and plan.keeps_draws:
        return with_averaging(plan)
    return plan if figures.relative_ess > _HOPELESS_ESS else None


def _continuing(inputs: Inputs, earlier: Fit | None) -> Inputs:
    """Inputs that continue from the outer mixture of an earlier fit with the same choice."""
    assert inputs.nesting is not None
    if earlier is None or earlier._nested is None or earlier.latent != inputs.nesting.names:
        return inputs
    return dataclasses.replace(inputs, earlier=earlier._nested.outer)


# JAX refuses to call a compiled program while the user has turned `jit` off.
@jax.disable_jit(False)
def _probe(request: Request, names: Names) -> Structure | None:
    is_latent = latent_mask(request.inputs.space.layout, names)
    with np.errstate(all="ignore"):
        return probe(request.evaluator, np.asarray(request.inputs.starts), is_latent)

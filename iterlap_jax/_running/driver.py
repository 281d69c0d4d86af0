"""The way through one call: approximate, correct, judge. One ledger counts all of its work."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from iterlap_jax._checks import AlteredModelError, inside_transformation
from iterlap_jax._diagnosis.status import CANNOT_START, Status, is_failure
from iterlap_jax._diagnosis.verdict import without_search
from iterlap_jax._fitting.nested import plan as plans
from iterlap_jax._fitting.nested.probe import Structure, probe
from iterlap_jax._fitting.nested.split import split_for
from iterlap_jax._model.evaluator import CompiledEvaluator
from iterlap_jax._model.ledger import MAX_COUNT, Allowance, Ledger
from iterlap_jax._model.oracle import Oracle
from iterlap_jax._model.target import compile_programs
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._numerics.hardware import on_host_if
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad
from iterlap_jax._numerics.sparsity import dense_arrangement
from iterlap_jax._results.causes import is_beyond_any_choice, is_beyond_chains
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._results.result import Fit
from iterlap_jax._running import execution, limits, progress
from iterlap_jax._running.choice import Guess, Names, latent_mask
from iterlap_jax._running.cross_check import is_sharp_in_float32, mismatch_in
from iterlap_jax._running.guidance import Approximation
from iterlap_jax._running.inputs import Inputs, Nesting, Options
from iterlap_jax._running.precision import in_float32, should_widen, widen_inputs
from iterlap_jax._running.routes import Attempt, Prospect, Step, Verdict, Way, next_step
from iterlap_jax._running.situation import assess

# What a nested fit may cost where chains do not bound it: 15 s, or a short run of NUTS.
_NESTED_COST, _NESTED_GRADIENTS = 15e9, 50_000
# With fewer evaluations left, chains could not even warm up.
_LEAST_FOR_CHAINS = 2000
# Of a limit under this, an approximation may have all. Beyond it, half is kept for chains.
_SMALL_LIMIT = 20_000


def drive(
    inputs: Inputs,
    options: Options,
    latent: Names | Guess,
    warm_start: Fit | None,
    oracle: Callable[[], Oracle],
) -> tuple[Findings, tuple[str, ...]]:
    """The findings, and in words the attempts that did not make its draws."""
    if not inside_transformation(inputs):
        with progress.showing(options.progress):
            findings, tried = drive_plainly(inputs, options, latent, warm_start, oracle())
        return jax.device_put(findings), tried
    assert not isinstance(latent, Guess)
    inputs = _continuing(for_tracing(inputs, latent, options), warm_start)
    return execution.run_inside(inputs, bool(options.progress)), ()


# JAX refuses to call a compiled program while the user has turned `jit` off.
@jax.disable_jit(False)
def drive_plainly(
    inputs: Inputs,
    options: Options,
    latent: Names | Guess,
    warm_start: Fit | None,
    oracle: Oracle | None = None,
    may_widen: bool = True,
) -> tuple[Findings, tuple[str, ...]]:
    """Run a fit outside any transformation, with the host driving it on any device.

    It returns the findings in NumPy arrays, and in words the attempts that did not make the draws.

    Raises:
        AlteredModelError: If the `oracle` shows that another density was fitted than the model's,
            and a fit without widening does not mend that.
    """
    widens = may_widen and should_widen()
    with on_host_if(inputs.density.is_small and not options.jit):
        if oracle is not None:
            oracle.start()
        with jax.enable_x64(widens or has_x64()):
            fitted = widen_inputs(inputs) if widens else inputs
            call = _Call(fitted, options, latent, warm_start)
            findings, tried = call.run()
            mismatch = oracle and mismatch_in(findings, fitted.starts[0], oracle, call.evaluate)
            if widens:
                with np.errstate(all="ignore"):
                    findings = in_float32(findings, execution.on_host(fitted))
        if not (oracle and mismatch):
            return findings, tried
        if not widens:
            raise AlteredModelError(mismatch.describe(oracle))
        if not is_sharp_in_float32(inputs.density, findings, mismatch):
            return findings, tried
    return drive_plainly(inputs, options, latent, warm_start, oracle, may_widen=False)


def for_tracing(inputs: Inputs, names: Names, options: Options) -> Inputs:
    """The one route of a fit in which no value can be seen, to find a structure or to choose."""
    layout, nesting = inputs.space.layout, None
    if names:
        limits.check_nested_size(layout, names, is_traced=True)
        is_latent = latent_mask(layout, names)
        split = split_for(is_latent, dense_arrangement(int(is_latent.sum())))
        nesting = Nesting(split, plans.blind_plan(inputs.method), names)
    else:
        limits.check_size(layout, inputs.method, len(inputs.starts))
    limit = _as_count(options.max_evaluations or math.inf)
    return dataclasses.replace(
        inputs, nesting=nesting, max_evaluations=limit, ends_with_chains=bool(options.chains)
    )


def _as_count(limit: float) -> np.int32 | None:
    return None if limit == math.inf else np.int32(min(limit, MAX_COUNT))


def _continuing(inputs: Inputs, earlier: Fit | None) -> Inputs:
    """Inputs that continue from an earlier fit's mixture, if that is over the same parameters."""
    if earlier is None:
        return inputs
    mixture: Any = earlier.mixture
    if inputs.nesting is not None:
        mixture = (
            earlier._source.fitted(mixture) if earlier.latent == inputs.nesting.names else None
        )
    return dataclasses.replace(
        inputs, earlier=mixture if isinstance(mixture, GaussianMixture) else None
    )


class _Call:
    """A plain call, which can look at values and so choose its route."""

    def __init__(
        self, inputs: Inputs, options: Options, latent: Names | Guess, warm_start: Fit | None
    ) -> None:
        self._inputs, self._options, self._warm_start = inputs, options, warm_start
        self._situation = assess(inputs, options.chains, latent, warm_start)
        self._ledger = Ledger(self._situation.gradient_cost, options.max_evaluations)
        self._structures: dict[Names, Structure] = {}
        self._probed: dict[Names, Prospect | None] = {}
        self._tried: list[Attempt] = []
        self._found: list[Approximation] = []
        self._evaluate_by_chains: ValueAndGrad | None = None

    def run(self) -> tuple[Findings, tuple[str, ...]]:
        """Take steps until none is left."""
        while (step := next_step(self._situation, self._probed, self._tried)) is not None:
            is_spent = self._ledger.evaluations_left < _LEAST_FOR_CHAINS
            if is_spent and self._found and not self._options.chains:
                break
            if step.way is Way.PROBE:
                self._probed[step.names] = self._probe(step.names)
                continue
            before = self._ledger.cost
            found = self._run_chains() if step.way is Way.CHAINS else self._approximate(step)
            verdict = _judge(found.findings, self._options.has_proper_priors)
            self._found.append(found)
            self._tried.append(Attempt(step, verdict, self._ledger.cost - before))
        if not self._found:
            # Chains are barred, and each probe found its latent parameters too densely linked.
            raise limits.too_dense(self._inputs.space.layout, next(iter(self._situation.choices)))
        last = self._found[-1].findings
        if self._of_chains is not None:
            return self._concluded(last if last.reliable else self._of_chains)
        # An answer or a fault ends the call. Only poor approximations are left to choose among.
        is_poor = self._tried[-1].verdict is Verdict.POOR
        return self._concluded(_best(self._found) if is_poor else last)

    @property
    def _of_chains(self) -> Findings | None:
        return next((one.findings for one in self._found if one.findings._by_chains), None)

    def _run_chains(self) -> Approximation:
        limits.check_chain_size(self._inputs.space.layout)
        guide = max(self._found, key=_worth_as_a_guide, default=None)
        findings, self._evaluate_by_chains = execution.run_chains(self._inputs, guide, self._ledger)
        return Approximation(findings)

    def evaluate(self, points: Any) -> Any:
        """Give log densities and their gradients, by a program that the call has compiled."""
        if self._evaluate_by_chains is not None:
            return self._evaluate_by_chains(points)
        if self._probed:
            return self._evaluator.programs().gradients(points)
        # A fit that was compiled whole has none of these, and needs only one.
        origin = self._inputs.space.layout.origin
        return compile_programs(self._inputs.density, origin, lazily=True).gradients(points)

    @functools.cached_property
    def _evaluator(self) -> CompiledEvaluator:
        return CompiledEvaluator(
            self._inputs.density, self._inputs.space.layout.origin, self._ledger
        )

    def _probe(self, names: Names) -> Prospect | None:
        is_latent = latent_mask(self._inputs.space.layout, names)
        with np.errstate(all="ignore"):
            structure = probe(self._evaluator, np.asarray(self._inputs.starts), is_latent)
        if structure is None:
            return None
        self._structures[names] = structure
        count, cost = self._plan(names)[1:]
        if count > self._evaluations_allowed and self._situation.chains is not False:
            cost = math.inf
        return Prospect(
            cost,
            structure.split.is_dense,
            structure.is_quick,
            structure.split.is_chain,
            structure.is_concave,
        )

    def _plan(self, names: Names) -> tuple[plans.Plan, int, float]:
        """With its expected evaluations and cost."""
        (split, kind, _), gradient_cost = self._structures[names], self._ledger.gradient_cost
        plan = plans.make_plan(kind, split, gradient_cost, self._inputs.method)
        return plan, *plans.expected_work(plan, split, gradient_cost)

    @property
    def _evaluations_allowed(self) -> float:
        """For the next approximation."""
        left, chains = max(1, self._ledger.evaluations_left), self._situation.chains
        if chains is None:
            return max(left / 2, min(left, _SMALL_LIMIT))
        return left / 2 if chains else left

    def _allowance(self, step: Step) -> Allowance:
        situation, ledger, evaluations = self._situation, self._ledger, self._evaluations_allowed
        may_follow = situation.chains is not False and self._of_chains is None
        yields = may_follow and step != situation.wanted
        if step.way is Way.MIXTURE:
            # Without chains, one that is only a guess still gives way to a nested fit.
            is_bounded = yields or (step != situation.wanted and situation.choices)
            cost = situation.chains_cost if is_bounded else math.inf
            return Allowance(ledger, cost, evaluations, True, situation.search_patience)
        cost = max(_NESTED_COST, _NESTED_GRADIENTS * ledger.gradient_cost)
        if yields and (prospect := self._probed[step.names]):
            cost = situation.chains_cost * situation.favour(prospect)
        return Allowance(ledger, cost, evaluations, yields)

    def _approximate(self, step: Step) -> Approximation:
        inputs, allowance = self._inputs, self._allowance(step)
        if step.way is Way.NESTED:
            plan, count, _ = self._plan(step.names)
            plan = plans.within(plan, allowance.evaluations / count)
            nesting = Nesting(self._structures[step.names].split, plan, step.names)
            inputs = dataclasses.replace(inputs, nesting=nesting)
        inputs = dataclasses.replace(
            _continuing(inputs, self._warm_start), max_evaluations=_as_count(allowance.evaluations)
        )
        evaluator = self._evaluator if self._probed else None
        return execution.approximate(inputs, self._options, allowance, evaluator)

    def _concluded(self, findings: Findings) -> tuple[Findings, tuple[str, ...]]:
        tried = tuple(
            _in_words(attempt, found.findings)
            for attempt, found in zip(self._tried, self._found, strict=True)
            if found.findings is not findings
        )
        spent: Any = np.int32(min(self._ledger.evaluations, MAX_COUNT))
        diagnostics = findings.diagnostics._replace(num_evaluations=spent)
        if self._inputs.cuts_search_short:
            diagnostics = without_search(diagnostics)
        return dataclasses.replace(findings, diagnostics=diagnostics), tried


def _judge(findings: Findings, has_proper_priors: bool) -> Verdict:
    if findings.reliable:
        return Verdict.RELIABLE
    if int(findings.status) in CANNOT_START:
        return Verdict.FAULTY
    is_final = is_beyond_any_choice(findings)
    if is_beyond_chains(findings, has_proper_priors):
        return Verdict.FAULTY if is_final else Verdict.SUSPECT
    return Verdict.SYMMETRIC if is_final else Verdict.POOR


def _evenness(found: Approximation) -> float:
    figures = found.findings.diagnostics
    return float(np.nan_to_num(np.clip(1 - figures.l1_error / 2, 0, figures.relative_ess), nan=-1))


def _best(attempts: list[Approximation]) -> Findings:
    """The one whose weights are most even."""
    # A fault of the latent parameters says more than a plain fit after it that has collapsed.
    later = [one for one in attempts[1:] if one.findings._source.latent or _evenness(one) >= 0.1]
    return max([attempts[0], *later], key=_evenness).findings


def _worth_as_a_guide(found: Approximation) -> tuple[bool, bool, float]:
    has_modes = found.modes is not None and found.findings.diagnostics.num_modes > 1
    has_rival = found.rivals is not None and np.isfinite(np.asarray(found.rivals)).all()
    return bool(found.findings.reliable), bool(has_modes or has_rival), _evenness(found)


def _in_words(attempt: Attempt, findings: Findings) -> str:
    if attempt.step.way is Way.CHAINS:
        return "chains, which failed their checks"
    what = f"integrating out {', '.join(attempt.step.names)}" if attempt.step.names else "a mixture"
    if attempt.verdict is Verdict.RELIABLE:
        return f"{what}, which passed its checks"
    if int(findings.status) in (Status.TOO_COSTLY, Status.MAX_EVALUATIONS):
        return f"{what}, which cost too much"
    return f"{what}, which {'failed' if is_failure(findings.status) else 'failed its checks'}"

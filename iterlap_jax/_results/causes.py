"""Why a fit is not reliable, in words: the likeliest cause, its parameters, and what to try."""

import math
from typing import Any, NamedTuple

import numpy as np

from iterlap_jax._diagnosis.status import CANNOT_START, Status, is_failure
from iterlap_jax._diagnosis.verdict import Fault, failed_checks
from iterlap_jax._model.layout import Layout, entry_name
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.suspects import Trouble, find_suspects

_MAX_NAMES = 4
_ENABLE_X64 = 'Enable x64 with jax.config.update("jax_enable_x64", True), and give float64 inputs'
_MORE_COMPONENTS = "Use RefinedIterLap with more max_components"
_OTHER_FORM = "Try the other of the centred and non-centred forms"


class Cause(NamedTuple):
    """Two sentences without their stops. `what` may have a place for the parameters' names."""

    what: str
    advice: str
    advice_in_float32: str | None = None


_CAUSES = {
    Trouble.NAN_GRADIENT: Cause(
        "the log density is finite, but its gradient in {names} is NaN. The usual cause is NaN or "
        "inf in data that a mask or jnp.where removes only after it has been used",
        "Replace those values before they meet a parameter, as with np.nan_to_num",
    ),
    Trouble.SOLVER_FAILS: Cause(
        "a solver raises, or gives NaN, at values of {names} that the posterior reaches",
        "Let it solve there, as with a higher max_steps",
    ),
    Trouble.COLLAPSE: Cause(
        "the scale {names} ran to zero, where the density keeps rising, and the fit collapsed",
        "Integrate out the parameters that it scales, by naming them in `latent`",
    ),
    Trouble.IGNORED: Cause(
        "the density does not depend on {names}, so the posterior is improper",
        "Remove that from the model, or give it a proper prior",
    ),
    Trouble.INFINITE: Cause(
        "the log density is +inf at some values of {names}, as when a divisor underflows",
        "Compute it in logs throughout, as with logcdf and logsumexp",
        _ENABLE_X64,
    ),
    Trouble.ROUNDING: Cause(
        "floating-point rounding is too coarse for the density, at the values of {names}",
        "Centre and rescale the data and parameters, or tighten a solver's tolerance",
        _ENABLE_X64,
    ),
    Trouble.UNBOUNDED: Cause(
        "the density keeps rising, or stays flat, along {names}, so it is probably improper",
        "Put a proper prior there",
    ),
    Trouble.RIDGE: Cause(
        "the density is flat, or nearly so, along a combination of {names}",
        "Drop one of them, or give it a proper prior",
        "Centre the predictors or enable x64, unless one of them is redundant",
    ),
    Trouble.HEAVY_TAILS: Cause(
        "the tails of {names} reach far beyond the mode, and may have no end",
        "Put a proper prior with lighter tails there, or on the scale that governs them",
    ),
    Trouble.FLOAT_LIMITS: Cause(
        "{names} runs to the limits of floating point, so the posterior is probably improper",
        "Put a prior with lighter tails there",
    ),
    Trouble.PERIOD: Cause(
        "the density repeats in {names}, so its modes never end",
        "Bound each angle to one turn; in NumPyro, drop CircularReparam",
    ),
    Trouble.SWAPS: Cause(
        "the labels of {names} can be swapped, which gives more modes than a fit holds",
        "Order one of them, with il.ordered or NumPyro's OrderedTransform",
    ),
    Trouble.SIGNS: Cause(
        "the signs of {names} can be flipped, which gives more modes than a fit holds",
        "Make one entry positive for each free sign",
    ),
    Trouble.TWINS: Cause(
        "many values of {names} fit equally well, so the model does not identify them",
        "Fix or bound one of them",
    ),
    Trouble.SCATTER: Cause(
        "there are more modes in {names} than the mixture holds, and even light ones bear on an sd",
        "Narrow the prior or the bounds there",
    ),
    Trouble.FUNNEL: Cause(
        "the scale {names} is tiny at the mode, so the density is a funnel",
        "Integrate out the parameters that it scales, by naming them in `latent`",
    ),
    Trouble.EDGE: Cause(
        "the density ends at a hard edge in {names}, which Gaussians cannot follow",
        "Declare the edge as a bound, in `constraints` or in the prior's support",
    ),
    Trouble.MISFIT: Cause(
        "the mixture misses the target's shape, most of all in {names}", _MORE_COMPONENTS
    ),
    Trouble.DIVERGENCES: Cause(
        "the chains diverge near some values of {names}, as in the neck of a deep funnel",
        "Integrate out what a scale governs, by naming it in `latent`, or use the non-centred form",
    ),
    Trouble.ROUGH_SDS: Cause(
        "the sds of {names} rest on values that the chains seldom reach",
        "Put a prior with lighter tails there, or raise `max_evaluations`",
    ),
    Trouble.UNMIXED: Cause(
        "the chains have not mixed, least of all in {names}",
        "Give those a tighter prior or another parameterisation, or raise `max_evaluations`",
    ),
}
_CAUSES[Trouble.DEEP_FUNNEL] = _CAUSES[Trouble.FUNNEL]
_LEFT_OUT = Cause(
    "the mixture leaves out modes that were seen, which differ in {names}", _MORE_COMPONENTS
)
_UNREACHED = Cause(
    "the chains seldom or never cross between modes, which differ in {names}",
    "Rule out all but one, by a prior or a bound",
)
_CUT_SHORT = Cause(
    "the work allowed ran out before the draws of {names} passed their checks",
    "Raise `max_evaluations`",
)
_LATENT_MISFIT = Cause(
    "the parameters that were integrated out are far from Gaussian, given the others", _OTHER_FORM
)

# Whatever checks failed, these explain them.
_ROOT_TROUBLES = (
    Trouble.NAN_GRADIENT,
    Trouble.SOLVER_FAILS,
    Trouble.COLLAPSE,
    Trouble.DEEP_FUNNEL,
    Trouble.IGNORED,
    Trouble.INFINITE,
    Trouble.UNBOUNDED,
    Trouble.RIDGE,
    Trouble.ROUNDING,
)
_SYMMETRIES = (Trouble.PERIOD, Trouble.SWAPS, Trouble.SIGNS, Trouble.TWINS)
_TROUBLES_OF = {
    Fault.ROUNDING: (Trouble.ROUNDING,),
    Fault.FLOAT_LIMITS: (Trouble.FLOAT_LIMITS,),
    Fault.MANY_MODES: (Trouble.EDGE, Trouble.SCATTER),
    Fault.LEFT_OUT: (Trouble.PERIOD, Trouble.SCATTER),
    Fault.SHAPE: (Trouble.FUNNEL, Trouble.EDGE, Trouble.HEAVY_TAILS, Trouble.MISFIT),
    Fault.OUTSIDE: (Trouble.EDGE,),
    Fault.DIVERGENCES: (Trouble.HEAVY_TAILS, Trouble.DIVERGENCES),
    Fault.MIXING: (Trouble.HEAVY_TAILS, Trouble.UNMIXED),
    Fault.TAILS: (Trouble.HEAVY_TAILS, Trouble.SCATTER, Trouble.ROUGH_SDS),
}
# Chains could only hide these: the density is at fault, not the approximation.
_FAULTS_OF_THE_DENSITY = (
    Trouble.NAN_GRADIENT,
    Trouble.SOLVER_FAILS,
    Trouble.IGNORED,
    Trouble.INFINITE,
    Trouble.UNBOUNDED,
    Trouble.RIDGE,
    Trouble.ROUNDING,
    Trouble.FLOAT_LIMITS,
    Trouble.PERIOD,
)


def is_beyond_any_choice(fit: Findings) -> bool:
    """Whether integrating out other parameters could only hide the trouble of an unreliable fit."""
    return _likeliest(fit)[0] in (
        Trouble.NAN_GRADIENT,
        Trouble.SWAPS,
        Trouble.SIGNS,
        Trouble.PERIOD,
    )


def is_beyond_chains(fit: Findings) -> bool:
    """Whether an unreliable approximation has shown a fault of the density itself."""
    trouble = _likeliest(fit)[0]
    # In float64, what looks like rounding is mostly a jump in the density. Chains look again.
    is_doubtful = trouble is Trouble.ROUNDING and fit.log_evidence.dtype == np.float64
    return trouble in _FAULTS_OF_THE_DENSITY and not is_doubtful


def _likeliest(fit: Findings) -> tuple[Trouble | None, Any]:
    """The trouble and its entries. None if the status says all that is known."""
    if int(fit.status) in CANNOT_START:
        return None, ()
    checks = [] if is_failure(fit.status) else failed_checks(fit.diagnostics, fit._by_chains)
    faults, suspects = [check.fault for check in checks], find_suspects(fit)
    candidates = [*_ROOT_TROUBLES, *(one for fault in faults for one in _TROUBLES_OF[fault])]
    # Copies without end reach so far out that rounding fails too.
    if Fault.MANY_MODES in faults:
        candidates = [Trouble.NAN_GRADIENT, Trouble.RIDGE, *_SYMMETRIES, *candidates]
    elif fit._by_chains and Fault.LEFT_OUT in faults:
        candidates = [*_ROOT_TROUBLES, Trouble.PERIOD, Trouble.SWAPS, Trouble.SIGNS, *candidates]
    # A file from an earlier release has no clues.
    fallback = _TROUBLES_OF[faults[0]][-1] if faults else None
    trouble = next((one for one in candidates if one in suspects), fallback)
    return trouble, suspects.get(trouble, ())  # type: ignore[arg-type]


def explain(fit: Findings, layout: Layout) -> str:
    """What is wrong with one unreliable fit, and what to try. Its arrays are NumPy's."""
    trouble, entries = _likeliest(fit)
    if trouble is None:
        return f"{Status(int(fit.status)).message}."
    cause = _CAUSES[trouble]
    if trouble is Trouble.SCATTER and fit.diagnostics.modes_exhausted:
        cause = _LEFT_OUT
    if trouble is Trouble.SCATTER and fit._by_chains:
        cause = _UNREACHED if fit.diagnostics.modes_exhausted else cause
    if trouble is Trouble.MISFIT and fit._source.latent:
        cause = _LATENT_MISFIT
    if trouble in (Trouble.MISFIT, Trouble.UNMIXED) and fit.status == Status.MAX_EVALUATIONS:
        cause = _CUT_SHORT
    in_float32 = layout.dtype == np.float32 if fit._clues is None else fit._clues.in_float32
    advice = (in_float32 and cause.advice_in_float32) or cause.advice
    return f"{cause.what.format(names=_names(entries, layout))}. {advice}."


def _names(entries: Any, layout: Layout) -> str:
    """A leaf's own name if most of its entries are meant, and else theirs."""
    names, start, entries = [], 0, np.asarray(entries, int)
    for name, shape, free_shape in zip(
        layout.names, layout.shapes, layout.free_shapes, strict=True
    ):
        size = math.prod(free_shape)
        own, start = entries[(start <= entries) & (entries < start + size)] - start, start + size
        # The unconstrained entries of a simplex are none of the user's.
        is_whole = shape != free_shape or (2 * len(own) > size and len(layout.names) > 1)
        if len(own) and is_whole:
            names.append(name)
        elif len(own):
            shown = np.sort(own[: _MAX_NAMES + 1])
            names += [entry_name(name, np.unravel_index(entry, shape)) for entry in shown]  # type: ignore[arg-type]
    more = " and others" if len(names) > _MAX_NAMES else ""
    return ", ".join(names[:_MAX_NAMES]) + more if names else "some parameters"

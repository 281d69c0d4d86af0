"""Why a fit is not reliable, in words: the likeliest cause, its parameters, and what to try."""

import math
from typing import Any, NamedTuple

import numpy as np

from iterlap_jax._diagnosis.status import CANNOT_START, Status, is_failure
from iterlap_jax._diagnosis.verdict import Fault, failed_checks
from iterlap_jax._model.layout import Layout, entry_name
from iterlap_jax._results.advice import Advice, Circumstances, advise
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.suspects import Trouble, find_suspects

_MAX_NAMES, _LARGE = 4, 1e8
_FOR_A_FUNNEL = Advice.NAME_LATENT, Advice.CHAINS, Advice.NON_CENTRE, Advice.OTHER_FORM
_FOR_CHAINS = Advice.RAISE_LIMIT, Advice.MORE_WORK, Advice.NON_CENTRE, Advice.OTHER_FORM
_FOR_NO_MODE = Advice.PROPER_PRIOR, Advice.OTHER_FORM


class Cause(NamedTuple):
    """`what` is a sentence without its stop, and may have a place for the parameters' names."""

    what: str
    advice: tuple[Advice, ...]  # The best first.


_CAUSES = {
    Trouble.NAN_GRADIENT: Cause(
        "the log density is finite, but its gradient in {names} is NaN, as when jnp.where "
        "discards a branch whose value or slope is not finite",
        (Advice.SAFE_BRANCH,),
    ),
    Trouble.SOLVER_FAILS: Cause(
        "a solver raises, or gives NaN, at values of {names} that the posterior reaches",
        (Advice.LET_SOLVE,),
    ),
    Trouble.COLLAPSE: Cause(
        "the scale {names} ran to zero, where the density keeps rising, and the fit collapsed",
        _FOR_A_FUNNEL,
    ),
    Trouble.IGNORED: Cause(
        "the density does not depend on {names}, so the posterior is improper", (Advice.REMOVE,)
    ),
    Trouble.INFINITE: Cause(
        "the log density is +inf at some values of {names}, as when a divisor underflows",
        (Advice.ENABLE_X64, Advice.USE_LOGS),
    ),
    Trouble.ROUNDING: Cause(
        "floating-point rounding is too coarse for the density, at the values of {names}",
        (Advice.ENABLE_X64, Advice.CENTRE),
    ),
    Trouble.UNBOUNDED: Cause(
        "the density keeps rising, or stays flat, along {names}, so it is probably improper",
        _FOR_NO_MODE,
    ),
    Trouble.RIDGE: Cause(
        "the density is flat, or nearly so, along a combination of {names}",
        (Advice.CENTRE_OR_X64, Advice.DROP_ONE, Advice.OTHER_FORM),
    ),
    Trouble.HEAVY_TAILS: Cause(
        "the tails of {names} reach far beyond the mode",
        (Advice.LIGHTER_PRIOR, Advice.CHAINS, *_FOR_CHAINS),
    ),
    Trouble.FLOAT_LIMITS: Cause(
        "{names} runs to the limits of floating point, as it would if the posterior were improper",
        (Advice.LIGHTER_PRIOR,),
    ),
    Trouble.PERIOD: Cause(
        "the density repeats in {names}, so its modes never end", (Advice.BOUND_ANGLE,)
    ),
    Trouble.SWAPS: Cause(
        "the labels of {names} can be swapped, which gives more modes than a fit holds",
        (Advice.ORDER,),
    ),
    Trouble.SIGNS: Cause(
        "the signs of {names} can be flipped, which gives more modes than a fit holds",
        (Advice.FIX_SIGN,),
    ),
    Trouble.TWINS: Cause(
        "many values of {names} fit equally well, so the model does not identify them",
        (Advice.FIX_ONE,),
    ),
    Trouble.SCATTER: Cause(
        "there are more modes in {names} than the mixture holds, and even light ones bear on an sd",
        (Advice.NARROW_PRIOR,),
    ),
    Trouble.FUNNEL: Cause(
        "the scale {names} is tiny at the mode, so the density is a funnel", _FOR_A_FUNNEL
    ),
    Trouble.EDGE: Cause(
        "the density ends at a hard edge in {names}, which Gaussians cannot follow",
        (Advice.DECLARE_EDGE,),
    ),
    Trouble.MISFIT: Cause(
        "the mixture misses the target's shape, most of all in {names}",
        (Advice.MORE_COMPONENTS, Advice.CHAINS),
    ),
    Trouble.DIVERGENCES: Cause(
        "the chains diverge near some values of {names}, as in the neck of a deep funnel",
        _FOR_A_FUNNEL,
    ),
    Trouble.ROUGH_SDS: Cause(
        "the sds of {names} rest on values that the chains seldom reach",
        (Advice.RAISE_LIMIT, Advice.MORE_WORK, Advice.LIGHTER_PRIOR),
    ),
    Trouble.UNMIXED: Cause("the chains have not mixed, least of all in {names}", _FOR_CHAINS),
    Trouble.FEW_DRAWS: Cause(
        "too few draws were weighed to judge the fit", (Advice.RAISE_LIMIT, Advice.MORE_DRAWS)
    ),
}
_CAUSES[Trouble.DEEP_FUNNEL] = _CAUSES[Trouble.FUNNEL]
_LEFT_OUT = Cause(
    "the mixture leaves out modes that were seen, which differ in {names}",
    (Advice.MORE_COMPONENTS, Advice.CHAINS),
)
_UNREACHED = Cause(
    "the chains seldom or never cross between modes, which differ in {names}",
    (Advice.NARROW_PRIOR,),
)
_CUT_SHORT = Cause(
    "the work allowed ran out before the draws of {names} passed their checks",
    (Advice.RAISE_LIMIT, Advice.CHAINS, *_FOR_CHAINS),
)
_UNEVEN = Cause("the weights of the draws are uneven, most of all in {names}", (Advice.CHAINS,))
_STEPS = Cause(
    "the log density has steps that its gradient does not show, as at a change point",
    (Advice.CHAINS, Advice.CENTRE),
)
_OVERFLOW = Cause("the draws of {names} are too large for float32", (Advice.ENABLE_X64,))
# For a status that no clue explains further.
_AFTER_STATUS = {
    Status.NO_MODE: _FOR_NO_MODE,
    Status.NO_LATENT_MODE: (Advice.UNNAME_LATENT, Advice.CHAINS),
    Status.WRONG_STRUCTURE: (Advice.CHAINS,),
    Status.SEVERAL_LATENT_MODES: (Advice.CHAINS,),
    Status.HEAVY_LATENT_TAILS: (Advice.LIGHTER_PRIOR, Advice.CHAINS),
    Status.TOO_COSTLY: (Advice.RAISE_LIMIT, Advice.CHAINS),
    Status.SOLVER_FAILS: (Advice.LET_SOLVE,),
}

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
    Fault.FEW_DRAWS: (Trouble.FEW_DRAWS,),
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
    trouble = _likeliest(fit)[0]
    if fit._by_chains and trouble in (Trouble.SCATTER, Trouble.TWINS):
        return True
    return trouble in (Trouble.NAN_GRADIENT, Trouble.SWAPS, Trouble.SIGNS, Trouble.PERIOD)


def is_beyond_chains(fit: Findings, has_proper_priors: bool) -> bool:
    """Whether an unreliable approximation has shown a fault of the density itself."""
    trouble = _likeliest(fit)[0]
    # In float64, what looks like rounding is mostly a jump in the density. Under proper priors,
    # what looks endless is mostly a funnel. Chains look again.
    is_doubtful = trouble is Trouble.ROUNDING and fit.log_evidence.dtype == np.float64
    is_doubtful |= has_proper_priors and trouble in (Trouble.UNBOUNDED, Trouble.RIDGE)
    return trouble in _FAULTS_OF_THE_DENSITY and not is_doubtful


def _likeliest(fit: Findings) -> tuple[Trouble | None, Any]:
    """The trouble and its entries. None if the status says all that is known."""
    if int(fit.status) in CANNOT_START:
        return None, ()
    checks = [] if is_failure(fit.status) else failed_checks(fit.diagnostics, fit._by_chains)
    faults, suspects = [check.fault for check in checks], find_suspects(fit)
    candidates = [*_ROOT_TROUBLES, *(one for fault in faults for one in _TROUBLES_OF[fault])]
    # At the limits of floats, rounding fails too.
    if Fault.FLOAT_LIMITS in faults:
        candidates.insert(candidates.index(Trouble.ROUNDING), Trouble.FLOAT_LIMITS)
    # Copies without end reach so far out that rounding fails too.
    if Fault.MANY_MODES in faults:
        candidates = [Trouble.NAN_GRADIENT, Trouble.RIDGE, *_SYMMETRIES, *candidates]
    elif fit._by_chains and Fault.LEFT_OUT in faults:
        candidates = [*_ROOT_TROUBLES, Trouble.PERIOD, Trouble.SWAPS, Trouble.SIGNS, *candidates]
    # A file from an earlier release has no clues.
    fallback = _TROUBLES_OF[faults[0]][-1] if faults else None
    trouble = next((one for one in candidates if one in suspects), fallback)
    return trouble, suspects.get(trouble, ())  # type: ignore[arg-type]


def explain(fit: Findings, layout: Layout, call: Circumstances) -> str:
    """What is wrong with one unreliable fit, and what to try. Its arrays are NumPy's."""
    (trouble, entries), status = _likeliest(fit), Status(int(fit.status))
    in_float32 = bool(layout.dtype == np.float32 if fit._clues is None else fit._clues.in_float32)
    if trouble is None and status not in _AFTER_STATUS:
        return f"{status.message}."
    cause = Cause(status.message, _AFTER_STATUS.get(status, ()))
    if trouble is not None:
        cause = _cause_of(trouble, fit, in_float32)
    advice = advise(cause.advice, fit, call, in_float32)
    return f"{cause.what.format(names=_names(entries, layout))}. {advice}."


def _cause_of(trouble: Trouble, fit: Findings, in_float32: bool) -> Cause:
    figures, clues = fit.diagnostics, fit._clues
    if trouble is Trouble.SCATTER and (figures.modes_exhausted or not figures.modes_searched):
        return _UNREACHED if fit._by_chains else _LEFT_OUT
    if trouble in (Trouble.MISFIT, Trouble.UNMIXED) and fit.status == Status.MAX_EVALUATIONS:
        return _CUT_SHORT
    if trouble is Trouble.MISFIT and fit._source.latent:
        return _UNEVEN
    if trouble is Trouble.FLOAT_LIMITS and in_float32 and clues:
        # The clues hold only what was at the limits before the draws were rounded.
        return _OVERFLOW if 2 * clues.at_limits.sum() < figures.edge_mass else _CAUSES[trouble]
    # Rounding of float64 so large would show in the size of the value or of a parameter.
    if trouble is Trouble.ROUNDING and clues and not in_float32:
        sizes = abs(clues.point).max(), np.nan_to_num(abs(fit.log_evidence))
        return _STEPS if max(sizes) < _LARGE else _CAUSES[trouble]
    return _CAUSES[trouble]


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

"""Why a fit is not reliable, in words: the likeliest cause, its parameters, and what to try."""

import math
from typing import Any, NamedTuple

import numpy as np

from iterlap_jax._diagnosis.clues import MAX_SUSPECTS, Clue
from iterlap_jax._diagnosis.status import Status, is_failure
from iterlap_jax._diagnosis.verdict import Diagnostics, Fault, failed_checks
from iterlap_jax._model.layout import Layout, entry_name

_ENABLE_X64 = 'Enable x64 with jax.config.update("jax_enable_x64", True), and give float64 inputs'
_MORE_COMPONENTS = "Use RefinedIterLap with more max_components"
_OTHER_FORM = "Try the other of the centred and non-centred forms"


class Cause(NamedTuple):
    """Two sentences without their stops. `what` may have a place for the parameters' names."""

    what: str
    advice: str
    advice_in_float32: str | None = None


_CAUSES = {
    Clue.NAN_GRADIENT: Cause(
        "the log density is finite, but its gradient in {names} is NaN. The usual cause is NaN or "
        "inf in data that a mask or jnp.where removes only after it has been used",
        "Replace those values before they meet a parameter, as with np.nan_to_num",
    ),
    Clue.SOLVER_FAILS: Cause(
        "a solver raises, or gives NaN, at values of {names} that the posterior reaches",
        "Let it solve there, as with a higher max_steps",
    ),
    Clue.COLLAPSE: Cause(
        "the scale {names} ran to zero, where the density keeps rising, and the fit collapsed",
        "Integrate out the parameters that it scales, by naming them in `latent`",
    ),
    Clue.IGNORED: Cause(
        "the density does not depend on {names}, so the posterior is improper",
        "Remove that from the model, or give it a proper prior",
    ),
    Clue.INFINITE: Cause(
        "the log density is +inf at some values of {names}, as when a divisor underflows",
        "Compute it in logs throughout, as with logcdf and logsumexp",
        _ENABLE_X64,
    ),
    Clue.ROUNDING: Cause(
        "floating-point rounding is too coarse for the density, at the values of {names}",
        "Centre and rescale the data and parameters, or tighten a solver's tolerance",
        _ENABLE_X64,
    ),
    Clue.UNBOUNDED: Cause(
        "the density keeps rising, or stays flat, along {names}, so it is probably improper",
        "Put a proper prior there",
    ),
    Clue.RIDGE: Cause(
        "the density is flat, or nearly so, along a combination of {names}",
        "Drop one of them, or give it a proper prior",
        "Centre the predictors or enable x64, unless one of them is redundant",
    ),
    Clue.HEAVY_TAILS: Cause(
        "the tails of {names} reach far beyond the mode, and may have no end",
        "Put a proper prior with lighter tails there",
    ),
    Clue.FLOAT_LIMITS: Cause(
        "{names} runs to the limits of floating point, so the posterior is probably improper",
        "Put a prior with lighter tails there",
    ),
    Clue.PERIOD: Cause(
        "the density repeats in {names}, so its modes never end",
        "Bound each angle to one turn; in NumPyro, drop CircularReparam",
    ),
    Clue.SWAPS: Cause(
        "the labels of {names} can be swapped, which gives more modes than the mixture holds",
        "Order one of them, with il.ordered or NumPyro's OrderedTransform",
    ),
    Clue.SIGNS: Cause(
        "the signs of {names} can be flipped, which gives more modes than the mixture holds",
        "Make one entry positive for each free sign",
    ),
    Clue.TWINS: Cause(
        "many values of {names} fit equally well, so the model does not identify them",
        "Fix or bound one of them",
    ),
    Clue.SCATTER: Cause(
        "there are more modes in {names} than the mixture holds, and none stands out",
        "Narrow the prior or the bounds there",
    ),
    Clue.FUNNEL: Cause(
        "the scale {names} is tiny at the mode, so the density is a funnel",
        "Integrate out the parameters that it scales, by naming them in `latent`",
    ),
    Clue.EDGE: Cause(
        "the density ends at a hard edge in {names}, which Gaussians cannot follow",
        "Declare the edge as a bound, in `constraints` or in the prior's support",
    ),
    Clue.MISFIT: Cause(
        "the mixture misses the target's shape, most of all in {names}", _MORE_COMPONENTS
    ),
}
_LEFT_OUT = Cause(
    "the mixture leaves out modes that were seen, which differ in {names}", _MORE_COMPONENTS
)
_LATENT_MISFIT = Cause(
    "the parameters that were integrated out are far from Gaussian, given the others", _OTHER_FORM
)

# Whatever checks failed, these explain them.
_ROOT_CLUES = (
    Clue.NAN_GRADIENT,
    Clue.SOLVER_FAILS,
    Clue.COLLAPSE,
    Clue.IGNORED,
    Clue.INFINITE,
    Clue.UNBOUNDED,
    Clue.RIDGE,
    Clue.ROUNDING,
)
_SYMMETRIES = (Clue.PERIOD, Clue.SWAPS, Clue.SIGNS, Clue.TWINS)
_CLUES_OF = {
    Fault.ROUNDING: (Clue.ROUNDING,),
    Fault.FLOAT_LIMITS: (Clue.FLOAT_LIMITS,),
    Fault.MANY_MODES: (Clue.SCATTER,),
    Fault.LEFT_OUT: (Clue.PERIOD, Clue.SCATTER),
    Fault.SHAPE: (Clue.FUNNEL, Clue.EDGE, Clue.HEAVY_TAILS, Clue.MISFIT),
}


def likeliest_cause(
    status: Any, figures: Diagnostics, suspects: Any, layout: Layout, is_nested: bool
) -> tuple[str, str]:
    """What is wrong with one unreliable fit, and what to try. Its arrays are NumPy's."""
    faults = [] if is_failure(status) else [check.fault for check in failed_checks(figures)]
    candidates = [*_ROOT_CLUES, *(clue for fault in faults for clue in _CLUES_OF[fault])]
    # Copies without end reach so far out that rounding fails too.
    if Fault.MANY_MODES in faults:
        candidates = [Clue.NAN_GRADIENT, Clue.COLLAPSE, *_SYMMETRIES, *candidates]
    if int(status) in (Status.NO_FINITE_START, Status.NAN_DENSITY):
        candidates = []
    clue = next((clue for clue in candidates if suspects[clue, 0] >= 0), None)
    if clue is None and not faults:
        what, _, advice = Status(int(status)).message.partition(". ")
        return what, advice
    # A file from an earlier release has no suspects.
    clue = _CLUES_OF[faults[0]][-1] if clue is None else clue
    cause = _CAUSES[clue]
    if clue is Clue.SCATTER and Fault.MANY_MODES not in faults:
        cause = _LEFT_OUT
    if clue is Clue.MISFIT and is_nested:
        cause = _LATENT_MISFIT
    advice = (layout.dtype == np.float32 and cause.advice_in_float32) or cause.advice
    return cause.what.format(names=_names(suspects[clue], layout)), advice


def _names(entries: Any, layout: Layout) -> str:
    ends = np.cumsum(list(layout.sizes.values()))

    def name_of(entry: int) -> str:
        leaf = int(np.searchsorted(ends, entry, side="right"))
        name, shape = layout.names[leaf], layout.free_shapes[leaf]
        # The unconstrained entries of a simplex are none of the user's.
        if shape != layout.shapes[leaf]:
            return name
        return entry_name(name, np.unravel_index(entry - ends[leaf] + math.prod(shape), shape))  # type: ignore[arg-type]

    names = list(dict.fromkeys(map(name_of, sorted(entries[entries >= 0]))))
    more = " and perhaps more" if MAX_SUSPECTS == len(names) < layout.dim else ""
    return ", ".join(names) + more if names else "some parameters"

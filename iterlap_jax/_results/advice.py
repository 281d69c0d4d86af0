"""What to try after an unreliable fit. Nothing is offered that the call has already done."""

import enum
import math
from typing import NamedTuple

from iterlap_jax._diagnosis.verdict import LEAST_ESS, MAX_DIVERGENT_SHARE, MAX_MOMENT_ERROR
from iterlap_jax._results.findings import Findings

# More work helps chains that have begun to mix and seldom diverge. Only so much is worth the wait.
_MIXING_ESS, _MOST_GROWTH, _MARGIN = 20, 100, 3


class Circumstances(NamedTuple):
    """What is known of the call. After a transformation, or from an older file, nothing is."""

    names_latent: bool = False
    limits_work: bool = False
    has_tried_nesting: bool = False  # Or has weighed it up, and ruled it out.
    is_centred: bool = False  # Only a model shows it.
    has_proper_priors: bool = False  # Likewise.


class Advice(enum.Enum):
    """A sentence without its stop."""

    SAFE_BRANCH = "Give that branch a harmless input there, with an inner jnp.where"
    MORE_DRAWS = "Raise the method's diagnostic_draws"
    LET_SOLVE = "Let it solve there, as with a higher max_steps, or bound that parameter"
    REMOVE = "Remove that from the model, or give it a proper prior"
    USE_LOGS = "Compute it in logs throughout, as with logcdf and logsumexp"
    ENABLE_X64 = (
        'Enable x64 with jax.config.update("jax_enable_x64", True), and give float64 inputs'
    )
    CENTRE = "Centre and rescale the data and parameters, or tighten a solver's tolerance"
    CENTRE_OR_X64 = "Centre the predictors or enable x64, unless one of them is redundant"
    DROP_ONE = "Drop one of them, or give it a proper prior"
    PROPER_PRIOR = "Put a proper prior there"
    LIGHTER_PRIOR = "Put a proper prior with lighter tails there, or on the scale that governs them"
    BOUND_ANGLE = "Bound each angle to one turn; in NumPyro, drop CircularReparam"
    ORDER = "Order one of them, with il.ordered or NumPyro's OrderedTransform"
    FIX_SIGN = "Make one entry positive for each free sign"
    FIX_ONE = "Fix or bound one of them"
    NARROW_PRIOR = "Narrow the prior or the bounds there, until few modes are left"
    DECLARE_EDGE = "Declare the edge as a bound, in `constraints` or in the prior's support"
    NAME_LATENT = "Integrate out the parameters that it scales, by naming them in `latent`"
    UNNAME_LATENT = "Leave such parameters, and scales, out of `latent`"
    NON_CENTRE = "Write the effects as their scale times standard normal parameters"
    OTHER_FORM = "Try the other of the centred and non-centred forms, or a tighter prior there"
    MORE_COMPONENTS = "Pass method=il.RefinedIterLap(max_components={components})"
    CHAINS = "Pass chains=True"
    RAISE_LIMIT = "Raise `max_evaluations`"
    MORE_WORK = "Allow more work, with max_evaluations={evaluations:_}"


def advise(
    options: tuple[Advice, ...], fit: Findings, call: Circumstances, in_float32: bool
) -> str:
    """The first of the `options` that applies, or else the last."""
    figures, growth = fit.diagnostics, _growth_needed(fit)
    has_tried_nesting = call.has_tried_nesting or bool(fit._source.latent)
    is_mixing = figures.ess > max(_MIXING_ESS, int(figures.num_divergences) / MAX_DIVERGENT_SHARE)
    applies = {
        Advice.ENABLE_X64: in_float32,
        Advice.CENTRE_OR_X64: in_float32,
        Advice.DROP_ONE: not call.has_proper_priors,
        Advice.PROPER_PRIOR: not call.has_proper_priors,
        Advice.LIGHTER_PRIOR: not call.has_proper_priors,
        Advice.NAME_LATENT: not has_tried_nesting,
        Advice.UNNAME_LATENT: call.names_latent,
        Advice.NON_CENTRE: bool(call.is_centred),
        Advice.MORE_COMPONENTS: fit._source.drawn_by == "mixture",
        Advice.CHAINS: not fit._by_chains,
        Advice.RAISE_LIMIT: call.limits_work,
        Advice.MORE_WORK: fit._by_chains and is_mixing and growth < _MOST_GROWTH,
    }
    chosen = next((one for one in options if applies.get(one, True)), options[-1])
    if chosen is Advice.MORE_COMPONENTS:
        return chosen.value.format(components=max(32, 4 * len(fit.mixture.weights)))
    if chosen is Advice.MORE_WORK:
        needed = _MARGIN * growth * int(figures.num_evaluations)
        unit = 10 ** int(math.log10(needed))
        return chosen.value.format(evaluations=math.ceil(needed / unit) * unit)
    return chosen.value


def _growth_needed(fit: Findings) -> float:
    figures = fit.diagnostics
    error = max(float(figures.mean_error), float(figures.sd_error)) / MAX_MOMENT_ERROR
    return max(1, LEAST_ESS / max(float(figures.ess), 1), error**2)

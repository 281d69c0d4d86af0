"""The figures that describe a fit's quality, and the one table that judges them."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._numerics.arrays import namespace


class Diagnostics(NamedTuple):
    """How good the draws are, and how well the mixture q matches the target p.

    Where chains made the draws, `l1_error`, `relative_ess`, `pareto_k` and `largest_weight` still
    describe the mixture, and take no part in the verdict.

    Attributes:
        l1_error: An estimate of ∫|p − q|, from 0 to 2. Any probability is off by at most half.
        relative_ess: The effective sample size of weights to p, over that of weights to q on
            the same draws. It is 1 for an exact fit.
        pareto_k: The tail shape of the importance weights; -1 if they are equal.
        num_evaluations: All the work of the call, in gradients of the density or their equivalent.
            A value or a Hessian product is one.
        mean_error: The largest estimated error of a parameter's mean, in sds.
        sd_error: The largest estimated relative error of a parameter's sd.
        largest_weight: The share of the importance weight that the heaviest draw has.
        missed_mass: The share of mass in modes that the mixture leaves out: those that were seen,
            and if the search was not exhausted, those that as long a search again would find.
        rounding_error: How far floating-point rounding can move the log density, by its size and
            by the jumps seen in it.
        edge_mass: The share of mass too close to a bound, or too far from it, for the float type.
        num_modes: Distinct modes seen.
        modes_exhausted: Whether the search for modes had stopped finding any that matter, and
            had room for them.
        num_bad_starts: Starts that were skipped because their log density was not finite.
        ess: Of chains, the least bulk or tail ESS of any parameter. Otherwise that of the weighted
            draws behind the verdict.
        r_hat: Of chains, the worst rank-normalised R-hat. Otherwise 1.
        num_divergences: Transitions of chains whose energy ran away, even at the smallest step.
        outside_mass: The share of `sample`'s draws that lie where the density is zero.
        nan_mass: The share of the proposed draws at which the density is NaN, which counts as zero.
        modes_searched: False if the search for other modes was not made in full. `modes_exhausted`
            is then false too, and takes no part in the verdict.
    """

    l1_error: Array
    relative_ess: Array
    pareto_k: Array
    num_evaluations: Array
    mean_error: Array
    sd_error: Array
    largest_weight: Array
    missed_mass: Array
    rounding_error: Array
    edge_mass: Array
    num_modes: Array
    modes_exhausted: Array
    num_bad_starts: Array
    ess: Array
    r_hat: Array
    num_divergences: Array
    outside_mass: Array
    nan_mass: Array
    modes_searched: Array


class Fault(enum.Enum):
    """What kind of trouble a failed check shows."""

    ROUNDING = enum.auto()
    FLOAT_LIMITS = enum.auto()
    MANY_MODES = enum.auto()
    LEFT_OUT = enum.auto()
    SHAPE = enum.auto()
    OUTSIDE = enum.auto()
    DIVERGENCES = enum.auto()
    MIXING = enum.auto()
    TAILS = enum.auto()
    FEW_DRAWS = enum.auto()


class Check(NamedTuple):
    """One condition of a reliable fit. `complaint` is formatted with the diagnostics."""

    passes: Callable[[Diagnostics], Any]
    fault: Fault
    complaint: str


MAX_ROUNDING_ERROR = 0.05
MAX_MOMENT_ERROR = 0.08
MAX_OUTSIDE_MASS = 1e-5
# A proposal keeps clear of an edge, so even this little beyond it means that mass was cut off.
MAX_NAN_MASS = 0.001
MAX_EDGE_MASS = 0.01
_MAX_L1_ERROR, _LEAST_RELATIVE_ESS = 0.5, 0.3
# An approximation with a larger L1 error than this may sit in the neck of a funnel.
USABLE_ERROR = 1.5
ERROR_MARGIN = 1.5  # The standard errors in the error of a moment that is only noisy.
LEAST_ESS = 400
# By noise alone, four chains of that ESS have an R-hat of 1.01.
MAX_R_HAT = 1.02
# What chains never enter has roughly the mass of their divergences for each independent draw.
MAX_DIVERGENT_SHARE = 0.01

# Each test is written so that NaN fails it. An earlier one can explain a later one.
_OF_ANY_FIT = (
    Check(
        lambda d: d.rounding_error < MAX_ROUNDING_ERROR,
        Fault.ROUNDING,
        "rounding can move the log density by {rounding_error:.2g}",
    ),
    Check(
        lambda d: d.edge_mass < MAX_EDGE_MASS,
        Fault.FLOAT_LIMITS,
        "{edge_mass:.0%} of the mass is at the limits of floating point",
    ),
    Check(
        lambda d: d.modes_exhausted | ~d.modes_searched,
        Fault.MANY_MODES,
        "the search was still finding new modes ({num_modes} kept)",
    ),
    Check(
        lambda d: d.missed_mass < 0.02,
        Fault.LEFT_OUT,
        "the draws leave out modes ({missed_mass:.0%} of the mass or more)",
    ),
)
_OF_WEIGHTS = (
    Check(
        lambda d: d.l1_error < _MAX_L1_ERROR,
        Fault.SHAPE,
        "the mixture is far from the target (L1 error {l1_error:.2f})",
    ),
    Check(
        lambda d: d.relative_ess > _LEAST_RELATIVE_ESS,
        Fault.SHAPE,
        "few draws carry the importance weight (relative ESS {relative_ess:.2g})",
    ),
    Check(
        lambda d: tail_passes(d.pareto_k, d.largest_weight),
        Fault.SHAPE,
        "the target has mass beyond the mixture's tails (Pareto k {pareto_k:.2f})",
    ),
    Check(
        lambda d: d.mean_error < MAX_MOMENT_ERROR,
        Fault.SHAPE,
        "a mean is off (by about {mean_error:.2g} sd)",
    ),
    Check(
        lambda d: d.sd_error < MAX_MOMENT_ERROR,
        Fault.SHAPE,
        "an sd is off (by about {sd_error:.0%})",
    ),
    Check(
        lambda d: d.outside_mass < MAX_OUTSIDE_MASS,
        Fault.OUTSIDE,
        "{outside_mass:.2%} of the draws have zero density",
    ),
    Check(lambda d: d.ess >= LEAST_ESS, Fault.FEW_DRAWS, "the draws are worth few (ESS {ess:.0f})"),
)
_OF_CHAINS = (
    Check(
        lambda d: d.num_divergences.astype(d.ess.dtype) <= MAX_DIVERGENT_SHARE * d.ess,
        Fault.DIVERGENCES,
        "{num_divergences:,} of the transitions diverged",
    ),
    Check(lambda d: d.r_hat <= MAX_R_HAT, Fault.MIXING, "the chains disagree (R-hat {r_hat:.3f})"),
    Check(lambda d: d.ess >= LEAST_ESS, Fault.MIXING, "few draws are independent (ESS {ess:.0f})"),
    Check(
        lambda d: d.sd_error <= MAX_MOMENT_ERROR,
        Fault.TAILS,
        "an sd is off (by about {sd_error:.0%})",
    ),
    Check(
        lambda d: d.mean_error <= MAX_MOMENT_ERROR,
        Fault.TAILS,
        "a mean is off (by about {mean_error:.2g} sd)",
    ),
)


def tail_passes(pareto_k: Array, largest_weight: Array) -> Array:
    """The shape is scale-free, so it also fires on harmless ripples among nearly equal weights."""
    return (pareto_k < 0.7) | (largest_weight < 0.005)


def weights_pass(l1_error: Array, relative_ess: Array) -> Array:
    """Whether a mixture of which no more is known is near its target."""
    return (l1_error < _MAX_L1_ERROR) & (relative_ess > _LEAST_RELATIVE_ESS)


def without_search(figures: Diagnostics) -> Diagnostics:
    """Say that the search for modes was not made in full. One that has failed stays failed."""
    return figures._replace(
        modes_searched=figures.modes_searched & ~figures.modes_exhausted,
        modes_exhausted=namespace(figures).zeros_like(figures.modes_exhausted),
    )


def _checks(by_chains: bool) -> tuple[Check, ...]:
    return _OF_ANY_FIT + (_OF_CHAINS if by_chains else _OF_WEIGHTS)


def failed_checks(diagnostics: Diagnostics, by_chains: bool = False) -> list[Check]:
    """Of one fit, whose figures are known."""
    return [check for check in _checks(by_chains) if not check.passes(diagnostics)]


def is_reliable(status: Array, diagnostics: Diagnostics, by_chains: bool = False) -> Array:
    """Whether there is a fit, and it passes every check."""
    passed = namespace(status).stack([check.passes(diagnostics) for check in _checks(by_chains)])
    return ~is_failure(status) & passed.all(axis=0)

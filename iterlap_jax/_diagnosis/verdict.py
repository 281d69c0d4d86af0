"""The figures that describe a fit's quality, and the one table that judges them."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._numerics.arrays import namespace


class Diagnostics(NamedTuple):
    """How well the mixture q matches the target p, measured on draws not used to fit it.

    Attributes:
        l1_error: An estimate of ∫|p − q|, from 0 to 2. Any probability is off by at most half.
        relative_ess: The effective sample size of weights to p, over that of weights to q on
            the same draws. It is 1 for an exact fit.
        pareto_k: The tail shape of the importance weights; -1 if they are equal.
        num_evaluations: Evaluations of the density, alone or with its gradient. A Hessian is d.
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


class Fault(enum.Enum):
    """What kind of trouble a failed check shows."""

    ROUNDING = enum.auto()
    FLOAT_LIMITS = enum.auto()
    MANY_MODES = enum.auto()
    LEFT_OUT = enum.auto()
    SHAPE = enum.auto()


class Check(NamedTuple):
    """One condition of a reliable fit. `complaint` is formatted with the diagnostics."""

    passes: Callable[[Diagnostics], Any]
    fault: Fault
    complaint: str


MAX_ROUNDING_ERROR = 0.05
MAX_MOMENT_ERROR = 0.08

# Each test is written so that NaN fails it. An earlier one can explain a later one.
_CHECKS = (
    Check(
        lambda d: d.rounding_error < MAX_ROUNDING_ERROR,
        Fault.ROUNDING,
        "rounding can move the log density by {rounding_error:.2g}",
    ),
    Check(
        lambda d: d.edge_mass < 0.01,
        Fault.FLOAT_LIMITS,
        "{edge_mass:.0%} of the mass is at the limits of floating point",
    ),
    Check(
        lambda d: d.modes_exhausted,
        Fault.MANY_MODES,
        "the search was still finding new modes ({num_modes} kept)",
    ),
    Check(
        lambda d: d.missed_mass < 0.02,
        Fault.LEFT_OUT,
        "the mixture leaves out modes ({missed_mass:.0%} of the mass or more)",
    ),
    Check(
        lambda d: d.l1_error < 0.5,
        Fault.SHAPE,
        "the mixture is far from the target (L1 error {l1_error:.2f})",
    ),
    Check(
        lambda d: d.relative_ess > 0.3,
        Fault.SHAPE,
        "few draws carry the importance weight (relative ESS {relative_ess:.2g})",
    ),
    # The shape is scale-free, so it also fires on harmless ripples among nearly equal weights.
    Check(
        lambda d: (d.pareto_k < 0.7) | (d.largest_weight < 0.005),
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
)


def failed_checks(diagnostics: Diagnostics) -> list[Check]:
    """Of one fit, whose figures are known."""
    return [check for check in _CHECKS if not check.passes(diagnostics)]


def is_reliable(status: Array, diagnostics: Diagnostics) -> Array:
    """Whether there is a fit, and it passes every check."""
    passed = namespace(status).stack([check.passes(diagnostics) for check in _CHECKS])
    return ~is_failure(status) & passed.all()

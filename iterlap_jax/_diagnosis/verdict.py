"""The figures that describe a fit's quality, and the one table that judges them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._numerics.arrays import (
    namespace,
)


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
        missed_mass: The share of mass in modes that were seen but that the mixture leaves out.
        rounding_error: How far floating-point rounding can move the log density.
        edge_mass: The share of mass too close to a bound, or too far from it, for the float type.
        num_modes: Distinct modes seen.
        modes_exhausted: Whether the search for modes had stopped finding new ones.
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


class Check(NamedTuple):
    """One condition of a reliable fit. `figure` is formatted with the diagnostics."""

    passes: Callable[[Diagnostics], Any]
    cause: str
    figure: str
    advice: str


MAX_MOMENT_ERROR = 0.08
IMPROVE = (
    "Use RefinedIterLap with more max_components or a lower tolerance, declare all bounds in "
    "`constraints`, or reparameterise (non-centred hierarchies, log scales). If that fails, use "
    "NUTS."
)
IMPROVE_NESTED = (
    "They may be far from Gaussian given the other parameters. Keep scales out of `latent`, or try "
    "the other of the centred and non-centred forms, or raise the method's diagnostic_draws. If "
    "that fails, use NUTS."
)

# Each test is written so that NaN fails it.
CHECKS = (
    Check(
        lambda d: d.rounding_error < 0.05,
        "floating-point rounding is too coarse",
        "it can move the log density by {rounding_error:.2g}",
        'Enable x64 with jax.config.update("jax_enable_x64", True) and give float64 inputs, or '
        "centre and rescale the data and parameters.",
    ),
    Check(
        lambda d: d.edge_mass < 0.01,
        "a constrained parameter runs to the limits of floating point",
        "{edge_mass:.0%} of the mass",
        "Check that the posterior is proper. If it is, enable x64 or rescale the parameter.",
    ),
    Check(
        lambda d: d.missed_mass < 0.02,
        "the mixture leaves out modes that were seen",
        "about {missed_mass:.0%} of the mass",
        "Use RefinedIterLap, or give `starts` near every mode, and raise max_components.",
    ),
    Check(
        lambda d: d.modes_exhausted,
        "the search was still finding new modes",
        "{num_modes} so far",
        "Give `starts` near every mode, raise num_scouts, or remove the model's symmetries.",
    ),
    Check(
        lambda d: d.l1_error < 0.5,
        "the mixture is far from the target",
        "L1 error {l1_error:.2f}",
        IMPROVE,
    ),
    Check(
        lambda d: d.relative_ess > 0.3,
        "few draws carry the importance weight",
        "relative ESS {relative_ess:.2g}",
        IMPROVE,
    ),
    # The shape is scale-free, so it also fires on harmless ripples among nearly equal weights.
    Check(
        lambda d: (d.pareto_k < 0.7) | (d.largest_weight < 0.005),
        "the target has mass beyond the mixture's tails",
        "Pareto k {pareto_k:.2f}",
        IMPROVE,
    ),
    Check(lambda d: d.mean_error < 0.08, "a mean is off", "by about {mean_error:.2g} sd", IMPROVE),
    Check(lambda d: d.sd_error < 0.08, "an sd is off", "by about {sd_error:.0%}", IMPROVE),
)


def is_reliable(status: Array, diagnostics: Diagnostics) -> Array:
    """Whether there is a fit, and it passes every check."""
    passed = namespace(status).stack([check.passes(diagnostics) for check in CHECKS])
    return ~is_failure(status) & passed.all()

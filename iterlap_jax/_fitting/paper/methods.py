"""`IterLap` and `ModIterLap`. The first is the second with every modification off."""

import dataclasses

from iterlap_jax._fitting.method import with_options
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.outcome import Outcome, Problem
from iterlap_jax._fitting.paper.options import Modifications, PaperMethod
from iterlap_jax._fitting.paper.rounds import fit_iterated
from iterlap_jax._numerics.components import Gaussians


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class IterLap(PaperMethod):
    """Bornkamp's iterated Laplace approximation: Algorithm 1 of Mai and Wilson.

    Each round starts where q/q̃ is highest, minimises the residual g_a, adds a Gaussian with
    the residual's Hessian as its precision, and fits all weights by least squares.
    """

    def _run_rounds(self, problem: Problem, modes: Modes, earlier: Gaussians | None) -> Outcome:
        unmodified = ModIterLap(
            residual="positive",
            start_rule="ratio",
            max_duplicates=0,
            adapt_hessian=False,
            repair_hessian=False,
            min_weight=0.0,
        )
        return fit_iterated(problem, modes, with_options(unmodified, vars(self)))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ModIterLap(Modifications):
    """Iterated Laplace approximation with the modifications of Mai and Wilson's Section 3.

    Attributes:
        residual: "absolute" is g_b, which also seeks places where q̃ is too high. "positive" is g_a.
        density_pull: α, which pulls minima of g_b towards high density.
        residual_offset: ε_z, added inside the logs of g_b.
        start_rule: "difference" is Algorithm 2, by |q − q̃|. "ratio" is `IterLap`'s rule.
        min_log_density: δ_lq. Points this far under the log of the peak are never starts.
        start_separation: Algorithm 2 drops points within this many sds of a chosen start.
        shortfall_preference: Among a round's minima, a bonus in units of the residual for those
            where q̃ is too low. Not in the paper, which takes the deepest: 0.
        adapt_hessian: Widen a new component where q̃ already explains much of q, and narrow it
            a little elsewhere. Not in the paper.
        hessian_scale: κ_a, a factor on every component's precision.
        max_duplicates: n_dup, how many more components may share a mean.
        duplicate_scale: κ_b. The j-th component at a mean has κ_b^j times the first's precision.
        extra_starts: Positions on a leading axis that join the starts of every round.
        extra_points: Positions on a leading axis that join the explored points.
        starts_from_mean: A JAX function from the newest mean, as a position, to more starts.
        points_from_mean: A JAX function from each new mean to more explored points.
        mean_weight: ω of the means in the weighted least squares. Other points have 1.
        log_domain: Derive Z and y from logs relative to their peaks. Otherwise they can overflow.
        repair_hessian: Make an indefinite Hessian positive definite, instead of refusing it.
        scale_weight_problem: Scale the columns of Z to unit length while solving for weights.
        min_weight: Components with less normalised weight are removed at the end.
    """

    def _run_rounds(self, problem: Problem, modes: Modes, earlier: Gaussians | None) -> Outcome:
        return fit_iterated(problem, modes, self)

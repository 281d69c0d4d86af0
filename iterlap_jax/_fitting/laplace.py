"""`Laplace`: the modes themselves, diagnosed."""

import dataclasses

import numpy as np

from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._fitting.method import Method
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.outcome import Outcome, Problem, diagnose, empty_history, record_round
from iterlap_jax._numerics.components import Gaussians, heaviest, log_sum, normalise


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Laplace(Method):
    """One Gaussian at each distinct mode that the starts lead to.

    Its covariance is the inverse Hessian of the negative log density, and its weight is the
    Laplace estimate of the mode's mass.
    """

    def _run_rounds(self, problem: Problem, modes: Modes, earlier: Gaussians | None) -> Outcome:
        found = modes.reached_from_starts
        kept = heaviest(found, self.max_components)
        status = first_that_holds(
            (modes.status != RUNNING, modes.status),
            ((found.log_weight > -np.inf).sum() > self.max_components, Status.MAX_COMPONENTS),
            (True, Status.CONVERGED),
        )
        history = empty_history(1, modes.peak)
        components = kept._replace(rows=normalise(kept.rows))
        outcome = diagnose(problem, components, modes.peak, status, history, modes.num_evaluations)
        log_mass = modes.peak + log_sum(kept.rows.log_weight)
        row = (kept.count, outcome.comparison.l1_error, log_mass, outcome.num_evaluations)
        return outcome._replace(history=record_round(history, *row))

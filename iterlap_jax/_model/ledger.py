"""The one account of a call's work. It holds counts and estimates, never the clock's time."""

import math
import threading

from iterlap_jax._model.program import Program

CALL_COST = 500_000  # Of NumPy's work between two calls of the density.
MAX_COUNT = 2_000_000_000  # Counts are reported as int32, and stop here.
_USUAL_ERROR, _LEAST_PATIENCE, MOST_PATIENCE = 0.5, 0.1, 3.0


def cost_of_algebra(dim: int, num_components: int) -> float:
    """Roughly the nanoseconds that a mixture's own arithmetic adds to each evaluation."""
    return (dim**2 + 20 * dim) * (1 + 0.5 * num_components)


def cost_of_gradient(density: Program, dim: int) -> int:
    """Roughly the nanoseconds of one gradient on one core, with the plainest use of it."""
    return density.cost // 3 + 20 * dim + 2000


class Ledger:
    """Any thread may charge it.

    Attributes:
        evaluations: Gradients of the density, or their equivalent. This is what a user limits.
        cost: Roughly nanoseconds of one core, with NumPy's own work. Routes are compared by it.
    """

    def __init__(self, gradient_cost: int, max_evaluations: int | None) -> None:
        self.gradient_cost, self.max_evaluations = gradient_cost, max_evaluations
        self.evaluations, self.cost = 0, 0.0
        self._lock = threading.Lock()

    def charge(self, evaluations: int, overhead: float = 0) -> None:
        """Count some evaluations, and the cost of what was done beside them."""
        with self._lock:
            self.evaluations += int(evaluations)
            self.cost += int(evaluations) * self.gradient_cost + overhead

    @property
    def evaluations_left(self) -> float:
        """Under the user's limit."""
        return math.inf if self.max_evaluations is None else self.max_evaluations - self.evaluations


class Allowance:
    """What one approximation may spend, from now on.

    It may cost a multiple of `cost`: at first its `patience`, and then the more, the smaller its L1
    error is. One that `yields` to chains gets less than `cost` while that error is large.
    """

    def __init__(
        self, ledger: Ledger, cost: float, evaluations: float, yields: bool, patience: float = 1.0
    ) -> None:
        self.ledger, self.evaluations, self.yields = ledger, evaluations, yields
        self._cost, self._patience, self._least = cost, patience, _LEAST_PATIENCE if yields else 1.0
        self._before = ledger.cost, ledger.evaluations

    def note(self, l1_error: float) -> None:
        """Take the latest error, which is NaN while there is none."""
        if l1_error >= 0:
            patience = (_USUAL_ERROR / max(l1_error, 1e-3)) ** 2
            self._patience = min(max(patience, self._least), MOST_PATIENCE)

    @property
    def evaluations_spent(self) -> int:
        """Since it was granted."""
        return self.ledger.evaluations - self._before[1]

    @property
    def share_spent(self) -> float:
        """At 1 the approximation stops improving, and concludes."""
        of_cost = (self.ledger.cost - self._before[0]) / (self._cost * self._patience)
        return max(of_cost, self.evaluations_spent / self.evaluations)

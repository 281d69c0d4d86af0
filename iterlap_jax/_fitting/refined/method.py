"""`RefinedIterLap`: its options and its rounds."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._checks import (
    check_choice,
    check_integer,
    check_number,
)
from iterlap_jax._diagnosis.comparison import Comparison
from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._fitting.method import Method, static_option, traced_option
from iterlap_jax._fitting.modes.coverage import carry_over
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.outcome import (
    Outcome,
    Problem,
    empty_history,
    examine,
    record_round,
    unexamined,
)
from iterlap_jax._fitting.refined.grow import BLOCK, grow
from iterlap_jax._fitting.refined.refine import default_num_draws, refine
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import (
    namespace,
)
from iterlap_jax._numerics.components import Components, Gaussians, heaviest, normalise
from iterlap_jax._numerics.loops import (
    round_up,
    while_loop,
)
from iterlap_jax._numerics.solvers.backends import OWN_SOLVERS, WEIGHT_SOLVERS

# Means (in sds) and sds must be right to this fraction of `tolerance`.
_MOMENT_FRACTION = 0.25
# A full mixture within this factor of its goals is spared the long last round.
NEAR = 1.8
# A small mixture doubles each round. From this size on it grows by half.
_DOUBLING_LIMIT = 32


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RefinedIterLap(Method):
    """The default: iterated Laplace approximation whose components keep moving.

    Each round adds several components by the paper's step, then moves all means, covariances
    and weights by natural-gradient steps, then measures its error on fresh draws.

    Attributes:
        tolerance: Stop once the L1 estimate is under this, and the errors of means (in sds) and
            of sds are under a quarter of it. 0 uses all of `max_components`.
        num_steps: Refinement steps in each round; half as many in the first.
        num_final_steps: Steps of one last round, if `max_components` leaves the errors above
            1.8 times their goals.
        num_draws: Draws per component in each step. None means 4·d, at least 32.
        weight_solver: "projected_gradient" or "jaxopt_projected_gradient".
    """

    _max_drop: ClassVar[float] = 30.0
    _takes_warm_start: ClassVar[bool] = True
    _chooses_route: ClassVar[bool] = True

    max_components: int = static_option(32, check_integer, 1)
    tolerance: float = traced_option(0.15, check_number, 0, allow_low=True)
    num_steps: int = traced_option(16, check_integer, 1)
    num_final_steps: int = traced_option(100, check_integer, 1)
    num_draws: int | None = static_option(None, check_integer, 8)
    weight_solver: str = static_option("projected_gradient", check_choice, WEIGHT_SOLVERS)

    @property
    def _runs_on_numpy(self) -> bool:
        return super()._runs_on_numpy and self.weight_solver in OWN_SOLVERS

    def _for_proposal(self, max_components: int, slack: float, num_draws: int) -> dict[str, Any]:
        steps = (self.num_steps + 1) // 2
        return {
            "max_components": min(self.max_components, max_components),
            "tolerance": slack * self.tolerance,
            "num_steps": steps,
            "num_final_steps": steps,
            "num_draws": self.num_draws or num_draws,
        }

    def _run_rounds(self, problem: Problem, modes: Modes, earlier: Gaussians | None) -> Outcome:
        first = modes.rows if earlier is None else carry_over(problem.target, earlier, modes)
        return _fit_refined(problem, modes, first, self)


class _State(NamedTuple):
    outcome: Outcome
    next_size: Array


def _next_size(size: Array | int) -> Array | int:
    return round_up(size + (size >> (size >= _DOUBLING_LIMIT)), BLOCK)


def sizes_by_round(max_components: int) -> list[int]:
    """Of a mixture that starts with one component. The last round adds none."""
    sizes = [1]
    while sizes[-1] < max_components:
        sizes.append(min(int(_next_size(sizes[-1])), max_components))
    return [*sizes, max_components]


def _draws_per_component(method: RefinedIterLap, dim: int) -> int:
    return round_up(method.num_draws or default_num_draws(dim), 2)


def _fit_refined(
    problem: Problem, modes: Modes, first: Gaussians, method: RefinedIterLap
) -> Outcome:
    """Refine the `first` rows, then grow and refine until the diagnosis is good enough."""
    xp = namespace(modes.peak)
    target, peak = problem.target, modes.peak
    num_draws = _draws_per_component(method, first.mean.shape[1])

    def one_round(state: _State) -> _State:
        last = state.outcome
        seed = sobol.derive(problem.seed, last.history.num_rounds)
        # Under vmap a finished member still runs this body. Emptied, it adds no work.
        running = last.status == RUNNING
        count = xp.where(running, last.components.count, 0)
        size = xp.where(running, state.next_size, 0)
        components = last.components._replace(count=count)
        log_evidence = peak + last.comparison.log_evidence
        components, spent = grow(
            target,
            components,
            last.draws,
            log_evidence,
            size,
            optimizer=method.optimizer,
            weight_solver=method.weight_solver,
        )

        is_first = last.history.num_rounds == 0
        is_final = (count >= method.max_components) & ~is_first
        # Laplace's components start close to where they belong.
        num_steps = xp.where(is_first, (method.num_steps + 1) // 2, method.num_steps)
        num_steps = xp.where(is_final, method.num_final_steps, num_steps).astype(np.int32)
        before = last.num_evaluations + spent
        components, spent = refine(
            target,
            components,
            peak,
            sobol.derive(seed, 0),
            num_steps,
            num_draws,
            lambda spent: problem.checkpoint(size, last.comparison.l1_error, before + spent),
        )
        draws, comparison = examine(problem, components, peak, sobol.derive(seed, 1))
        spent = before + spent + method.diagnostic_draws
        history = record_round(
            last.history, size, comparison.l1_error, peak + comparison.log_evidence, spent
        )
        is_near = (size >= method.max_components) & meets(comparison, NEAR * method.tolerance)
        status = first_that_holds(
            (meets(comparison, method.tolerance), Status.CONVERGED),
            (is_final | is_near, Status.MAX_COMPONENTS),
            # Without finite weights there is nothing to steer growth by.
            (xp.isnan(comparison.l1_error), Status.NO_NEW_COMPONENT),
            (problem.checkpoint(size, comparison.l1_error, spent), Status.MAX_EVALUATIONS),
        )
        outcome = Outcome(components, draws, comparison, status, history, spent)
        return _State(outcome, xp.minimum(_next_size(size), method.max_components))

    initial = _before_any_round(problem, modes, first, method)
    return while_loop(
        lambda state: state.outcome.status == RUNNING,
        one_round,
        _State(initial, initial.components.count),
    ).outcome


def _before_any_round(
    problem: Problem, modes: Modes, first: Gaussians, method: RefinedIterLap
) -> Outcome:
    # A block is written whole, so it needs room even when only its first member is wanted.
    rows, count = heaviest(first, method.max_components, method.max_components + BLOCK - 1)
    history = empty_history(len(sizes_by_round(method.max_components)), modes.peak)
    components = Components(normalise(rows), count)
    return unexamined(problem, components, modes.status, history, modes.num_evaluations)


def meets(comparison: Comparison, tolerance: float) -> Array:
    """Whether a mixture is as good as was asked."""
    # L1 hardly sees the tails, which means and sds depend on.
    moment_error = namespace(comparison).maximum(comparison.mean_error, comparison.sd_error)
    return (comparison.l1_error < tolerance) & (moment_error < _MOMENT_FRACTION * tolerance)

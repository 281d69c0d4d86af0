"""What every method is given, and what it hands back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from iterlap_jax._diagnosis.comparison import Comparison, Draws, compare, draw
from iterlap_jax._model.space import Space
from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import (
    namespace,
)
from iterlap_jax._numerics.components import Components
from iterlap_jax._numerics.loops import (
    put_row,
)

# Takes the number of components, the L1 estimate, and the evaluations so far. True once the fit is
# to conclude: its work is used up, or the user has interrupted.
Checkpoint = Callable[[ArrayLike, ArrayLike, ArrayLike], Any]


class Problem(NamedTuple):
    """The target with its space, and the channel to whoever runs the fit."""

    target: Target
    space: Space
    seed: Array
    diagnostic_draws: int
    checkpoint: Checkpoint


class History(NamedTuple):
    """Progress round by round. Entries from `num_rounds` on are NaN, or 0 for counts.

    Attributes:
        num_rounds: How many rounds ran.
        num_components: The number of components after each round, before any pruning.
        l1_error: The L1 estimate. `IterLap` and `ModIterLap` take it from their explored
            points, which is optimistic.
        log_weight_sum: Log of the paper's Σw, the mass of the unnormalised mixture. For
            `RefinedIterLap` that mass is the round's estimate of the evidence.
        num_evaluations: Evaluations of the density so far.
    """

    num_rounds: Array
    num_components: Array
    l1_error: Array
    log_weight_sum: Array
    num_evaluations: Array

    @property
    def weight_sum(self) -> Array:
        """The paper's Σw. It underflows or overflows where `log_weight_sum` does not."""
        return namespace(self).exp(self.log_weight_sum)


def empty_history(max_rounds: int, like: Array) -> History:
    """A history with room for `max_rounds`, whose figures have the type of `like`."""
    xp, dtype = namespace(like), like.dtype
    counts, figures = xp.zeros(max_rounds, np.int32), xp.full(max_rounds, np.nan, dtype)
    return History(xp.int32(0), counts, figures, figures, counts)


def record_round(
    history: History, count: Array, l1_error: Array, log_weight_sum: Array, num_evaluations: Array
) -> History:
    """`history` with one more round."""
    row = (count, l1_error, log_weight_sum, num_evaluations)
    return History(history.num_rounds + 1, *put_row(history[1:], row, history.num_rounds))


class Outcome(NamedTuple):
    """A normalised mixture, and its diagnosis on draws that played no part in fitting it."""

    components: Components
    draws: Draws
    comparison: Comparison
    status: Array
    history: History
    num_evaluations: Array


def unexamined(
    problem: Problem, components: Components, status: Array, history: History, spent: Array
) -> Outcome:
    """An outcome with blanks for its diagnosis, from which a loop can start."""
    xp, means = namespace(components), components.rows.mean
    size, dtype = problem.diagnostic_draws, means.dtype
    points, nothing = xp.zeros((size, means.shape[1]), dtype), xp.zeros(size, dtype)
    draws = Draws(points, nothing.astype(np.int32), nothing, nothing, nothing)
    comparison = Comparison(*[xp.asarray(np.nan, dtype)] * len(Comparison._fields))
    return Outcome(components, draws, comparison, status, history, spent)


def examine(
    problem: Problem, components: Components, peak: Array, seed: Array
) -> tuple[Draws, Comparison]:
    """Fresh draws around a normalised mixture, and what they say of it."""
    draws = draw(problem.target, components, peak, seed, problem.diagnostic_draws)
    return draws, compare(draws, problem.space)


def diagnose(
    problem: Problem,
    components: Components,
    peak: Array,
    status: Array,
    history: History,
    num_evaluations: Array,
) -> Outcome:
    """The outcome of a finished, normalised mixture."""
    draws, comparison = examine(problem, components, peak, sobol.derive(problem.seed, -1))
    spent = num_evaluations + problem.diagnostic_draws
    return Outcome(components, draws, comparison, status, history, spent)

"""Move a finished mixture to the mass. This step is not in the paper.

The paper's loop matches heights, near the peak. In a few dimensions most of the mass already lies
where the density is low, so a mixture can match every height that counts and still miss the means.
"""

import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._diagnosis.status import Status, is_failure
from iterlap_jax._diagnosis.verdict import MAX_MOMENT_ERROR
from iterlap_jax._fitting.outcome import Outcome, Problem, examine
from iterlap_jax._fitting.refined.refine import default_num_draws, refine
from iterlap_jax._numerics import sobol

# On a line or a plane the heights near the peak are the mass.
MIN_CORRECTED_DIM = 3
_MAX_CORRECTIONS = 3


def diagnose_and_correct(problem: Problem, first: Outcome, peak: Array, num_steps: int) -> Outcome:
    """Diagnose the mixture of `first`, and refine it while a mean or an sd fails its check."""
    num_draws = default_num_draws(first.components.rows.mean.shape[1])

    def one_pass(state: tuple[Array, Outcome, Array]) -> tuple[Array, Outcome, Array]:
        index, last, _ = state
        seed, steps = sobol.derive(problem.seed, -1 - index), jnp.where(index > 0, num_steps, 0)
        count, steps = last.components.count, steps.astype(jnp.int32)
        components, spent = refine(
            problem.target,
            last.components,
            peak,
            sobol.derive(seed, 0),
            steps,
            num_draws,
            lambda spent: problem.checkpoint(
                count, last.comparison.l1_error, last.num_evaluations + spent
            ),
        )
        draws, found = examine(problem, components, peak, seed)
        spent = last.num_evaluations + spent + problem.diagnostic_draws
        is_off = jnp.maximum(found.mean_error, found.sd_error) >= MAX_MOMENT_ERROR
        goes_on = is_off & (index < _MAX_CORRECTIONS) & (num_steps > 0) & ~is_failure(last.status)
        goes_on = goes_on & (last.status != int(Status.MAX_EVALUATIONS))
        outcome = Outcome(components, draws, found, last.status, last.history, spent)
        return index + 1, outcome, goes_on

    return lax.while_loop(lambda state: state[2], one_pass, (jnp.int32(0), first, jnp.bool_(True)))[
        1
    ]

"""Short trial runs that choose the annealing schedule, and move the outer mixture to its target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import propose
from iterlap_jax._fitting.nested.annealing import FIRST_ANGLE, Schedule
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.plan import NUM_LEAPS
from iterlap_jax._fitting.nested.weighing import weigh
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.components import Components, log_normalise, log_sum
from iterlap_jax._numerics.linalg import inverse_cholesky
from iterlap_jax._numerics.loops import select, while_loop

_MAX_PILOTS = 6
# The variance of an anchor's log weight that annealing aims at.
VARIANCE_GOAL = 0.1
_MAX_GROWTH = 4
# In sds. Under the first the mixture is in place; the second is as far as a slope is trusted.
_SETTLED_MOVE, _MAX_MOVE = 0.3, 2.5
_LEAST_ACCEPTANCE = 0.7
# With this mean square of its error in energy, four moves in five are accepted.
_ENERGY_GOAL, _MAX_LEAPS = 0.3, 16


class _Trial(NamedTuple):
    index: Array  # type: ignore[assignment]
    components: Components
    schedule: Schedule
    is_settled: Array


def no_annealing(like: Array) -> Schedule:
    """The schedule of plain importance sampling, for latent vectors `like`."""
    xp = namespace(like)
    return Schedule(
        xp.zeros_like(like), xp.int32(0), xp.asarray(FIRST_ANGLE, like.dtype), xp.int32(NUM_LEAPS)
    )


def tune(
    marginal: Marginal,
    components: Components,
    schedule: Schedule,
    seed: Array,
    interrupted: Callable[[Array], Array],
) -> tuple[Components, Schedule]:
    """Repeat pilots until the weights neither vary much nor lean on the outer parameters."""
    xp, plan = namespace(seed), marginal.plan
    size = max(plan.num_anchors // 8, 32, 4 * components.rows.mean.shape[1])

    def run_pilot(trial: _Trial) -> _Trial:
        own, schedule, rows = sobol.derive(seed, trial.index), trial.schedule, trial.components.rows
        draws = propose(trial.components, own, size)
        found = weigh(marginal, draws.points, sobol.derive(own, 0), schedule, is_pilot=True)
        assert found.pull is not None and found.log_mass is not None
        is_usable = xp.isfinite(found.log_weights).all(axis=1)
        shares = xp.exp(log_normalise(xp.where(is_usable, draws.log_q_over_g, -np.inf)))
        log_ratios = log_sum(found.log_weights) - draws.log_q_over_g - draws.log_g
        move, variance = _lean(draws.points, xp.where(is_usable, log_ratios, 0), shares)
        if not plan.is_frugal:
            # Draws beside a curved ridge make a trend too. Only Laplace's bias may move a mixture.
            biases = xp.where(is_usable, log_sum(found.log_weights) - found.log_mass, 0)
            other = _lean(draws.points, biases, shares)
            move, variance = select(other[0].length < move.length, other, (move, variance))
        # Mirrored draws hide their shared noise from each other, but not from the regression.
        gaps = finite_or(found.log_weights[:, 0] - found.log_weights[:, -1], 0.0)
        noise = 0.25 * shares @ xp.minimum(gaps**2, 100)
        variance = xp.minimum(variance, xp.where(schedule.num_steps > 0, 2, 20) * noise)

        steps = (schedule.num_steps + 1).astype(shares.dtype)
        wanted = (
            xp.ceil(steps * xp.clip(variance / VARIANCE_GOAL, 1, _MAX_GROWTH)).astype(np.int32) - 1
        )
        wanted = xp.minimum(wanted, plan.max_annealing_steps)
        is_stiff = shares @ finite_or(found.num_accepted, 0.0) < _LEAST_ACCEPTANCE * (steps - 1)
        leaps = schedule.num_leaps
        if found.energy_error is not None:
            leaps = _leaps_for(leaps, shares @ found.energy_error)
        is_short = 2 * leaps > 3 * schedule.num_leaps
        schedule = schedule._replace(
            num_leaps=leaps,
            shift=schedule.shift + _credible_mean(found.pull, shares),
            num_steps=wanted,
            angle=xp.where(is_stiff, 0.7, 1).astype(shares.dtype) * schedule.angle,
        )
        is_settled = (
            (move.length < _SETTLED_MOVE) & (wanted + 1 < 2 * steps) & ~is_stiff & ~is_short
        )
        components = trial.components._replace(rows=rows._replace(mean=rows.mean + move.offset))
        return _Trial(trial.index + 1, components, schedule, is_settled | interrupted(trial.index))

    last = while_loop(
        lambda trial: ~trial.is_settled & (trial.index < _MAX_PILOTS),
        run_pilot,
        _Trial(xp.int32(0), components, schedule, xp.bool_(False)),
    )
    return last.components, last.schedule


def _leaps_for(num_leaps: Array, energy_error: Array) -> Array:
    """The error falls as the fourth power of their number."""
    xp = namespace(energy_error)
    factor = finite_or((energy_error / _ENERGY_GOAL) ** 0.25, 1.0)
    return xp.clip(xp.ceil(num_leaps.astype(factor.dtype) * factor), 1, _MAX_LEAPS).astype(np.int32)


class _Move(NamedTuple):
    offset: Array
    length: Array


def _lean(points: Array, log_ratios: Array, shares: Array) -> tuple[_Move, Array]:
    """The move that a linear trend in `log_ratios` asks for, and the variance about the trend."""
    xp = namespace(points)
    centred = points - shares @ points
    # One wild weight must not steer the mixture.
    log_ratios = xp.clip(log_ratios - shares @ log_ratios, -30, 30)
    log_ratios = log_ratios - shares @ log_ratios
    offset = (shares * log_ratios) @ centred
    slope = inverse_cholesky((shares * centred.T) @ centred) @ offset
    explained = slope @ slope
    variance = xp.maximum(shares @ log_ratios**2 - explained, 0)
    trust = xp.maximum(1 - len(slope) * variance * (shares @ shares) / explained, 0)
    trust = finite_or(xp.minimum(trust, _MAX_MOVE / xp.sqrt(explained)), 0.0)
    move = _Move(finite_or(trust * offset, 0.0), finite_or(trust * xp.sqrt(explained), 0.0))
    return move, finite_or(variance, 0.0)


def _credible_mean(values: Array, shares: Array) -> Array:
    """Means over the anchors, all shrunk by the share of their size that is noise."""
    xp = namespace(values)
    values = xp.clip(values, -3, 3)
    mean = shares @ values
    noise = (shares**2 @ (values - mean) ** 2).sum()
    return mean * finite_or(xp.maximum(1 - noise / (mean @ mean), 0), 0.0)

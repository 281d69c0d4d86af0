"""One search for a mode, called a lane: climb by BFGS, then survey the end point.

The Hessian there either confirms a mode or gives the lane better coordinates for its next
pass. That is what makes the search free of the user's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from iterlap_jax._fitting.modes.curvature import measure_widths, repaired_axes
from iterlap_jax._model.target import Target
from iterlap_jax._numerics.components import Gaussians, gaussian_from_root, is_proper
from iterlap_jax._numerics.loops import map_in_chunks
from iterlap_jax._numerics.solvers.backends import minimise_in_frame
from iterlap_jax._numerics.solvers.bfgs import Minimum

_MAX_PASSES = 12
_STEPS_PER_PASS = 100
_SCOUTING_STEPS = 40
# A first pass in the user's own units crawls. It stops early, for a Hessian to give better ones.
_FIRST_STEPS = 20


class Lanes(NamedTuple):
    """One lane, or many along a leading axis."""

    position: Array
    frame: Array
    radius: Array  # Bound on the first step, in the frame's units.
    num_passes: Array
    pending: Array


class Survey(NamedTuple):
    """What was found at the end of a climb."""

    lane: Lanes
    gaussian: Gaussians
    is_mode: Array
    is_unbounded: Array
    num_evaluations: Array


def _gain_tolerance(dtype: jnp.dtype) -> float:
    return float(jnp.finfo(dtype).eps) ** 0.75


def climb(target: Target, lanes: Lanes, scouting: Array, optimizer: str, width: int) -> Minimum:
    """Minimise the negative log density along all pending lanes, `width` at a time."""

    def objective(point: Array) -> tuple[Array, Array]:
        value, gradient = target.value_and_grad(point)
        return -value, -gradient

    def climb_one(lane: Lanes, scout: Array) -> Minimum:
        # Most scouts come back to a known mode, so they get a small, coarse search.
        steps = jnp.where(lane.num_passes == 0, _FIRST_STEPS, _STEPS_PER_PASS)
        steps = jnp.where(lane.pending, jnp.where(scout, _SCOUTING_STEPS, steps), 0)
        tolerance = jnp.where(scout, 1e-3, _gain_tolerance(lane.position.dtype))
        return minimise_in_frame(
            optimizer, objective, lane.position, lane.frame, steps, tolerance, lane.radius
        )

    return map_in_chunks(climb_one, width, lanes, scouting)


def survey(target: Target, lane: Lanes, end: Minimum, max_drop: float) -> Survey:
    """Decide whether one lane has reached a mode, and prepare its next pass if not."""
    value, dtype = -end.value, end.value.dtype
    _, gradient, hessian = target.expand(lane.position, lane.frame)
    axes = repaired_axes(-hessian)
    tolerance = 100 * _gain_tolerance(dtype)
    small_gain = tolerance + 8 * jnp.finfo(dtype).eps * jnp.abs(value)
    stationary = jnp.sum((gradient @ axes.columns) ** 2) < tolerance
    stuck = (lane.num_passes > 0) & (end.start_value - end.value < small_gain)
    last_pass = lane.num_passes + 1 >= _MAX_PASSES

    directions = lane.frame @ axes.columns
    widths = measure_widths(
        target, lane.position, value, directions, max_drop, stationary | stuck | last_pass
    )
    gaussian = gaussian_from_root(value, lane.position, directions * widths.factors[None])
    gaussian = gaussian._replace(log_weight=value + gaussian.log_volume)
    usable = is_proper(gaussian) & widths.bounded
    regular = stationary & axes.well_conditioned & (widths.factors == 1).all()
    escaped = widths.best_value > value + small_gain
    finished = last_pass | ((regular | stuck) & ~escaped)
    lane = Lanes(
        jnp.where(escaped, widths.best_point, lane.position),
        jnp.where(usable, gaussian.scale, lane.frame),
        jnp.ones((), dtype),
        lane.num_passes + 1,
        ~finished,
    )
    spent = widths.num_evaluations + lane.position.size
    return Survey(lane, gaussian, finished & usable, finished & ~usable, spent)

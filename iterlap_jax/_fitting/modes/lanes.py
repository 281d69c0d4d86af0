"""One search for a mode, called a lane: climb by BFGS, then survey the end point.

The Hessian there either confirms a mode or gives the lane better coordinates for its next
pass. That is what makes the search free of the user's units.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.modes.curvature import measure_widths, repaired_axes
from iterlap_jax._model.target import Target
from iterlap_jax._numerics.arrays import (
    finite_or,
    namespace,
)
from iterlap_jax._numerics.components import Gaussians, gaussian_from_root, is_proper
from iterlap_jax._numerics.loops import in_chunks
from iterlap_jax._numerics.solvers.backends import minimise_in_frames
from iterlap_jax._numerics.solvers.bfgs import Minimum

_MAX_PASSES = 12
_STEPS_PER_PASS = 100
_SCOUTING_STEPS = 40
# A first pass in the user's own units crawls. It stops early, for a Hessian to give better ones.
_FIRST_STEPS = 20
_MAX_FRAME_ERROR = 20.0


class Lanes(NamedTuple):
    """One lane, or many along a leading axis."""

    position: Array
    frame: Array
    radius: Array  # Bound on the first step, in the frame's units.
    num_passes: Array
    pending: Array


class Summit(NamedTuple):
    """A place from which the density never fell, or beside which it is infinite."""

    value: Array
    position: Array
    openness: Array  # For each entry, its part in the directions that were open, from 0 to 1.


class Survey(NamedTuple):
    """What was found at the end of a climb."""

    lane: Lanes
    mode: Gaussians  # Of weight zero if there is none.
    stray: Summit  # Of value -inf if there is none.
    num_evaluations: Array


def _gain_tolerance(target: Target, dtype: np.dtype) -> float:
    return max(target.gain_tolerance, float(np.finfo(dtype).eps) ** 0.75)


def climb(target: Target, lanes: Lanes, scouting: Array, optimizer: str, width: int) -> Minimum:
    """Minimise the negative log density along all pending lanes, `width` at a time."""

    def objective(points: Array) -> tuple[Array, Array]:
        values, gradients = target.values_and_grads(points)
        return -values, -gradients

    xp, dtype = namespace(scouting), lanes.position.dtype
    # Most scouts come back to a known mode, so they get a small, coarse search.
    steps = xp.where(lanes.num_passes == 0, _FIRST_STEPS, _STEPS_PER_PASS)
    steps = xp.where(lanes.pending, xp.where(scouting, _SCOUTING_STEPS, steps), 0)
    tolerances = xp.where(scouting, 1e-3, _gain_tolerance(target, dtype)).astype(dtype)
    search = functools.partial(minimise_in_frames, optimizer, objective)
    return in_chunks(search, width, lanes.position, lanes.frame, steps, tolerances, lanes.radius)


def survey(target: Target, lane: Lanes, end: Minimum, max_drop: float) -> Survey:
    """Decide whether one lane has reached a mode, and prepare its next pass if not."""
    xp = namespace(lane.position)
    value, dtype = -end.value, end.value.dtype
    _, gradient, hessian = target.expand(lane.position, lane.frame)
    axes = repaired_axes(-hessian)
    tolerance = 100 * _gain_tolerance(target, dtype)
    small_gain = tolerance + 8 * np.finfo(dtype).eps * abs(value)
    stationary = xp.sum((gradient @ axes.columns) ** 2) < tolerance
    stuck = (lane.num_passes > 0) & (end.start_value - end.value < small_gain)
    last_pass = lane.num_passes + 1 >= _MAX_PASSES

    directions = lane.frame @ axes.columns
    widths = measure_widths(
        target, lane.position, value, directions, max_drop, stationary | stuck | last_pass
    )
    gaussian = gaussian_from_root(value, lane.position, directions * widths.factors[None])
    gaussian = gaussian._replace(log_weight=value + gaussian.log_volume)
    usable = is_proper(gaussian) & ~widths.is_open.any()
    regular = stationary & axes.well_conditioned & (widths.factors == 1).all()
    escaped = widths.best_value > value + small_gain
    finished = (regular | stuck) & ~escaped
    if target.gain_tolerance:
        # A Hessian from differences is good only in a frame that is roughly its own.
        largest = xp.maximum(abs(axes.columns).max() ** 2, abs(hessian).max())
        finished = finished & (largest < _MAX_FRAME_ERROR**2)
    finished = finished | last_pass
    lane = Lanes(
        xp.where(escaped, widths.best_point, lane.position),
        xp.where(usable, gaussian.scale, lane.frame),
        xp.ones((), dtype),
        lane.num_passes + 1,
        ~finished,
    )
    spent = widths.num_evaluations + lane.position.size
    mode = gaussian._replace(log_weight=xp.where(finished & usable, gaussian.log_weight, -np.inf))
    parts = xp.where(widths.is_open[None], abs(directions) / abs(directions).max(axis=0)[None], 0)
    is_infinite = widths.best_value == np.inf
    stray = Summit(
        xp.where(is_infinite, np.inf, xp.where(finished & ~usable, value, -np.inf)),
        end.position,
        xp.where(is_infinite, abs(lane.position - end.position), finite_or(parts, 0.0).max(axis=1)),
    )
    return Survey(lane, mode, stray, spent)

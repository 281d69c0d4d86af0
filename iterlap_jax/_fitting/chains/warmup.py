"""Bring the chains to the mass, and learn their metric, step and trajectory in growing windows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.mixing import mean_ess
from iterlap_jax._fitting.chains.coverage import offsets_from_modes
from iterlap_jax._fitting.chains.kernel import Chain, Record
from iterlap_jax._fitting.chains.metric import Metric, balanced_scales, learn_axes, learn_scales
from iterlap_jax._fitting.chains.runner import (
    NUM_CHAINS,
    Runner,
    orders_for,
    reseeded,
    steps_per_transition,
)
from iterlap_jax._fitting.chains.starts import Start
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import Gaussians
from iterlap_jax._numerics.loops import select, while_loop

# Transitions in each window. The first few are burn-in, in which the chains may be far apart.
_WINDOWS = np.array([6, 6, 8, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024], np.int32)
_BURN_IN, _LEAST_WINDOWS = 6, 9
_LAST_TRANSITIONS = 24  # They fit the step to the final metric.
_TRACED_DRAWS, _MAX_DRAWS, _ENTRIES_PER_CHAIN = 24, 256, 2**18
# Warm-up ends after a window in which every mean has this ESS.
_ENOUGH_ESS = 16.0
# A trajectory lasts this long for each sd that the widest entry has in the metric's units.
_DURATION, _MAX_DURATION = 2.3, 30.0
_FEWEST_STEPS, _FIRST_STEPS, _MAX_STEPS = 3, 8, 1024  # Of a trajectory, before it is refined.
_MOST_BLOCKED = 0.1
_LEAST_STEP, _STEP_OVER_BEND = 0.2, 5.0
_RUNAWAY, _HOPELESS_ROUNDING = 1e9, 0.25


class Tuned(NamedTuple):
    """The chains, and all that was learned for them."""

    chains: Chain
    metric: Metric
    duration: Array
    max_steps: Array
    transitions_per_draw: Array  # Roughly, for an independent one.
    openness: Array  # For each entry, whether it has run off without end.
    is_coarse: Array  # Whether rounding leaves no hope.
    spent: Array  # Gradients so far.


class _Window(NamedTuple):
    tuned: Tuned
    index: Array  # type: ignore[assignment]
    is_last: Array
    is_done: Array
    has_steps: Array  # Whether the density has been seen to jump.


def warm_up(
    runner: Runner,
    start: Start,
    modes: Gaussians | None,
    limit: Array,
    align: Callable[[Array, Array], Array],
) -> Tuned:
    """Adapt until a window mixes well, or `limit` gradients are near.

    The chains jump between `modes`, and the metric is to suit each of them alone. `align` is
    given the positions and their sds after each window, and may relabel the positions.
    """
    xp, like = namespace(start.values), start.metric.centre
    one, is_far = xp.ones((), like.dtype), xp.zeros(like.size, bool)
    # Under a limit, a few trajectories must not use it up.
    most_steps = xp.clip(limit / 25, _FEWEST_STEPS, _MAX_STEPS)
    first = Tuned(
        chains=start.chains,
        metric=start.metric,
        duration=_DURATION * one,
        max_steps=xp.minimum(xp.where(start.is_guided, 16 * one, one) * _FIRST_STEPS, most_steps),
        transitions_per_draw=one,
        openness=is_far,
        is_coarse=xp.bool_(False),
        spent=start.num_evaluations * one,
    )
    most = max(_LAST_TRANSITIONS, min(_MAX_DRAWS, _ENTRIES_PER_CHAIN // like.size))

    def run_window(window: _Window) -> _Window:
        tuned, index, is_last, _, has_steps = window
        length = xp.where(is_last, _LAST_TRANSITIONS, xp.asarray(_WINDOWS)[index])
        size = min(int(length), most) if xp is np else _TRACED_DRAWS
        thinning = xp.maximum(length // size, 1)
        orders = orders_for(
            like,
            size,
            thinning=thinning,
            duration=tuned.duration,
            max_steps=tuned.max_steps,
            adapts=True,
            is_burn_in=(index <= _BURN_IN) & ~is_last,
        )
        chains, record, totals = runner.advance(
            tuned.metric, orders, reseeded(tuned.chains), size, keeps_gradients=True
        )
        log_steps = record.log_step[:, size // 2 :].mean(axis=1)
        is_apart = (index < _BURN_IN) & ~is_last
        chains = chains._replace(log_step=xp.where(is_apart, log_steps, xp.median(log_steps)))
        spent = tuned.spent + totals.num_gradients.sum(dtype=like.dtype)
        tuned = tuned._replace(chains=chains, spent=spent)
        if xp is np and is_last:
            return _Window(tuned, index, is_last, is_last, has_steps)

        transitions = (NUM_CHAINS * size * thinning).astype(like.dtype)
        # No step is small enough for an edge. With few steps, the trajectory shrinks with them.
        has_steps = has_steps | _shows_steps(record)
        meets_edges = totals.num_blocked.sum(dtype=like.dtype) > _MOST_BLOCKED * transitions
        meets_edges = meets_edges | has_steps
        used = xp.minimum(tuned.duration * xp.exp(-chains.log_step.mean()), tuned.max_steps)
        max_steps = xp.where(meets_edges, used / 4, 2 * tuned.max_steps)
        learned, ess = _learn(runner, tuned, record, modes, index, meets_edges)
        positions = learned.chains.position
        if xp is np and index >= _BURN_IN - 1:
            positions = align(positions, record.position[:, size // 4 :])
        is_far = abs(positions).max(axis=0) > _RUNAWAY * (
            1 + abs(first.chains.position).max(axis=0)
        )
        rounding, is_slack = _rounding(record, learned.metric)
        # Along a flat direction, each window goes ten times as far as the last.
        slides = is_slack.any() & (ess < _ENOUGH_ESS)
        is_coarse = (rounding * xp.where(slides, 10, 1) > _HOPELESS_ROUNDING) & (index > _BURN_IN)
        learned = learned._replace(
            chains=learned.chains._replace(position=positions),
            max_steps=xp.clip(max_steps, _FEWEST_STEPS, most_steps),
            transitions_per_draw=0.75 * transitions / ess,
            openness=is_far | (is_coarse & is_slack),
            is_coarse=is_coarse,
        )
        # Chains that were relabelled have spanned several modes in this window.
        is_mixed = (ess > _ENOUGH_ESS) & (positions == chains.position).all()
        following = xp.minimum(index + 1, len(_WINDOWS) - 1)
        ahead = (xp.asarray(_WINDOWS)[following] + _LAST_TRANSITIONS).astype(like.dtype)
        ends = (is_mixed & (index + 1 >= _LEAST_WINDOWS)) | (following == index)
        ends = ends | (
            spent + ahead * steps_per_transition(chains, tuned.duration, learned.max_steps) > limit
        )
        return _Window(
            select(is_last, tuned, learned),
            following,
            ends,
            is_last | is_far.any() | is_coarse,
            has_steps,
        )

    initial = _Window(
        first,
        xp.where(start.is_guided, _BURN_IN, 0).astype(np.int32),
        xp.bool_(False),
        xp.bool_(False),
        xp.bool_(False),
    )
    return while_loop(lambda window: ~window.is_done, run_window, initial).tuned


def _shows_steps(record: Record) -> Array:
    """Whether the log density often changes between draws that its gradient cannot tell apart.

    Such steps, as at a change point, shorten a trajectory however finely it is followed.
    """
    assert record.gradient is not None
    xp = namespace(record)
    moves, rises, bends = (
        xp.diff(x, axis=1) for x in (record.position, record.value, record.gradient)
    )
    unexplained = abs(rises - (moves * record.gradient[:, 1:]).sum(axis=2))
    is_step = unexplained > _LEAST_STEP + _STEP_OVER_BEND * abs(moves * bends).sum(axis=2)
    return (is_step.sum() >= 4) & (is_step.mean() > 0.5 * _MOST_BLOCKED)


def _learn(
    runner: Runner,
    tuned: Tuned,
    record: Record,
    modes: Gaussians | None,
    index: Array,
    meets_edges: Array,
) -> tuple[Tuned, Array]:
    """What the later part of a window teaches, and the least ESS in it."""
    assert record.gradient is not None
    xp, dim, later = (
        namespace(index),
        record.position.shape[2],
        slice(record.value.shape[1] // 4, None),
    )
    points, gradients = record.position[:, later], record.gradient[:, later]
    offsets = offsets_from_modes(modes, points)
    within = [part - part.mean(axis=1, keepdims=True) for part in (offsets, gradients)]

    # A chain in a poor local mode would never leave it. This is roughly the log mass around each.
    log_masses = finite_or(xp.log(balanced_scales(*within)), np.nan).sum(axis=1)
    log_masses = finite_or(log_masses + record.value[:, later].mean(axis=1), -np.inf)
    best = argmax(log_masses)
    is_stray = log_masses < log_masses[best] - 20 - 3 * math.sqrt(dim)
    is_stray = is_stray & (index >= _BURN_IN - 1)
    owners = xp.where(is_stray, best, xp.arange(NUM_CHAINS, dtype=np.int32))
    chains = tuned.chains._replace(
        position=tuned.chains.position[owners], log_step=tuned.chains.log_step[owners]
    )

    is_apart = (index < _BURN_IN) | is_stray.any()
    across = [part - part.mean(axis=(0, 1)) for part in (offsets, gradients)]
    pair = [xp.where(is_apart, *both).reshape(-1, dim) for both in zip(within, across, strict=True)]
    # Gradients do not see an edge, so there the draws' own spread must bound the scales.
    pair[1] = pair[1] - finite_or(
        xp.where(meets_edges, pair[0] / (pair[0] ** 2).mean(axis=0), 0), 0.0
    )
    metric = learn_scales(tuned.metric, points[owners].mean(axis=(0, 1)), pair[0], pair[1])
    if xp is not np or index >= _BURN_IN:
        metric = select(
            index >= _BURN_IN, learn_axes(metric, pair[0], pair[1], runner.gradient_cost), metric
        )
    # Gradients average to zero, and by that remove most of the centre's noise.
    forces = metric.pull(gradients[owners].reshape(-1, dim))
    shift = finite_or(forces.mean(axis=0) / xp.maximum((forces**2).mean(axis=0), 1), 0.0)
    metric = metric._replace(centre=metric.centre + metric.colour(xp.where(meets_edges, 0, shift)))
    widest = finite_or(xp.sqrt((pair[0] ** 2).mean(axis=0)) / metric.sds, 1.0).max()
    duration = xp.where(index < _BURN_IN, _DURATION, xp.clip(_DURATION * widest, 2, _MAX_DURATION))
    if xp is np and index < _BURN_IN:
        ess = xp.ones((), points.dtype)
    else:
        ess = mean_ess(xp.moveaxis(offsets, 2, 0)).min().astype(points.dtype)
    return tuned._replace(chains=chains, metric=metric, duration=duration.astype(points.dtype)), ess


def _rounding(record: Record, metric: Metric) -> tuple[Array, Array]:
    """How much the gaps between floats move the log density, and the entries on a long ridge."""
    assert record.gradient is not None
    xp, eps = namespace(metric), np.finfo(metric.centre.dtype).eps
    slopes = xp.maximum(xp.median(abs(record.gradient), axis=1), 1 / metric.scales)
    rounding = eps * (abs(record.position).max(axis=1) * slopes).max(axis=1)
    spread = xp.median(abs(record.position - record.position[:, -1:]), axis=1)
    return xp.median(rounding), xp.median(spread * slopes, axis=0) > eps**-0.5

"""The evidence from chains: paths annealed to the target and back, joined by Bennett's ratio.

The paths run between the metric's Gaussian and the target, forwards from the one and backwards from
draws of the other that did not shape the metric. The proposals of jumps are such paths too, with no
steps, from the mixture.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.chains.kernel import Chain
from iterlap_jax._fitting.chains.metric import Metric
from iterlap_jax._fitting.chains.runner import NUM_CHAINS, Runner, orders_for
from iterlap_jax._fitting.chains.sampling import Sample
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or, namespace, sigmoid
from iterlap_jax._numerics.components import log_sum
from iterlap_jax._numerics.loops import repeat, select, while_loop

# In many dimensions few long paths say more than many short ones.
_NUM_PATHS, _FEWEST_PATHS, _MOST_ENTRIES = 32, 8, 2**14
_FIRST_STEPS, _MAX_STEPS = 4, 4096
_DURATION, _MAX_LEAPFROGS = 2.0, 16
# A long path is flown in parts. One long call would not heed Ctrl-C, and XLA's scratch memory
# grows through it: by 2 GB in 5,000 steps of 100,000 parameters.
_NUM_PARTS = 16
ERROR_GOAL = 0.05
# The middle of a wider gap between the two directions would be no estimate at all.
_WIDEST_GAP = 1e4


class Estimate(NamedTuple):
    """A log evidence."""

    value: Array
    error: Array


class _Travelled(NamedTuple):
    forward: Array
    is_possible: Array  # Whether each forward path began inside the support.
    backward: Array
    spent: Array


class _Annealed(NamedTuple):
    estimate: Estimate
    starts: Array  # [2]: how many forward paths of all tries began inside the support, and outside.
    num_steps: Array  # Of the next try; 0 if there is none.
    spent: Array


def bennett(
    forward: Array,
    backward: Array,
    correlation: Array | float = 1.0,
    counts: Array | None = None,
) -> Estimate:
    """From log ratios of target to reference, on paths from the reference and from the target.

    The latter count as so many times fewer by their `correlation`. Of the former, any that
    `counts` leaves out must have no weight.
    """
    xp, dtype = namespace(forward), forward.dtype
    forward, backward = finite_or(forward, -np.inf), finite_or(backward, np.inf)
    counts = xp.ones(len(forward), bool) if counts is None else counts
    size = counts.sum(dtype=dtype)
    # Each direction alone errs to its own side, so the truth lies between these.
    lower = log_sum(forward) - xp.log(size)
    upper = math.log(len(backward)) - log_sum(-backward)
    # If no forward path has come near, nothing bounds it from below.
    is_open = lower < upper - _WIDEST_GAP
    lower = xp.where(is_open, upper, lower)

    def shares(value: Array) -> tuple[Array, Array]:
        return sigmoid(forward - value), sigmoid(value - backward)

    def bisect(_: Array, ends: Array) -> Array:
        middle = ends.mean()
        there, back = shares(middle)
        is_low = there.sum() / size > back.mean()
        return xp.where(is_low == xp.asarray([True, False]), middle, ends)

    value = repeat(
        50, bisect, xp.stack([xp.minimum(lower, upper) - 5, xp.maximum(lower, upper) + 5])
    ).mean()
    there, back = shares(value)
    overlap = xp.minimum(there.sum(), back.sum() / correlation)
    of_there = size * there.var(where=counts) / there.sum() ** 2
    of_back = len(back) * back.var() / back.sum() ** 2
    variance = finite_or(of_there + correlation * of_back, 2.0)
    # Where the two directions hardly meet, that variance saturates, and only the gap says anything.
    gap = 0.5 * xp.maximum(upper - lower, 0) * xp.exp(-0.5 * overlap)
    value = xp.where(overlap > 0.1, value, 0.5 * (lower + upper))
    error = xp.where(is_open, np.inf, xp.sqrt(variance + gap**2))
    return Estimate(xp.where(is_open, upper, value).astype(dtype), error.astype(dtype))


def from_jumps(drawn: Sample) -> Estimate:
    """From the densities that the jumps have already seen."""
    xp, log_ratios = namespace(drawn.spent), drawn.record.log_ratios.reshape(-1, 2)
    # The first transition of a call has no jump. Any other stands in for it.
    is_seen = ~xp.isnan(log_ratios[:, :1])
    log_ratios = xp.where(
        is_seen, log_ratios, xp.roll(log_ratios, len(log_ratios) // 2 + 1, axis=0)
    )
    log_ratios = xp.where(xp.isnan(log_ratios[:, :1]), log_ratios[xp.argmax(is_seen)], log_ratios)
    correlation = xp.maximum(len(log_ratios) / drawn.figures.ess, 1)
    return bennett(log_ratios[:, 1], log_ratios[:, 0], correlation)


def _uncut(cut: Estimate, starts: Array) -> Estimate:
    """From an estimate against the Gaussian cut off at the support, one against all of it.

    Longer paths say no more of the share that is cut off, so the `starts` of all tries count.
    """
    xp, (inside, outside) = namespace(starts), starts
    total, inside = inside + outside, xp.maximum(inside, 1)
    # A binomial variance is too small just when its count is, so two are added to the count.
    variance = xp.where(outside > 0, outside + 2, 0) / (total * inside)
    return Estimate(cut.value + xp.log(inside / total), xp.sqrt(cut.error**2 + variance))


def by_annealing(
    runner: Runner,
    metric: Metric,
    drawn: Sample,
    first: Estimate,
    goal: float,
    allowed: Array,
    is_inside: Callable[[Array], Array],
    seed: Array,
) -> tuple[Estimate, Array]:
    """The better of `first` and ever longer paths, and the gradients spent of those `allowed`.

    The integral is over the points that are `is_inside`, as all draws are.
    """
    xp, like = namespace(drawn.spent), metric.centre
    size = max(_FEWEST_PATHS, min(_NUM_PATHS, _MOST_ENTRIES // like.size))
    draws = drawn.record.position.reshape(-1, like.size)
    log_step = drawn.chains.log_step[0]
    leapfrogs = 1 + 0.75 * xp.minimum(_DURATION * xp.exp(-log_step), _MAX_LEAPFROGS)
    correlation = xp.maximum(size / xp.maximum(drawn.figures.ess, NUM_CHAINS), 1)

    def anneal(last: _Annealed) -> _Annealed:
        own, count = sobol.derive(seed, last.num_steps), last.num_steps
        rise = 1 / count.astype(like.dtype)
        normals = noise.normals(noise.spawn(own, size), like.size, like.dtype)
        ends = draws[
            (np.arange(size, dtype=np.int32) * len(draws) + 2 * count) // size % len(draws)
        ]
        starts = xp.stack([metric.centre + metric.colour(normals), ends])
        whitened = xp.stack([normals, metric.whiten(ends)])
        parts = _NUM_PARTS if xp is np and count % _NUM_PARTS == 0 else 1

        def travel(side: Array, found: _Travelled) -> _Travelled:
            is_back = side == 1
            heat = xp.where(is_back, xp.stack([1 - rise, -rise]), xp.stack([rise, rise]))
            orders = orders_for(
                like,
                parts,
                thinning=count // parts,
                duration=_DURATION,
                max_steps=_MAX_LEAPFROGS,
                heat=heat,
            )
            seeds = noise.spawn(sobol.derive(own, side), size)
            paths = Chain(starts[side], whitened[side], xp.full(size, log_step), seeds)
            arrived, _, totals = runner.advance(metric, orders, paths, parts)
            forward = xp.where(is_inside(arrived.position), totals.log_weight, -np.inf)
            return _Travelled(
                xp.where(is_back, found.forward, forward),
                xp.where(is_back, found.is_possible, xp.isfinite(totals.log_weight)),
                -totals.log_weight,
                found.spent + totals.num_gradients.sum(dtype=like.dtype),
            )

        blank = xp.zeros(size, like.dtype)
        forward, is_possible, backward, spent = repeat(
            2, travel, _Travelled(blank, blank > 0, blank, last.spent)
        )
        value, error = bennett(forward, backward, correlation, is_possible | ~is_possible.any())
        seen = last.starts + xp.stack([is_possible, ~is_possible]).sum(axis=1, dtype=like.dtype)
        new = _uncut(Estimate(value + metric.log_volume, error), seen)
        # Shorter paths that state a smaller error were only lucky, so they are no rival.
        rival = select(is_possible.any(), first, last.estimate)
        best = select(new.error <= finite_or(rival.error, np.inf), new, rival)
        # The variance falls in proportion to the steps.
        steps = count.astype(like.dtype)
        affordable = steps * (allowed - spent) / (spent - last.spent)
        wanted = steps * xp.maximum(finite_or((error / goal) ** 2, np.inf), 2)
        following = xp.minimum(xp.minimum(wanted, affordable), _MAX_STEPS)
        following = following - xp.where(following > 4 * _NUM_PARTS, following % _NUM_PARTS, 0)
        goes_on = ~(best.error <= goal) & (following >= 2 * steps)
        return _Annealed(best, seen, xp.where(goes_on, following, 0).astype(np.int32), spent)

    steps = xp.clip(allowed / (2 * size * leapfrogs), 1, _FIRST_STEPS)
    steps = xp.where(first.error <= goal, 0, finite_or(steps, 1.0)).astype(np.int32)
    initial = _Annealed(first, xp.zeros(2, like.dtype), steps, xp.zeros((), like.dtype))
    done = while_loop(lambda last: last.num_steps > 0, anneal, initial)
    return done.estimate, done.spent

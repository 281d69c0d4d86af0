"""Draw in rounds, until the chains have mixed or can be seen not to within the work allowed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.mixing import measure_mixing, moment_errors
from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._diagnosis.verdict import (
    ERROR_MARGIN,
    LEAST_ESS,
    MAX_MOMENT_ERROR,
    MAX_R_HAT,
)
from iterlap_jax._fitting.chains.kernel import Chain, Record
from iterlap_jax._fitting.chains.runner import (
    FEWEST_DRAWS,
    NUM_CHAINS,
    Runner,
    orders_for,
    reseeded,
    steps_per_transition,
)
from iterlap_jax._fitting.chains.warmup import Tuned
from iterlap_jax._model.layout import join_rows
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.loops import in_chunks, select, while_loop

# Draws that are held for each chain. Beyond them, the chains are thinned.
_LEAST_HELD, _USUAL_HELD, _MOST_HELD = 320, 640, 4096
_USUAL_ENTRIES, _MOST_ENTRIES = 2**19, 2**25  # For each chain.
TRACED_DRAWS = 1000
# In nanoseconds. Chains that cost less than this go on to a finer goal than the checks ask for.
_CHEAP_COST, _COST_OF_A_TRANSITION = 1e9, 8000
_FINE_ERROR = 0.03
_MAX_GROWTH = 3.0
# As a multiple of the work that is left. The need is known only roughly, and is more often too low
# than too high.
_HOPELESS_NEED = 1.5


class Figures(NamedTuple):
    """The worst of any parameter, and for each unconstrained one how far it is from passing."""

    ess: Array
    r_hat: Array
    mean_error: Array
    sd_error: Array
    shortfalls: Array


class Sample(NamedTuple):
    """The draws, with axes of chains and of time."""

    chains: Chain
    record: Record
    thinning: Array
    figures: Figures
    status: Array
    spent: Array
    num_wanted: Array  # Further draws of each chain.
    nan_gradients: Array


def draws_held(dim: int) -> int:
    """The most draws that each chain of a plain call holds."""
    usual = min(_MOST_HELD, max(_USUAL_HELD, _USUAL_ENTRIES // dim))
    return max(_LEAST_HELD, min(usual, _MOST_ENTRIES // dim)) // 2 * 2


def sample(
    runner: Runner,
    space: Space,
    tuned: Tuned,
    limit: Array,
    align: Callable[[Array], Array],
    show: Callable[[Array], Any],
) -> Sample:
    """`limit` is on all gradients so far. `align` relabels draws, and `show` is told their ESS."""
    xp, like = namespace(tuned.duration), tuned.metric.centre
    capacity, dtype = draws_held(like.size) if xp is np else TRACED_DRAWS, like.dtype
    steps = steps_per_transition(tuned.chains, tuned.duration, tuned.max_steps)
    cost = steps * (runner.gradient_cost + tuned.metric.cost) + NUM_CHAINS * _COST_OF_A_TRANSITION
    cheap_length = _CHEAP_COST / cost

    def one_round(last: Sample) -> Sample:
        held, thinning, size = last.record, last.thinning, capacity
        if xp is np:
            held, thinning, size = _make_room(held, thinning, int(last.num_wanted), capacity)
        orders = orders_for(
            like, size, thinning=thinning, duration=tuned.duration, max_steps=tuned.max_steps
        )
        chains, new, totals = runner.advance(
            tuned.metric, orders, reseeded(last.chains), size, max_gradients=limit - last.spent
        )
        new = new._replace(position=align(new.position))
        record = jax.tree.map(lambda *parts: xp.concatenate(parts, axis=1), held, new)
        if xp is not np:
            # Shapes are fixed, so each round but the first doubles the length, and the thinning.
            is_first = last.spent == tuned.spent
            record, thinning = select(is_first, (new, thinning), (_thinned(record), 2 * thinning))
        del held, new
        spent = last.spent + totals.num_gradients.sum(dtype=dtype)
        nan_gradients = last.nan_gradients + totals.nan_gradients.sum(axis=0, dtype=np.int32)
        figures, num_held = _measure(space, record.position), record.value.shape[1]
        show(figures.ess)

        shortfall = finite_or(figures.shortfalls.max(), np.inf)
        affordable = (limit - spent) / (spent - tuned.spent)  # As a share of the length so far.
        error = xp.maximum(figures.mean_error, figures.sd_error)
        cheap_growth = cheap_length / (num_held * thinning).astype(dtype)
        growth = xp.maximum(shortfall, xp.minimum((error / _FINE_ERROR) ** 2, cheap_growth / 1.5))
        least = 0.1 if xp is np else 1
        status = first_that_holds(
            ((growth <= 1) | ((shortfall <= 1) & (affordable < least)), Status.CONVERGED),
            (affordable < least, Status.MAX_EVALUATIONS),
            ((shortfall - 1 > _HOPELESS_NEED * affordable) & (cheap_growth < 0.5), Status.STALLED),
        )
        more = xp.minimum(xp.clip(1.1 * growth, 1.25, _MAX_GROWTH) - 1, affordable) * num_held
        wanted = xp.maximum(finite_or(more, 0.0), 2).astype(np.int32)
        return Sample(chains, record, thinning, figures, status, spent, wanted, nan_gradients)

    longest = (limit - tuned.spent) / steps
    length = first_length(tuned.transitions_per_draw, longest, cheap_length, capacity)
    zero, size = xp.zeros((), dtype), 0 if xp is np else capacity
    counts, values = xp.zeros((NUM_CHAINS, size), np.int32), xp.zeros((NUM_CHAINS, size), dtype)
    points, pairs = (xp.zeros((NUM_CHAINS, size, width), dtype) for width in (like.size, 2))
    initial = Sample(
        tuned.chains,
        Record(points, None, values, values, counts, counts, pairs),
        xp.int32(1),
        Figures(zero, zero, zero, zero, xp.zeros_like(like)),
        xp.int32(RUNNING),
        tuned.spent,
        finite_or(length, FEWEST_DRAWS).astype(np.int32),
        xp.zeros(like.size, np.int32),
    )
    return while_loop(lambda last: last.status == RUNNING, one_round, initial)


def first_length(per_draw: Array, longest: Array, cheap: Array, capacity: int) -> Array:
    """The transitions of each chain in the first round. All but `capacity` count transitions."""
    xp, needed = namespace(per_draw), 1.2 * LEAST_ESS / NUM_CHAINS * per_draw
    length = xp.clip(0.35 * needed, _LEAST_HELD, 8 * capacity)
    length = xp.maximum(length, xp.minimum(cheap / 3, 1000))
    # If warm-up already says that the work will not do, a short round can confirm it.
    most = xp.where(needed > _HOPELESS_NEED * longest, 0.1 * longest, 0.5 * longest)
    return xp.maximum(xp.minimum(length, most), FEWEST_DRAWS)


def _make_room(held: Record, thinning: Any, wanted: int, capacity: int) -> tuple[Record, Any, int]:
    while held.value.shape[1] + wanted > capacity:
        held, thinning, wanted = _thinned(held), 2 * thinning, -(-wanted // 2)
        # Among fewer draws, the worst of many parameters would fail by noise alone.
        wanted = max(wanted, _LEAST_HELD - held.value.shape[1])
    return held, thinning, wanted


def _thinned(record: Record) -> Record:
    """Every other draw, up to the last. No divergence is forgotten."""
    xp, skipped = namespace(record.value), 1 - record.value.shape[1] % 2
    kept = jax.tree.map(lambda leaf: leaf[:, skipped::2], record)

    def summed(counts: Array) -> Array:
        running = xp.cumsum(counts, axis=1, dtype=np.int32)[:, skipped::2]
        return xp.diff(running, axis=1, prepend=np.int32(0))

    return kept._replace(
        num_divergences=summed(record.num_divergences), num_failures=summed(record.num_failures)
    )


def _measure(space: Space, points: Array) -> Figures:
    """ESS and R-hat on the model's own scales, and the moments' errors on the better of two.

    A scale with a half-Cauchy prior may have no sd while its log has one, and the log of a scale
    that may be zero has a long tail that does not matter.
    """
    xp, (num_chains, size, dim) = namespace(points), points.shape
    origin = join_rows(space.constrain_rows(points.mean(axis=(0, 1))[None]))

    def offsets(rows: Array) -> Array:
        # Ranks need few digits, and these are as many numbers as the draws.
        return (join_rows(space.constrain_rows(rows)) - origin).astype(np.float32)

    width = max(32, 2**22 // dim) if xp is np else num_chains * size
    values = in_chunks(offsets, width, points.reshape(-1, dim))
    values = values.T.reshape(-1, num_chains, size)
    ess, r_hat = measure_mixing(values)
    errors = xp.stack(moment_errors(xp.moveaxis(points, 2, 0)))
    if space.is_constrained and (xp is not np or errors.max() > _FINE_ERROR / ERROR_MARGIN):
        errors = xp.fmin(
            errors, xp.stack([_by_free_entry(space, own) for own in moment_errors(values)])
        )
    needs = xp.maximum(LEAST_ESS / ess, finite_or(r_hat - 1, np.inf) / (MAX_R_HAT - 1))
    errors = ERROR_MARGIN * errors
    shortfalls = xp.maximum(
        (errors.max(axis=0) / MAX_MOMENT_ERROR) ** 2, _by_free_entry(space, needs)
    )
    figures = ess.min(), r_hat.max(), errors[0].max(), errors[1].max(), shortfalls
    return Figures(*(figure.astype(points.dtype) for figure in figures))


def _by_free_entry(space: Space, figures: Array) -> Array:
    """From figures of the constrained values. A leaf of another size gets its worst in all."""
    xp, layout, parts, start = namespace(figures), space.layout, [], 0
    for shape, size in zip(layout.shapes, layout.sizes.values(), strict=True):
        own = figures[start : (start := start + int(np.prod(shape)))]
        parts.append(own if len(own) == size else xp.full(size, xp.nanmax(own)))
    return xp.concatenate(parts)

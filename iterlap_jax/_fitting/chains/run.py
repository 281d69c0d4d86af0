"""One run of chains: start, warm up, draw, weigh the evidence, and look for what was missed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._diagnosis.verdict import ERROR_MARGIN, LEAST_ESS
from iterlap_jax._fitting.chains import evidence
from iterlap_jax._fitting.chains.coverage import (
    Rival,
    check_coverage,
    find_rival,
)
from iterlap_jax._fitting.chains.folding import Folding
from iterlap_jax._fitting.chains.runner import Runner
from iterlap_jax._fitting.chains.sampling import Sample, sample
from iterlap_jax._fitting.chains.starts import Guide, Start, start_chains
from iterlap_jax._fitting.chains.warmup import Tuned, warm_up
from iterlap_jax._model.program import Program
from iterlap_jax._model.space import Space
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.loops import select

# Shares of the work allowed: for warm-up, and what must be left for the evidence.
_WARM_UP_SHARE, _EVIDENCE_SHARE = 0.25, 0.15
# The evidence takes up to this share of what the draws took, or this many nanoseconds.
_EVIDENCE_EFFORT, _CHEAP_EVIDENCE = 0.2, 5e8
_FAR = 1e6
_FAILING_SHARE = 0.01  # Of transitions that end where a solver fails.


class Effort(NamedTuple):
    """What a caller allows, and asks for."""

    max_gradients: Array
    evidence_factor: float  # On the usual work for the evidence.


class ChainOutcome(NamedTuple):
    """`drawn` holds the final draws."""

    drawn: Sample
    tuned: Tuned
    evidence: evidence.Estimate
    missed_mass: Array
    nan_mass: Array  # The share of the transitions that ended where the density is NaN.
    rival: Rival
    status: Array
    spent: Array


def run_chains(
    runner: Runner,
    density: Program,
    space: Space,
    guide: Guide,
    starts: Array,
    effort: Effort,
    seed: Array,
    show: Callable[[Array], Any],
) -> ChainOutcome:
    """`starts` are the user's. `show` is told the ESS after each round of draws."""
    xp, dim = namespace(starts), starts.shape[1]
    start = start_chains(runner, guide, starts, sobol.derive(seed, 0))
    fault, is_flat = _fault_at_start(runner, start)
    # A fit that has failed needs only the shapes of a result.
    limit = xp.where(fault == RUNNING, effort.max_gradients, 0)
    modes, folding = (
        None if guide.mixture is None else guide.modes,
        Folding(space, runner.values_and_grads),
    )
    # Jumps that cross between modes need no help, and would undo it.
    folds = xp is np and (modes is None or (modes.log_weight > -np.inf).sum() < 2)
    learn = folding.learn_and_align if folds else lambda points, _: points
    tuned = warm_up(runner, start, modes, _WARM_UP_SHARE * limit, learn)
    tuned = tuned._replace(openness=tuned.openness | is_flat)
    limit = xp.where(tuned.openness.any() | tuned.is_coarse, 0, limit)
    drawn = sample(runner, space, tuned, (1 - _EVIDENCE_SHARE) * limit, folding.align, show)

    unknown = xp.asarray(np.nan, starts.dtype)
    estimate = evidence.Estimate(unknown, unknown)
    if guide.mixture is not None and folding.num_images == 1:
        estimate = evidence.from_jumps(drawn)
    allowed = xp.maximum(_EVIDENCE_EFFORT * drawn.spent, _CHEAP_EVIDENCE / runner.gradient_cost)
    # Draws that have not mixed can give only a rough one.
    allowed = effort.evidence_factor * allowed * xp.minimum(drawn.figures.ess / LEAST_ESS, 1)
    goal = evidence.ERROR_GOAL / effort.evidence_factor**0.5
    if modes is not None:
        # Paths from one Gaussian would not find their way to each of several modes.
        goal = xp.where((modes.log_weight > -np.inf).sum() > 1, xp.fmax(estimate.error, goal), goal)
    estimate, spent = evidence.by_annealing(
        runner,
        tuned.metric,
        drawn,
        estimate,
        goal,
        xp.minimum(allowed, limit - drawn.spent),
        folding.is_aligned,
        sobol.derive(seed, 1),
    )
    estimate = estimate._replace(value=estimate.value + float(np.log(folding.num_images)))

    positions = folding.spread(drawn.record.position, sobol.derive(seed, 2))
    drawn, draws = (
        drawn._replace(record=drawn.record._replace(position=positions)),
        positions.reshape(-1, dim),
    )
    rival = find_rival(runner.values_and_grads, space, draws, density.may_stall)
    missed = rival.mass
    if guide.modes is not None:
        figures, values = drawn.figures, drawn.record.value.ravel()
        covered = check_coverage(
            runner.values_and_grads, guide.modes, draws, values, estimate.value, figures.ess
        )
        missed, spent = xp.maximum(missed, covered.missed_mass), spent + covered.num_evaluations
        sd_error = xp.fmax(figures.sd_error, ERROR_MARGIN * covered.sd_error)
        drawn = drawn._replace(figures=figures._replace(sd_error=sd_error))
    failures = drawn.record.num_failures.mean(dtype=starts.dtype) / drawn.thinning.astype(
        starts.dtype
    )
    status = first_that_holds(
        (fault != RUNNING, fault),
        (tuned.openness.any(), Status.NO_MODE),
        (density.code.calls_out & (failures > _FAILING_SHARE), Status.SOLVER_FAILS),
        (True, drawn.status),
    )
    spent = spent + drawn.spent + rival.num_evaluations
    return ChainOutcome(drawn, tuned, estimate, missed, failures, rival, status, spent)


def _fault_at_start(runner: Runner, start: Start) -> tuple[Array, Array]:
    """A status, or `RUNNING`; and the entries along which the density is flat without end."""
    xp, points = namespace(start.values), start.chains.position
    is_level = (start.gradients == 0).all(axis=0)
    far = select(is_level.any(), points[:1] + _FAR * is_level * (1 + abs(points[:1])), points[:1])
    is_flat = is_level & (runner.values_and_grads(far)[0][0] == start.values[0])
    is_finite = xp.isfinite(start.values)
    status = first_that_holds(
        (xp.isnan(start.values).any(), Status.NAN_DENSITY),
        (~is_finite.all(), Status.NO_FINITE_START),
        (~xp.isfinite(start.gradients).all() | is_flat.any(), Status.NO_MODE),
    )
    return status, is_flat

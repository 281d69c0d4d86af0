"""Fit a mixture to the marginal of the outer parameters. It is only a proposal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._fitting.method import Method, with_options
from iterlap_jax._fitting.modes.search import Modes, SearchOptions, find_modes
from iterlap_jax._fitting.modes.waves import Terrain
from iterlap_jax._fitting.nested.joint import take_or_zero
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.plan import Kind
from iterlap_jax._fitting.nested.profiles import Profiles
from iterlap_jax._fitting.nested.rules import choose_rule
from iterlap_jax._fitting.nested.split import Split
from iterlap_jax._fitting.outcome import (
    Checkpoint,
    History,
    Outcome,
    Problem,
    diagnose,
    empty_history,
)
from iterlap_jax._model.region import Region
from iterlap_jax._model.space import describe
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.components import Components, Gaussians, heaviest, log_sum, normalise
from iterlap_jax._numerics.loops import put_row, take_block, take_row

_FRUGAL_CANDIDATES, _COSTLY_CANDIDATES = 4, 16
_MAX_POLISHED_MODES, _MINOR_LOG_MASS = 3, 10.0
_MAX_BIAS = 0.25  # The sd of what Laplace's marginal would add to the log weights.
_POOR_FIT, HOPELESS_FIT = 0.3, 0.8  # L1 errors.
_MAX_SPENT_TO_GROW = 1 / 8  # Of the allowed work.
_LARGER, _LARGER_IF_COSTLY = 32, 8  # Components.
_USEFUL_FIT = 0.33  # An L1 error that costs less in anchors than another round would.
_MINOR_MASS = 1e-3  # Of other modes, which a stand-in leaves out.
_CONVERGED: Any = np.int32(Status.CONVERGED)
_FOR_A_STAND_IN = {"tolerance": 0.1, "num_draws": 16, "diagnostic_draws": 1024}
_MAX_LOG_SKEW = 0.5  # Of the drop at 2 sds, over a Gaussian's.


class OuterFit(NamedTuple):
    """What a method has found, without its draws."""

    target: Marginal  # Laplace's marginal may have served for the quadrature.
    components: Components
    log_evidence: Array  # Of the approximate marginal, relative to its peak.
    status: Array
    history: History
    num_evaluations: Array


def fit_outer(
    problem: Problem,
    marginal: Marginal,
    terrain: Terrain,
    method: Method,
    most: int,
    starts: Array,
    earlier: Gaussians | None,
    seed: Array,
) -> tuple[Marginal, Modes, OuterFit]:
    """The marginal with the quadrature that it needs, its modes, and the mixture.

    `method` is cut down for a proposal, and `most` is the user's own limit on the components.
    """
    plan, options, on_numpy = marginal.plan, method._search_options, namespace(starts) is np
    if method.num_scouts <= 2:
        options = options._replace(num_candidates=_FRUGAL_CANDIDATES)
    elif plan.kind is not Kind.GAUSSIAN:
        options = options._replace(num_candidates=_COSTLY_CANDIDATES)
    search = functools.partial(_search, terrain, seed, problem.checkpoint)
    if plan.kind is Kind.QUADRATURE and on_numpy:
        marginal, target, modes = _search_cheaply_first(search, marginal, starts, options, seed)
    else:
        target, modes = marginal, search(marginal, starts, options)

    kept: Components | None = None
    if plan.is_frugal and method._chooses_route:
        rows, count = heaviest(modes.rows, method.max_components, method.max_components)
        kept = Components(normalise(rows), count)
        kept = _at_mean(target, kept) if on_numpy and modes.status == RUNNING else kept
    if kept is not None:
        status = first_that_holds((modes.status != RUNNING, modes.status), (True, Status.CONVERGED))
        history, log_mass = empty_history(1, modes.peak), log_sum(modes.rows.log_weight)
        spent = modes.num_evaluations
        return marginal, modes, OuterFit(target, kept, log_mass, status, history, spent)
    problem = problem._replace(target=target)
    if plan.is_costly and on_numpy and method._chooses_route and modes.status == RUNNING:
        outcome = _fit_thriftily(problem, method, most, modes)
    else:
        outcome = method._run_rounds(problem, modes, earlier)
    found = _without_draws(target, outcome)
    can_grow = on_numpy and method._chooses_route and not plan.is_costly
    can_grow = can_grow and marginal.share_of_work < _MAX_SPENT_TO_GROW
    if can_grow and _POOR_FIT < outcome.comparison.l1_error < HOPELESS_FIT:
        # Two scales that trade off, as of an effect for each row and of the noise, make a bend.
        found = enlarge(problem, method, most, modes, found)
    return marginal, modes, found


def enlarge(problem: Problem, method: Method, most: int, modes: Modes, first: OuterFit) -> OuterFit:
    """Go on from `first`, with room for more components."""
    count = int(first.components.count)
    size = min(most, _LARGER_IF_COSTLY if first.target.plan.is_costly else _LARGER)
    outcome = with_options(method, {"max_components": max(count, size)})._run_rounds(
        problem._replace(target=first.target),
        modes._replace(num_evaluations=first.num_evaluations),
        take_block(first.components.rows, 0, count),
    )
    return _without_draws(first.target, outcome)


def _without_draws(target: Marginal, outcome: Outcome) -> OuterFit:
    components, _, comparison, *rest = outcome
    return OuterFit._make([target, components, comparison.log_evidence, *rest])


def _fit_thriftily(problem: Problem, method: Method, most: int, modes: Modes) -> Outcome:
    """Fit a stand-in, and then the marginal itself only until the mixture is of use."""
    first = None
    if modes.rows.log_weight.max() - log_sum(modes.rows.log_weight) > -_MINOR_MASS:
        found = _fit_profiles(problem, method, most, modes)
        if found.comparison.l1_error < _USEFUL_FIT:
            return found
        first = take_block(found.components.rows, 0, int(found.components.count))
        modes = modes._replace(num_evaluations=found.num_evaluations)

    def checkpoint(size: Any, error: Any, spent: Any) -> Any:
        return problem.checkpoint(size, error, spent) | (error < _USEFUL_FIT)

    outcome = method._run_rounds(problem._replace(checkpoint=checkpoint), modes, first)
    if outcome.comparison.l1_error < _USEFUL_FIT:
        return outcome._replace(status=_CONVERGED)
    return outcome


def _fit_profiles(problem: Problem, method: Method, most: int, modes: Modes) -> Outcome:
    top = modes._replace(rows=heaviest(modes.rows, 1).rows)
    profiles = Profiles(problem.target, take_row(top.rows, 0))
    size = min(most, 2 * method.max_components)
    method = with_options(method, _FOR_A_STAND_IN | {"max_components": size})
    cheap = Problem(
        profiles, problem.space, problem.seed, method.diagnostic_draws, lambda *_: np.False_
    )
    components = method._run_rounds(cheap, top, None).components
    spent = modes.num_evaluations + profiles.num_evaluations
    return diagnose(
        problem, components, modes.peak, _CONVERGED, empty_history(1, modes.peak), spent
    )


def _at_mean(target: Marginal, modes: Components) -> Components | None:
    """The modes, with the heaviest moved to its mean along each axis, to first order in the skew.

    None if that is far from Gaussian, as a scale near zero is.
    """
    top = take_row(modes.rows, 0)
    offsets: Any = 2 * np.concatenate([top.scale.T, -top.scale.T, 0 * top.scale[:1]])
    values = target.values(top.mean + offsets)
    drops = (values[-1] - values[:-1]).reshape(2, -1)
    if not (abs(np.log(drops / 2)) < _MAX_LOG_SKEW).all():
        return None
    moved = top._replace(mean=top.mean + top.scale @ (drops[1] - drops[0]) * (3 / 16))
    return modes._replace(rows=put_row(modes.rows, moved, np.int32(0)))  # type: ignore[arg-type]


def outer_terrain(whole: Terrain, latent: tuple[str, ...], split: Split) -> Terrain:
    """What is known of the outer parameters, as unconstrained leaves."""
    layout, outer = whole.space.layout, split.sources[: split.num_outer]
    pairs = zip(layout.names, layout.free_shapes, strict=True)
    leaves = [np.zeros(shape, layout.dtype) for name, shape in pairs if name not in latent]
    if not sum(leaf.size for leaf in leaves):
        leaves = [np.zeros((), layout.dtype)]
    region = Region(*(take_or_zero(part, outer) for part in whole.region))
    return Terrain(describe(leaves, None), region)


def _search(
    terrain: Terrain,
    seed: Array,
    checkpoint: Checkpoint,
    marginal: Marginal,
    starts: Array,
    options: SearchOptions,
    frames: Array | None = None,
) -> Modes:
    with marginal.searching():
        modes = find_modes(
            marginal,
            terrain,
            starts,
            seed,
            options,
            lambda counter: checkpoint(0, np.nan, counter),
            frames,
        )
    if marginal.share_of_work <= 1:
        return modes
    has_none = modes.status != RUNNING
    return modes._replace(status=first_that_holds((has_none, Status.TOO_COSTLY)))


def _search_cheaply_first(
    search: Callable[..., Modes],
    marginal: Marginal,
    starts: Array,
    options: SearchOptions,
    seed: Array,
) -> tuple[Marginal, Marginal, Modes]:
    """The marginal with its rule; the one to fit, which is Laplace's if that will do; its modes."""
    cheap = marginal.laplace
    rough = search(cheap, starts, options)
    if rough.status != RUNNING:
        return marginal, marginal, search(marginal, starts, options)
    options, modes = options._replace(num_scouts=0), rough

    def choose(marginal: Marginal) -> tuple[Marginal, float]:
        rows, count = heaviest(modes.rows, _MAX_POLISHED_MODES)
        return choose_rule(marginal, Components(normalise(rows), count), sobol.derive(seed, -1))

    def polish(marginal: Marginal) -> Modes:
        rows = heaviest(modes.rows, _MAX_POLISHED_MODES).rows
        is_major = rows.log_weight > rows.log_weight.max() - _MINOR_LOG_MASS
        found = search(marginal, rows.mean[is_major], options, rows.scale[is_major])
        spent = modes.num_evaluations + found.num_evaluations
        return found._replace(
            exhausted=rough.exhausted, num_bad_starts=rough.num_bad_starts, num_evaluations=spent
        )

    if not marginal.plan.is_frugal:
        marginal, bias = choose(marginal)
        if marginal.plan.kind is not Kind.QUADRATURE or bias < _MAX_BIAS:
            return marginal, cheap, rough
    # The mass may lie far from Laplace's, and need another rule.
    modes, first = polish(marginal), marginal.plan.rule
    if modes.status != RUNNING:
        modes = rough
    marginal = choose(marginal)[0]
    if marginal.plan.kind is not Kind.QUADRATURE:
        return marginal, cheap, rough
    return (
        marginal,
        marginal,
        polish(marginal) if marginal.plan.rule > first or modes is rough else modes,
    )

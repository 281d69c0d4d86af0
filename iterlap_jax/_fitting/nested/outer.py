"""Fit a mixture to the marginal of the outer parameters. It is only a proposal."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.status import RUNNING, Status, first_that_holds
from iterlap_jax._fitting.method import Method
from iterlap_jax._fitting.modes.search import Modes, SearchOptions, find_modes
from iterlap_jax._fitting.modes.waves import Terrain
from iterlap_jax._fitting.nested.joint import take_or_zero
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.plan import Kind
from iterlap_jax._fitting.nested.split import Split
from iterlap_jax._fitting.outcome import Checkpoint, History, Problem, empty_history
from iterlap_jax._model.region import Region
from iterlap_jax._model.space import describe
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.components import Components, Gaussians, heaviest, log_sum, normalise

_FRUGAL_CANDIDATES, _COSTLY_CANDIDATES = 4, 16
_MAX_POLISHED_MODES, _MINOR_LOG_MASS = 3, 10.0


class OuterFit(NamedTuple):
    """What a method has found, without its draws."""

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
    starts: Array,
    earlier: Gaussians | None,
    seed: Array,
) -> tuple[Modes, OuterFit]:
    """The modes of `marginal`, which is the problem's target, and the mixture."""
    plan, options = marginal.plan, method._search_options
    if method.num_scouts <= 2:
        options = options._replace(num_candidates=_FRUGAL_CANDIDATES)
    elif plan.kind is not Kind.GAUSSIAN:
        options = options._replace(num_candidates=_COSTLY_CANDIDATES)
    if plan.kind is Kind.QUADRATURE and not plan.keeps_draws and namespace(starts) is np:
        modes = _search_cheaply_first(marginal, terrain, starts, seed, options, problem.checkpoint)
    else:
        modes = _search(marginal, terrain, starts, seed, options, problem.checkpoint)
    if not (plan.is_frugal and method._chooses_route):
        components, _, comparison, *rest = method._run_rounds(problem, modes, earlier)
        return modes, OuterFit._make([components, comparison.log_evidence, *rest])
    kept = heaviest(modes.rows, method.max_components, method.max_components)
    return modes, OuterFit(
        kept._replace(rows=normalise(kept.rows)),
        log_sum(kept.rows.log_weight),
        first_that_holds((modes.status != RUNNING, modes.status), (True, Status.CONVERGED)),
        empty_history(1, modes.peak),
        modes.num_evaluations,
    )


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
    marginal: Marginal,
    terrain: Terrain,
    starts: Array,
    seed: Array,
    options: SearchOptions,
    checkpoint: Checkpoint,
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
    marginal: Marginal,
    terrain: Terrain,
    starts: Array,
    seed: Array,
    options: SearchOptions,
    checkpoint: Checkpoint,
) -> Modes:
    """Search Laplace's marginal, which costs a fraction as much, and go on from its modes."""
    cheap = marginal.with_plan(dataclasses.replace(marginal.plan, kind=Kind.ANNEALING))
    rough = _search(cheap, terrain, starts, seed, options, checkpoint)
    if rough.status != RUNNING:
        return _search(marginal, terrain, starts, seed, options, checkpoint)
    rows = heaviest(rough.rows, _MAX_POLISHED_MODES).rows
    is_major = rows.log_weight > rows.log_weight.max() - _MINOR_LOG_MASS
    options = options._replace(num_scouts=0)
    modes = _search(
        marginal, terrain, rows.mean[is_major], seed, options, checkpoint, rows.scale[is_major]
    )
    return modes._replace(
        exhausted=rough.exhausted,
        num_bad_starts=rough.num_bad_starts,
        num_evaluations=rough.num_evaluations + modes.num_evaluations,
    )

"""Chains after an approximation, or without one, and their findings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.clues import Clues
from iterlap_jax._diagnosis.comparison import edge_masses
from iterlap_jax._diagnosis.probes import probe
from iterlap_jax._diagnosis.status import Status, first_that_holds, is_failure
from iterlap_jax._diagnosis.verdict import (
    MAX_DIVERGENT_SHARE,
    MAX_MOMENT_ERROR,
    MAX_ROUNDING_ERROR,
    Diagnostics,
    is_reliable,
)
from iterlap_jax._fitting.chains.run import ChainOutcome, Effort, run_chains
from iterlap_jax._fitting.chains.runner import CompiledRunner, Runner, TracedRunner
from iterlap_jax._fitting.chains.starts import Guide
from iterlap_jax._fitting.method import Method
from iterlap_jax._fitting.modes.records import log_heights, sds_of
from iterlap_jax._model.ledger import Ledger, cost_of_gradient
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, broadcasting, finite_or, namespace
from iterlap_jax._numerics.components import log_normalise
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.loops import select
from iterlap_jax._results.chains import Chains
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._running.best_mixture import best_mixture
from iterlap_jax._running.guidance import Approximation, guide_from
from iterlap_jax._running.inputs import Inputs, finite_starts

# By default chains may take as many gradients as NUTS at its longest, or more if they are cheap.
_USUAL_LIMIT, _CHEAP_LIMIT, _COST_OF_A_STEP = 2_000_000, 4e10, 4000
_MAX_CHECKED_ENTRIES = 2**20
_MAX_COUNT = 2**31 - 256


def default_limit(gradient_cost: int) -> float:
    """The gradients that chains may take if the user sets no limit."""
    return max(_USUAL_LIMIT, _CHEAP_LIMIT / (gradient_cost + _COST_OF_A_STEP))


def chains_on_numpy(
    inputs: Inputs,
    approximation: Approximation | None,
    ledger: Ledger,
    show: Callable[[float | None, int], Any],
) -> Findings:
    """Compile only their kernel. `show` is told each new ESS, and the evaluations so far."""
    layout = inputs.space.layout
    guide = guide_from(approximation, layout.dim, _seed(inputs, 0))
    runner = CompiledRunner(
        inputs.density, guide.mixture, layout.origin, ledger, lambda: show(None, ledger.evaluations)
    )
    limit = (
        default_limit(ledger.gradient_cost)
        if ledger.max_evaluations is None
        else ledger.evaluations_left
    )
    return _run(
        inputs,
        approximation,
        guide,
        runner,
        limit,
        lambda ess: show(float(ess), ledger.evaluations),
    )


@precise
@broadcasting
def trace_chains(inputs: Inputs, approximation: Approximation) -> tuple[Findings, Array]:
    """The findings, and all draws."""
    layout, before = inputs.space.layout, approximation.findings
    guide = guide_from(approximation, layout.dim, _seed(inputs, 0))
    runner = TracedRunner(
        inputs.density, guide.mixture, cost_of_gradient(inputs.density, layout.dim)
    )
    limit: Any = default_limit(runner.gradient_cost)
    if inputs.max_evaluations is not None:
        limit = inputs.max_evaluations - before.diagnostics.num_evaluations
    # Here no cause can be read, so chains follow only what has not shown a fault for certain.
    is_open = (before._clues.openness > 0).any() & ~before._clues.has_collapsed.any()  # type: ignore[union-attr]
    is_sound = ~is_failure(before.status) | (~is_open & (before.status != int(Status.SOLVER_FAILS)))
    found = _run(inputs, approximation, guide, runner, jnp.where(is_sound, limit, 0), id, is_sound)
    assert isinstance(found._source, Chains)
    return found, found._source.points.reshape(-1, layout.dim)


def _seed(inputs: Inputs, label: int) -> Array:
    return sobol.derive(sobol.derive(sobol.seed_from(inputs.key_data), -3), label)


def _run(
    inputs: Inputs,
    approximation: Approximation | None,
    guide: Guide,
    runner: Runner,
    limit: Any,
    show: Callable[[Array], Any],
    is_sound: Any = True,
) -> Findings:
    starts = finite_starts(inputs, runner.values_and_grads)
    xp, dtype = namespace(starts), starts.dtype
    effort = Effort(
        xp.asarray(limit, dtype), inputs.method.diagnostic_draws / Method.diagnostic_draws
    )
    found = run_chains(
        runner, inputs.density, inputs.space, guide, starts, effort, _seed(inputs, 1), show
    )
    before = None if approximation is None else approximation.findings
    status = found.status
    if before is not None:
        status = first_that_holds((is_sound, status), (True, before.status))

    record, figures, metric = found.drawn.record, found.drawn.figures, found.tuned.metric
    draws = record.position.reshape(-1, starts.shape[1])
    some = draws[:: max(1, draws.size // _MAX_CHECKED_ENTRIES)]
    at_limits = edge_masses(inputs.space, some, log_normalise(xp.zeros(len(some), dtype)))
    summary = best_mixture(before, draws, runner, _seed(inputs, 2))
    mean_error, sd_error = _with_disagreement(before, some, figures.mean_error, figures.sd_error)
    spacing = xp.median(abs(some) / metric.scales, axis=0).max()
    rounding = 0.5 * np.finfo(dtype).eps * xp.maximum(abs(record.value).mean(), spacing)
    rounding = xp.where(found.tuned.is_coarse, xp.maximum(rounding, MAX_ROUNDING_ERROR), rounding)
    measured = Diagnostics(
        **summary.figures,
        num_evaluations=xp.minimum(found.spent, _MAX_COUNT).astype(np.int32)
        + summary.num_evaluations,
        mean_error=mean_error,
        sd_error=sd_error,
        missed_mass=found.missed_mass,
        rounding_error=rounding,
        edge_mass=at_limits[-1],
        num_modes=xp.int32(0),
        modes_exhausted=xp.bool_(True),
        num_bad_starts=xp.int32(0),
        ess=figures.ess,
        r_hat=figures.r_hat,
        num_divergences=record.num_divergences.sum(dtype=np.int32),
    )
    if before is not None:
        measured = _with_search(measured, before, guide)
    clues, spent = _clues(found, guide, runner, some, at_limits[:-1], _seed(inputs, 3))
    if before is not None and before._clues is not None and not before._source.latent:
        clues = clues._replace(openness=xp.where(is_sound, clues.openness, before._clues.openness))
    measured = measured._replace(
        rounding_error=xp.maximum(rounding, clues.noise),
        num_evaluations=measured.num_evaluations + spent,
    )

    def blank(figure: Array) -> Array:
        # A failed fit must not look like an answer.
        return xp.where(is_failure(status), np.nan, figure) if figure.dtype.kind == "f" else figure

    mixture = summary.mixture
    if isinstance(mixture, GaussianMixture):
        mixture = GaussianMixture.tree_unflatten(
            None, (mixture.weights, blank(mixture.means), *jax.tree.leaves(mixture)[2:])
        )
    points = select(
        xp.asarray(is_failure(status)), np.nan * record.position[:1, :1, :1], record.position
    )
    diagnostics = Diagnostics(*map(blank, map(xp.asarray, measured)))
    return Findings(
        mixture,
        blank(found.evidence.value),
        blank(xp.hypot(found.evidence.error, diagnostics.rounding_error)),
        is_reliable(status, diagnostics, by_chains=True),
        status,
        diagnostics,
        summary.history,
        xp.int32(0),
        Chains(
            xp.broadcast_to(points, record.position.shape),
            record.value,
            record.num_divergences,
            summary.passed,
        ),
        clues,
    )


def _with_search(measured: Diagnostics, findings: Findings, guide: Guide) -> Diagnostics:
    """With what the search for modes has found, and the approximation's work."""
    xp, before = namespace(measured.ess), findings.diagnostics
    is_known = before.modes_exhausted | (before.num_modes < 2) | is_failure(findings.status)
    has_mixed = is_reliable(xp.int32(0), measured, by_chains=True) & (guide.mixture is None)
    return measured._replace(
        num_evaluations=measured.num_evaluations + before.num_evaluations,
        num_modes=before.num_modes,
        modes_exhausted=is_known | has_mixed,
        num_bad_starts=before.num_bad_starts,
    )


def _with_disagreement(
    before: Findings | None, draws: Array, mean_error: Array, sd_error: Array
) -> tuple[Array, Array]:
    """The chains' errors, or their gaps to a reliable approximation if those are beyond doubt.

    Chains can agree with each other and all miss the neck of a funnel.
    """
    if before is None or not isinstance(before.mixture, GaussianMixture):
        return mean_error, sd_error
    xp, mixture = namespace(draws), before.mixture
    mean = mixture.weights @ mixture.means
    sds = xp.sqrt(
        mixture.weights @ ((mixture.scale_tril**2).sum(axis=2) + (mixture.means - mean) ** 2)
    )
    gaps = (abs(draws.mean(axis=0) - mean) / sds).max(), abs(draws.std(axis=0) / sds - 1).max()
    noise = 4 / len(draws) ** 0.5  # Of taking only some of the draws.
    first, second = (
        xp.where(
            before.reliable & (gap > MAX_MOMENT_ERROR + xp.maximum(2 * error, noise)), gap, error
        )
        for gap, error in zip(gaps, (mean_error, sd_error), strict=True)
    )
    return first, second


def _clues(
    found: ChainOutcome,
    guide: Guide,
    runner: Runner,
    some: Array,
    at_limits: Array,
    seed: Array,
) -> tuple[Clues, Array]:
    xp, drawn, metric = namespace(some), found.drawn, found.tuned.metric
    record, point, dtype = drawn.record, some[-1], some.dtype
    widths = xp.minimum(metric.scales, some.std(axis=0))
    probed, spent = probe(runner.values_and_grads, point, widths, seed, xp.bool_(True))
    num_divergences = record.num_divergences.sum(dtype=dtype)
    is_nan = (2 * drawn.nan_gradients.astype(dtype) > num_divergences) & (
        num_divergences > MAX_DIVERGENT_SHARE * drawn.figures.ess
    )
    unseen = xp.zeros_like(probed.is_scale)
    probed = probed._replace(
        has_nan_gradient=probed.has_nan_gradient | is_nan, is_scale=unseen, has_collapsed=unseen
    )
    troubles = (record.num_divergences + record.num_failures).ravel().astype(dtype)
    beside = troubles @ record.position.reshape(len(troubles), -1) / troubles.sum()
    at_edge = finite_or(((beside - some.mean(axis=0)) / some.std(axis=0)) ** 2, 0.0)
    modes, heights = found.rival.points, found.rival.heights
    sds = metric.sds
    if guide.modes is not None:
        # An image says more than the modes that were known, unless there is none.
        has_rival = found.rival.mass > 0.01
        known = xp.where(has_rival, -np.inf, log_heights(guide.modes))
        modes = xp.concatenate([modes, guide.modes.mean])
        heights = xp.concatenate([xp.where(has_rival, heights, -np.inf), known])
        sds = xp.where(known.max() > -np.inf, sds_of(guide.modes)[argmax(known)], sds)
    zeros = xp.zeros_like(point)
    openness, shortfalls = found.tuned.openness.astype(dtype), drawn.figures.shortfalls
    parts = (
        modes,
        heights,
        sds,
        openness,
        zeros,
        shortfalls,
        at_edge,
        zeros[0],
        point,
        at_limits,
    )
    return Clues(*parts, *probed), spent

"""From what the chains found to the findings that a user sees."""

import functools

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.clues import Clues
from iterlap_jax._diagnosis.comparison import edge_masses
from iterlap_jax._diagnosis.probes import Probed, probe
from iterlap_jax._diagnosis.status import blank_if_failed, is_failure
from iterlap_jax._diagnosis.verdict import (
    MAX_DIVERGENT_SHARE,
    MAX_MOMENT_ERROR,
    MAX_ROUNDING_ERROR,
    Diagnostics,
    is_reliable,
)
from iterlap_jax._fitting.chains.run import ChainOutcome
from iterlap_jax._fitting.chains.runner import Runner
from iterlap_jax._fitting.chains.starts import Guide
from iterlap_jax._fitting.modes.records import log_heights, sds_of
from iterlap_jax._model.ledger import MAX_COUNT
from iterlap_jax._model.space import Space
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import log_normalise
from iterlap_jax._numerics.loops import select
from iterlap_jax._results.chains import Chains
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import GaussianMixture
from iterlap_jax._running.best_mixture import best_mixture
from iterlap_jax._running.clues import WholeDensity

_MAX_CHECKED_ENTRIES = 2**20


def conclude_chains(
    found: ChainOutcome,
    before: Findings | None,
    guide: Guide,
    runner: Runner,
    whole: WholeDensity,
    space: Space,
    seed: Array,
) -> Findings:
    """`before` is of the approximation that gave the `guide`."""
    record, figures, status = found.drawn.record, found.drawn.figures, found.status
    draws = record.position.reshape(-1, space.layout.dim)
    xp, some = namespace(draws), draws[:: max(1, draws.size // _MAX_CHECKED_ENTRIES)]
    at_limits = edge_masses(space, some, log_normalise(xp.zeros(len(some), some.dtype)))
    summary = best_mixture(before, draws, runner, sobol.derive(seed, 2))
    widths = xp.minimum(found.tuned.metric.scales, some.std(axis=0))
    probed, probing = probe(
        whole.values_and_grads,
        some[-1],
        widths,
        sobol.derive(seed, 3),
        xp.bool_(True),
        some,
        whole.shaker,
    )
    mean_error, sd_error = _with_disagreement(before, some, figures.mean_error, figures.sd_error)
    spent = xp.minimum(found.spent, MAX_COUNT).astype(np.int32)
    measured = Diagnostics(
        **summary.figures,
        num_evaluations=spent + summary.num_evaluations + probing,
        mean_error=mean_error,
        sd_error=sd_error,
        missed_mass=found.missed_mass,
        rounding_error=xp.maximum(_rounding_error(found, some), probed.rounding_error),
        edge_mass=at_limits[-1],
        num_modes=xp.int32(0),
        modes_exhausted=xp.bool_(False),
        modes_searched=xp.bool_(False),
        nan_mass=found.nan_mass,
        num_bad_starts=xp.int32(0),
        ess=figures.ess,
        r_hat=figures.r_hat,
        num_divergences=record.num_divergences.sum(dtype=np.int32),
        outside_mass=xp.zeros_like(figures.ess),
    )
    if before is not None:
        measured = _with_search(measured, before, guide)

    blank, mixture = functools.partial(blank_if_failed, status), summary.mixture
    if isinstance(mixture, GaussianMixture):
        mixture = GaussianMixture.tree_unflatten(
            None, (mixture.weights, blank(mixture.means), *jax.tree.leaves(mixture)[2:])
        )
    # Unlike `blank`, this makes no copy of draws that may fill the memory.
    points = select(
        is_failure(status),
        xp.broadcast_to(np.nan * some[0], record.position.shape),
        record.position,
    )
    diagnostics = Diagnostics(*map(blank, map(xp.asarray, measured)))
    return Findings(
        mixture,
        blank(found.evidence.value),
        blank(
            xp.hypot(found.evidence.error, xp.hypot(diagnostics.rounding_error, probed.data_shift))
        ),
        is_reliable(status, diagnostics, by_chains=True),
        status,
        diagnostics,
        summary.history,
        xp.int32(0),
        Chains(points, record.value, record.num_divergences, summary.passed),
        _clues(found, guide, some, at_limits[:-1], probed),
    )


def _rounding_error(found: ChainOutcome, draws: Array) -> Array:
    """Of the log density itself, or of a draw in units of the posterior's width."""
    xp = namespace(draws)
    spacing = xp.median(abs(draws) / found.tuned.metric.scales, axis=0).max()
    size = xp.maximum(abs(found.drawn.record.value).mean(), spacing)
    error = 0.5 * np.finfo(draws.dtype).eps * size
    return xp.where(found.tuned.is_coarse, xp.maximum(error, MAX_ROUNDING_ERROR), error)


def _with_search(measured: Diagnostics, findings: Findings, guide: Guide) -> Diagnostics:
    """With what the search for modes has found, and the approximation's work."""
    xp, before = namespace(measured.ess), findings.diagnostics
    has_failed = is_failure(findings.status)
    # Chains that mix without jumps cross by themselves, whatever a search was still finding.
    has_mixed = is_reliable(xp.int32(0), measured, by_chains=True) & (guide.mixture is None)
    is_damning = (before.num_modes >= 2) & ~has_mixed
    return measured._replace(
        num_evaluations=measured.num_evaluations + before.num_evaluations,
        num_modes=before.num_modes,
        modes_exhausted=before.modes_exhausted & ~has_failed,
        modes_searched=(before.modes_exhausted | is_damning) & ~has_failed,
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
    found: ChainOutcome, guide: Guide, draws: Array, at_limits: Array, probed: Probed
) -> Clues:
    xp, drawn, dtype = namespace(draws), found.drawn, draws.dtype
    record, zeros = drawn.record, xp.zeros_like(draws[-1])
    num_divergences = record.num_divergences.sum(dtype=dtype)
    is_nan = (2 * drawn.nan_gradients.astype(dtype) > num_divergences) & (
        num_divergences > MAX_DIVERGENT_SHARE * drawn.figures.ess
    )
    troubles = (record.num_divergences + record.num_failures).ravel().astype(dtype)
    beside = troubles @ record.position.reshape(len(troubles), -1) / troubles.sum()
    return Clues(
        *_modes_seen(found, guide),
        openness=found.tuned.openness.astype(dtype),
        infinity=zeros,
        misfit=drawn.figures.shortfalls,
        at_edge=finite_or(((beside - draws.mean(axis=0)) / draws.std(axis=0)) ** 2, 0.0),
        outside=zeros[0],
        point=draws[-1],
        at_limits=at_limits,
        noise=probed.rounding_error,
        has_nan_gradient=probed.has_nan_gradient | is_nan,
        is_ignored=probed.is_ignored,
        # These two describe a mode, and the density was probed at a draw.
        is_scale=zeros > 0,
        has_collapsed=zeros > 0,
        in_float32=probed.blames_float32,
    )


def _modes_seen(found: ChainOutcome, guide: Guide) -> tuple[Array, Array, Array]:
    """Their places and log densities, and the sds of the highest."""
    rival, sds = found.rival, found.tuned.metric.sds
    if guide.modes is None:
        return rival.points, rival.heights, sds
    # An image says more than the modes that were known, unless there is none.
    xp, has_rival = namespace(sds), rival.mass > 0.01
    known = xp.where(has_rival, -np.inf, log_heights(guide.modes))
    return (
        xp.concatenate([rival.points, guide.modes.mean]),
        xp.concatenate([xp.where(has_rival, rival.heights, -np.inf), known]),
        xp.where(known.max() > -np.inf, sds_of(guide.modes)[argmax(known)], sds),
    )

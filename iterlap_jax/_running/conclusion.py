"""From what the algorithms found to the findings that a user sees."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import edge_masses, rounding_error, tail_errors
from iterlap_jax._diagnosis.probes import num_bases
from iterlap_jax._diagnosis.status import blank_if_failed, is_failure
from iterlap_jax._diagnosis.verdict import MAX_ROUNDING_ERROR, Diagnostics, is_reliable
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.nested.anchors import choose, effective_size, held_points, points_at
from iterlap_jax._fitting.nested.run import NestedOutcome
from iterlap_jax._fitting.nested.whole import summarise
from iterlap_jax._fitting.outcome import Outcome
from iterlap_jax._model.space import Space
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.components import log_normalise
from iterlap_jax._numerics.loops import in_chunks
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import from_rows, to_rows
from iterlap_jax._results.nested import Nested, NoMixture
from iterlap_jax._results.source import FromMixture
from iterlap_jax._running.clues import Outside, WholeDensity, gather_clues, outside_of
from iterlap_jax._running.inputs import Nesting

_ENTRIES_AT_ONCE = 2**20


def conclude(
    whole: WholeDensity,
    modes: Modes,
    outcome: Outcome,
    max_components: int,
    *,
    log_weights: Array,
    tail_shape: Array,
    missed_mass: Array,
    edge_masses: Array,
    ess: Array,
    beyond: Outside,
) -> Findings:
    """The findings of a mixture, given the raw `log_weights` of its last draws."""
    xp, comparison, history = namespace(modes.peak), outcome.comparison, outcome.history
    rows = jax.tree.map(lambda leaf: leaf[:max_components], outcome.components.rows)
    sd_error = comparison.sd_error
    if whole.point is None:  # A nested fit's mixture is only a proposal.
        of_tails = tail_errors(xp.exp(rows.log_weight), rows.mean, rows.scale, modes.num_seen)
        sd_error = xp.maximum(sd_error, of_tails.max())
    measured = Diagnostics(
        l1_error=comparison.l1_error,
        relative_ess=comparison.relative_ess,
        pareto_k=tail_shape,
        num_evaluations=outcome.num_evaluations,
        mean_error=comparison.mean_error,
        sd_error=sd_error,
        largest_weight=xp.exp(log_normalise(log_weights).max()),
        missed_mass=missed_mass,
        rounding_error=rounding_error(rows, modes.peak),
        edge_mass=edge_masses[-1],
        num_modes=modes.num_seen,
        modes_exhausted=modes.exhausted,
        num_bad_starts=modes.num_bad_starts,
        ess=ess,
        r_hat=xp.ones_like(ess),
        num_divergences=xp.int32(0),
        # A nested fit holds only draws that were weighed.
        outside_mass=beyond.mass * (whole.point is None),
        nan_mass=xp.zeros_like(ess),
        modes_searched=xp.bool_(True),
    )
    found = gather_clues(whole, modes, outcome, measured, edge_masses[:-1], beyond)
    clues, status, spent, shift, nan_mass = found
    rounding = xp.maximum(measured.rounding_error, clues.noise)
    blank = functools.partial(blank_if_failed, status)

    def beyond_rounding(l1_error: Array) -> Array:
        # Draws that differ only in their last digits agree with any mixture.
        least = xp.where(rounding < MAX_ROUNDING_ERROR, 0, xp.minimum(rounding, 2))
        return xp.maximum(l1_error, least)

    diagnostics = measured._replace(
        l1_error=beyond_rounding(measured.l1_error),
        num_evaluations=measured.num_evaluations + spent,
        rounding_error=rounding,
        nan_mass=nan_mass,
    )
    diagnostics = Diagnostics(*map(blank, diagnostics))
    return Findings(
        from_rows(rows._replace(mean=blank(rows.mean))),
        blank(modes.peak + comparison.log_evidence),
        blank(xp.hypot(comparison.log_evidence_error, xp.hypot(rounding, shift))),
        is_reliable(status, diagnostics),
        status,
        diagnostics,
        history._replace(l1_error=blank(beyond_rounding(history.l1_error))),
        xp.int32(0),
        FromMixture(),
        clues,
    )


def _outside_of_anchors(found: NestedOutcome, seed: Array) -> Outside:
    anchors, rows = found.anchors, found.outcome.components.rows
    xp, per_anchor = namespace(anchors.weights), anchors.weights.shape[1]
    proposed = xp.exp(log_normalise(found.outcome.draws.log_q_over_g)) / per_anchor
    shares = xp.where(anchors.weights == 0, proposed[:, None], 0).ravel()
    unmoved = anchors._replace(step=0 * anchors.step)

    def at(chosen: Array) -> Array:
        return points_at(unmoved, rows.mean, rows.scale, chosen, noise.spawn(seed, len(chosen)))

    return outside_of(shares, at)


def conclude_nested(
    whole: WholeDensity, found: NestedOutcome, nesting: Nesting, space: Space
) -> Findings:
    """The findings of a nested fit."""
    anchors, xp = found.anchors, namespace(found.log_weights)
    at_edges = in_chunks(
        lambda points, shares: edge_masses(space, points, xp.log(shares))[None],
        max(1, _ENTRIES_AT_ONCE // space.layout.dim) if xp is np else len(anchors.outer),
        held_points(anchors._replace(latent=anchors.latent[:, :1], offsets=None))[:, 0],
        anchors.weights.sum(axis=1),
    )
    chosen = choose(anchors, whole.seed, num_bases(space.layout.dim))
    components = found.outcome.components.rows
    draws = points_at(anchors, components.mean, components.scale, *chosen)
    findings = conclude(
        whole._replace(point=found.point, draws=xp.where(xp.isfinite(draws), draws, found.point)),
        found.modes,
        found.outcome,
        found.max_components,
        log_weights=found.log_weights,
        tail_shape=found.tail_shape,
        missed_mass=found.missed_mass,
        edge_masses=at_edges.sum(axis=0),
        ess=effective_size(anchors),
        beyond=_outside_of_anchors(found, whole.seed),
    )
    outer = findings.mixture
    mixture: Any = NoMixture()
    if nesting.plan.is_small:
        rows = summarise(anchors, to_rows(outer))
        mixture = from_rows(
            rows._replace(mean=xp.where(is_failure(findings.status), np.nan, rows.mean))
        )
    nested = Nested(outer, anchors, nesting.names, found.kind)
    return dataclasses.replace(findings, mixture=mixture, _source=nested)

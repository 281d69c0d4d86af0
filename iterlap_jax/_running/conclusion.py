"""From what the algorithms found to the findings that a user sees."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import edge_mass, rounding_error
from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._diagnosis.verdict import Diagnostics, is_reliable
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.nested.anchors import held_points
from iterlap_jax._fitting.nested.run import NestedOutcome
from iterlap_jax._fitting.nested.whole import summarise
from iterlap_jax._fitting.outcome import Outcome
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.components import log_normalise
from iterlap_jax._numerics.loops import in_chunks
from iterlap_jax._numerics.psis import NO_TAIL_SHAPE, pareto_k
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.mixture import from_rows, to_rows
from iterlap_jax._results.nested import Nested, NoMixture
from iterlap_jax._running.inputs import Nesting

_ENTRIES_AT_ONCE = 2**20
# Weights within this factor of their mean have no tail to speak of.
_RIPPLE = 4.0


def conclude(
    modes: Modes,
    outcome: Outcome,
    max_components: int,
    *,
    log_weights: Array,
    tail_shape: Array,
    missed_mass: Array,
    edge_mass: Array,
) -> Findings:
    """The findings of a mixture, given the raw `log_weights` of its last draws."""
    xp, failed = namespace(modes.peak), is_failure(outcome.status)
    comparison = outcome.comparison
    rows = jax.tree.map(lambda leaf: leaf[:max_components], outcome.components.rows)

    def blank(figure: Array) -> Array:
        # A failed fit must not look like an answer.
        return xp.where(failed, np.nan, figure)

    diagnostics = Diagnostics(
        l1_error=blank(comparison.l1_error),
        relative_ess=blank(comparison.relative_ess),
        pareto_k=blank(tail_shape),
        num_evaluations=outcome.num_evaluations,
        mean_error=blank(comparison.mean_error),
        sd_error=blank(comparison.sd_error),
        largest_weight=blank(xp.exp(log_normalise(log_weights).max())),
        missed_mass=blank(missed_mass),
        rounding_error=blank(rounding_error(rows, modes.peak)),
        edge_mass=blank(edge_mass),
        num_modes=modes.num_seen,
        modes_exhausted=modes.exhausted,
        num_bad_starts=modes.num_bad_starts,
    )
    return Findings(
        from_rows(rows._replace(mean=blank(rows.mean))),
        blank(modes.peak + comparison.log_evidence),
        blank(xp.hypot(comparison.log_evidence_error, diagnostics.rounding_error)),
        is_reliable(outcome.status, diagnostics),
        outcome.status,
        diagnostics,
        outcome.history,
        xp.int32(0),
        None,
    )


def conclude_nested(found: NestedOutcome, nesting: Nesting, space: Space) -> Findings:
    """The findings of a nested fit."""
    anchors, xp = found.anchors, namespace(found.log_weights)
    at_edges = in_chunks(
        lambda points, shares: edge_mass(space, points, xp.log(shares))[None],
        max(1, _ENTRIES_AT_ONCE // space.layout.dim) if xp is np else len(anchors.outer),
        held_points(anchors._replace(latent=anchors.latent[:, :1]))[:, 0],
        anchors.weights.sum(axis=1),
    )
    # The shape is scale-free, and among few draws no weight is small enough to excuse it.
    is_even = log_normalise(found.log_weights).max() < math.log(_RIPPLE / found.log_weights.size)
    findings = conclude(
        found.modes,
        found.outcome,
        found.max_components,
        log_weights=found.log_weights,
        tail_shape=xp.where(is_even, NO_TAIL_SHAPE, pareto_k(found.log_weights)),
        missed_mass=found.missed_mass,
        edge_mass=at_edges.sum(),
    )
    outer = findings.mixture
    whole: Any = NoMixture()
    if nesting.plan.keeps_draws:
        rows = summarise(anchors, to_rows(outer))
        whole = from_rows(
            rows._replace(mean=xp.where(is_failure(findings.status), np.nan, rows.mean))
        )
    nested = Nested(outer, anchors, nesting.names, nesting.plan.kind)
    return dataclasses.replace(findings, mixture=whole, _nested=nested)

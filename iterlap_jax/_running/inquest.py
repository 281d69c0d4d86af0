"""Gather the clues of a fit: from its modes, from its last draws, and from the density itself."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.clues import Clue, Scores, leading, suspects_by
from iterlap_jax._diagnosis.comparison import entry_errors, rounding_in_sds
from iterlap_jax._diagnosis.probes import probe
from iterlap_jax._diagnosis.status import is_failure
from iterlap_jax._diagnosis.verdict import MAX_ROUNDING_ERROR, Diagnostics, is_reliable
from iterlap_jax._fitting.modes.kinship import kinship
from iterlap_jax._fitting.modes.records import log_heights, sds_of
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.nested.joint import take_or_zero
from iterlap_jax._fitting.outcome import Outcome
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import Gaussians, join, log_normalise
from iterlap_jax._numerics.loops import take_block, take_row
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad

# The mixture has met an edge if this much of it lies where the density is zero.
_EDGE_MASS = 0.01
# It keeps clear of an edge, so even this little means that a solver fails within the mass.
_FAILING_MASS = 0.003
# Less rounding than fails its check can still make false modes.
_COARSE, _NO_ROOM = 0.5 * MAX_ROUNDING_ERROR, 0.3
_BLIND_WIDTH = 0.01
_RUNAWAY, _MAX_GROWTH = 1e9, 10.0


class Scene(NamedTuple):
    """The whole density, for a fit whose mixture may cover only some of its entries."""

    values_and_grads: ValueAndGrad
    calls_out: bool
    seed: Array
    # For a nested fit: a whole point, and each entry's place in the mixture, or -1.
    point: Array | None = None
    places: Array | None = None


class Inquest(NamedTuple):
    """`suspects` has a row for each `Clue`."""

    suspects: Array
    noise: Array
    num_evaluations: Array

    def has(self, clue: Clue) -> Array:
        """Whether the clue points at any entry."""
        return self.suspects[int(clue), 0] >= 0


def investigate(
    scene: Scene, modes: Modes, outcome: Outcome, figures: Diagnostics, at_limits: Array
) -> Inquest:
    """The clues. `at_limits` is each entry's mass at the limits of floats."""
    xp, has_failed = namespace(modes.peak), is_failure(outcome.status)
    top = take_row(modes.rows, argmax(log_heights(modes.rows)))
    scores = kinship(modes.rows) | _of_the_mixture(scene, top, outcome)
    scores[Clue.UNBOUNDED] = leading(modes.stray.openness, 0.01) * has_failed
    scores[Clue.INFINITE] = _infinite(modes, outcome)
    if scene.point is None:
        centre = xp.where(modes.stray.value > -np.inf, modes.stray.position, top.mean)
        centre = xp.where(has_failed, centre, top.mean)
        root = xp.where(has_failed, xp.diag(_BLIND_WIDTH * (1 + abs(centre))), top.scale)
    else:
        centre, root = scene.point, _BLIND_WIDTH * (1 + abs(scene.point))
        scores = {clue: take_or_zero(part, scene.places) for clue, part in scores.items()}  # type: ignore[arg-type]

    # Rounding in float32 can bias a fit that passes every other check.
    is_single = centre.dtype == np.float32
    is_wanted = ~is_reliable(outcome.status, figures) | (is_single and scene.point is None)
    probed, spent = probe(scene.values_and_grads, centre, root, scene.seed, is_wanted)
    rounding = xp.where(has_failed, probed.noise, xp.fmax(probed.noise, figures.rounding_error))
    has_collapsed = probed.has_collapsed | (probed.is_scale & (rounding > _NO_ROOM))
    runs_away = abs(centre) > _RUNAWAY
    # Overflow at such extremes spoils gradients, and noise in float32 can look like a flat top.
    is_extreme = (has_collapsed | runs_away).any()
    unbounded = scores[Clue.UNBOUNDED] * ~(is_single & (rounding >= _COARSE))
    scores |= {
        Clue.NAN_GRADIENT: probed.has_nan_gradient & ~is_extreme,
        Clue.COLLAPSE: has_collapsed,
        Clue.IGNORED: probed.is_ignored & ~is_extreme,
        Clue.UNBOUNDED: xp.where(runs_away.any(), leading(abs(centre), 1e-3), unbounded),
        Clue.ROUNDING: (scores[Clue.ROUNDING] + ~scores[Clue.ROUNDING].any())
        * (rounding >= _COARSE),
        Clue.FLOAT_LIMITS: leading(at_limits),
        Clue.FUNNEL: probed.is_scale,
    }
    return Inquest(suspects_by(scores), probed.noise * (scene.point is None), spent)


def _of_the_mixture(scene: Scene, top: Gaussians, outcome: Outcome) -> Scores:
    """What the mixture and its draws show, beside the highest mode."""
    xp, rows = namespace(top), outcome.components.rows
    outside, at_edge = _edge(outcome)
    both = join(take_block(rows, argmax(rows.log_weight), 1), jax.tree.map(lambda x: x[None], top))
    # Each entry's sd, over its sd given all others.
    slack = (sds_of(both) * xp.sqrt((both.whitener**2).sum(axis=-2))).max(axis=0)
    growth = finite_or(xp.sqrt(xp.exp(rows.log_weight) @ sds_of(rows) ** 2) / sds_of(top), 0.0)
    scores = {
        Clue.RIDGE: leading(slack, 0.01) * (slack.max() > np.finfo(slack.dtype).eps ** -0.5),
        Clue.ROUNDING: leading(rounding_in_sds(top)),
        Clue.HEAVY_TAILS: leading(growth, 0.25) * (growth.max() > _MAX_GROWTH),
        Clue.EDGE: at_edge * (outside > _EDGE_MASS),
        Clue.MISFIT: leading(entry_errors(outcome.draws), 0.7),
    }
    if scene.calls_out and scene.point is None:
        scores[Clue.SOLVER_FAILS] = at_edge * _fails_within_mass(scene, outcome, outside)
    return scores


def _edge(outcome: Outcome) -> tuple[Array, Array]:
    """The mixture's mass outside the support, and the entries that lie far out there."""
    xp, draws = namespace(outcome.draws), outcome.draws
    shares = xp.exp(log_normalise(draws.log_q_over_g))
    outside = xp.where(draws.log_p_over_g == -np.inf, shares, 0)
    squares = finite_or((draws.points - (shares @ draws.points)[None]) ** 2, 0.0)
    return outside.sum(), leading(finite_or(outside @ squares / (shares @ squares), 0.0), 0.7)


def _fails_within_mass(scene: Scene, outcome: Outcome, outside: Array) -> Array:
    """Whether the density is NaN there. A support that ends gives -inf instead."""
    xp, draws = namespace(outside), outcome.draws
    likeliest = argmax(
        xp.where(draws.log_p_over_g == -np.inf, draws.log_q_over_g + draws.log_g, -np.inf)
    )
    return (outside > _FAILING_MASS) & xp.isnan(
        scene.values_and_grads(draws.points[likeliest][None])[0][0]
    )


def _infinite(modes: Modes, outcome: Outcome) -> Array:
    """The entries that lead to a density of +inf."""
    xp, draws = namespace(modes.peak), outcome.draws
    is_infinite = (draws.log_p_over_g == np.inf).astype(draws.points.dtype)
    offsets = draws.points - draws.points.mean(axis=0)[None]
    in_draws = leading(finite_or(is_infinite @ offsets**2 / (offsets**2).mean(axis=0), 0.0))
    return xp.where(modes.stray.value == np.inf, leading(modes.stray.openness), in_draws)

"""Gather the clues of a fit: from its modes, from its last draws, and from the density itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.clues import Clues
from iterlap_jax._diagnosis.comparison import Draws, entry_errors, rounding_in_sds
from iterlap_jax._diagnosis.probes import probe
from iterlap_jax._diagnosis.rounding import Shaker, shaker
from iterlap_jax._diagnosis.status import Status, first_that_holds, is_failure
from iterlap_jax._diagnosis.verdict import MAX_NAN_MASS, Diagnostics, is_reliable
from iterlap_jax._fitting.modes.records import log_heights
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.outcome import Outcome
from iterlap_jax._model.program import Program
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import log_normalise, pick
from iterlap_jax._numerics.loops import take_row
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad
from iterlap_jax._running.inputs import Inputs

# Enough to tell an edge of NaN from one of -inf, and roughly how two such edges share the mass.
_NUM_OUTSIDERS = 8
# A solver may give up in the far tails. Under more of the proposal than this, the fit fails.
_FAILING_MASS = 0.003
# With this much rounding, what a scale has squeezed is down to its last digits.
_NO_ROOM = 0.3
_BLIND_WIDTH = 0.01


class Outside(NamedTuple):
    """The proposed draws at which the density is zero, or NaN."""

    mass: Array
    points: Array  # A few of them, as vectors of all parameters.


def outside_of(shares: Array, points_at: Callable[[Array], Array]) -> Outside:
    """Pick among draws by their `shares` of the proposal, which are 0 for those in the support."""
    xp, mass = namespace(shares), shares.sum()
    quantiles = (xp.arange(_NUM_OUTSIDERS, dtype=shares.dtype) + 0.5) / _NUM_OUTSIDERS
    return Outside(mass, points_at(pick(xp.where(mass > 0, shares / mass, 1), quantiles)))


class FoundClues(NamedTuple):
    """The clues of a fit, and what they change in its findings."""

    clues: Clues
    status: Array
    num_evaluations: Array
    data_shift: Array  # Of the log evidence, by the data's last digit.
    nan_mass: Array


class WholeDensity(NamedTuple):
    """The whole density, for a fit whose mixture may cover only some of its entries."""

    values_and_grads: ValueAndGrad
    shaker: Shaker | None
    calls_out: bool
    seed: Array
    point: Array | None = None  # Of a nested fit.
    draws: Array | None = None  # Likewise.


def whole_density(inputs: Inputs, evaluator_of: Callable[[Program], ValueAndGrad]) -> WholeDensity:
    """That of one fit. `evaluator_of` must compile nothing new for other data."""
    seed = sobol.derive(sobol.seed_from(inputs.key_data), -2)
    density = inputs.density
    return WholeDensity(
        evaluator_of(density), shaker(density, evaluator_of), density.code.calls_out, seed
    )


def gather_clues(
    whole: WholeDensity,
    modes: Modes,
    outcome: Outcome,
    figures: Diagnostics,
    at_limits: Array,
    beyond: Outside,
) -> FoundClues:
    """Read the modes and the last draws, and probe the density."""
    xp, has_failed, stray = namespace(modes.peak), is_failure(outcome.status), modes.stray
    heights = log_heights(modes.rows)
    is_unreliable = ~is_reliable(outcome.status, figures)
    # The highest mode shows what went wrong, but rounding harms a good fit only where its mass is.
    top = take_row(modes.rows, argmax(xp.where(is_unreliable, heights, modes.rows.log_weight)))
    if whole.point is None:
        point = xp.where(has_failed, stray.position, top.mean)
        root = xp.where(has_failed, xp.diag(_BLIND_WIDTH * (1 + abs(point))), top.scale)
    else:
        assert whole.draws is not None
        point = whole.point
        root = xp.fmin(whole.draws.std(axis=0), _BLIND_WIDTH * (1 + abs(point)))
    # Rounding in float32 can bias a fit that passes every other check.
    is_wanted = is_unreliable | (whole.shaker is not None or point.dtype == np.float32)
    has_edge = beyond.mass > MAX_NAN_MASS
    outsiders = xp.where(has_edge, beyond.points, point[None])
    probed, spent = probe(
        whole.values_and_grads,
        point,
        root,
        whole.seed,
        is_wanted | has_edge,
        whole.draws,
        whole.shaker,
        is_unreliable if whole.point is None else None,
        outsiders if xp is not np or has_edge else None,
    )
    nan_mass = xp.where(has_edge, beyond.mass * probed.nan_share, 0)
    has_no_room = xp.where(has_failed, probed.noise, rounding_in_sds(top).max()) > _NO_ROOM
    has_collapsed = (probed.has_collapsed | (probed.is_scale & has_no_room)) & is_unreliable

    outside, at_edge, at_infinity = beyond_the_finite(outcome.draws)
    if whole.point is None:  # Otherwise the draws have fewer entries than the probe.
        # A stride changes one entry, so it names them more surely than a draw does.
        at_infinity = xp.where(probed.meets_infinity.any(), probed.meets_infinity, at_infinity)
    is_infinite = stray.value == np.inf
    clues = Clues(
        modes.rows.mean,
        heights,
        top.scale,
        xp.where(is_infinite, 0, stray.openness),
        xp.where(is_infinite, stray.openness, at_infinity),
        entry_errors(outcome.draws),
        at_edge,
        outside,
        point,
        at_limits,
        probed.rounding_error,
        probed.has_nan_gradient,
        probed.is_ignored,
        probed.is_scale,
        has_collapsed,
        probed.blames_float32,
    )
    status = first_that_holds(
        (has_failed, outcome.status),
        (has_collapsed.any(), Status.NO_MODE),
        (whole.calls_out & (nan_mass > _FAILING_MASS), Status.SOLVER_FAILS),
        (True, outcome.status),
    )
    return FoundClues(clues, status, spent, probed.data_shift, nan_mass)


def beyond_the_finite(draws: Draws) -> tuple[Array, Array, Array]:
    """The mixture's mass where the density is 0, and each entry's offset there and at +inf."""
    xp = namespace(draws)
    shares = xp.exp(log_normalise(draws.log_q_over_g))
    flags = xp.stack([draws.log_p_over_g == -np.inf, draws.log_p_over_g == np.inf])
    parts = xp.where(flags, shares[None], 0)
    squares = finite_or((draws.points - (shares @ draws.points)[None]) ** 2, 0.0)
    at_zero, at_infinity = finite_or(parts @ squares / (shares @ squares)[None], 0.0)
    return parts[0].sum(), at_zero, at_infinity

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
from iterlap_jax._diagnosis.verdict import Diagnostics, is_reliable
from iterlap_jax._fitting.modes.records import log_heights
from iterlap_jax._fitting.modes.search import Modes
from iterlap_jax._fitting.outcome import Outcome
from iterlap_jax._model.program import Program
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import log_normalise
from iterlap_jax._numerics.loops import take_row
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad
from iterlap_jax._running.inputs import Inputs

# A mixture keeps clear of an edge, so even this little beyond it means that mass was cut off.
_FAILING_MASS = 0.003
# With this much rounding, what a scale has squeezed is down to its last digits.
_NO_ROOM = 0.3
_BLIND_WIDTH = 0.01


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
    whole: WholeDensity, modes: Modes, outcome: Outcome, figures: Diagnostics, at_limits: Array
) -> tuple[Clues, Array, Array, Array]:
    """The clues, their status, the evaluations spent, and the data's shift of log Z."""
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
    probed, spent = probe(
        whole.values_and_grads,
        point,
        root,
        whole.seed,
        is_wanted,
        whole.draws,
        whole.shaker,
        is_unreliable if whole.point is None else None,
    )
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
        (_solver_fails(whole, outcome.draws, outside), Status.SOLVER_FAILS),
        (True, outcome.status),
    )
    return clues, status, spent, probed.data_shift


def beyond_the_finite(draws: Draws) -> tuple[Array, Array, Array]:
    """The mixture's mass where the density is 0, and each entry's offset there and at +inf."""
    xp = namespace(draws)
    shares = xp.exp(log_normalise(draws.log_q_over_g))
    flags = xp.stack([draws.log_p_over_g == -np.inf, draws.log_p_over_g == np.inf])
    parts = xp.where(flags, shares[None], 0)
    squares = finite_or((draws.points - (shares @ draws.points)[None]) ** 2, 0.0)
    at_zero, at_infinity = finite_or(parts @ squares / (shares @ squares)[None], 0.0)
    return parts[0].sum(), at_zero, at_infinity


def _solver_fails(whole: WholeDensity, draws: Draws, outside: Array) -> Array | bool:
    """Whether the density is NaN within the mass. A support that ends gives -inf instead."""
    if not whole.calls_out or whole.point is not None:
        return False
    xp, log_q = namespace(outside), draws.log_q_over_g + draws.log_g
    likeliest = draws.points[argmax(xp.where(draws.log_p_over_g == -np.inf, log_q, -np.inf))]
    return (outside > _FAILING_MASS) & xp.isnan(whole.values_and_grads(likeliest[None])[0][0])

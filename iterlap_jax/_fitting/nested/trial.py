"""Choose between annealing and transport, from a few draws of each, on NumPy."""

import functools
import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import propose
from iterlap_jax._fitting.nested.annealing import Schedule
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.newton import Mode
from iterlap_jax._fitting.nested.pilot import VARIANCE_GOAL
from iterlap_jax._fitting.nested.plan import NUM_LEAPS, gradients_per_transport, with_transport
from iterlap_jax._fitting.nested.transport import frame_at_mean, precisions_at, transport
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.components import Components
from iterlap_jax._numerics.structured import Precision

_NUM_ANCHORS, _NUM_DRAWS = 12, 4
_PARTS = 10  # Blends of precisions are tried in tenths.


def choose_transport(
    marginal: Marginal, components: Components, schedule: Schedule, seed: Array
) -> tuple[Marginal, Schedule]:
    """Both, changed to transport if that evens out the weights for less work than annealing."""
    joint, outer = marginal.joint, propose(components, seed, _NUM_ANCHORS).points

    def over_anchors(function: Any, index: int) -> Any:
        return marginal.at_modes(
            function, outer, noise.spawn(sobol.derive(seed, index), len(outer))
        )

    def gaussian_variance(outer: Array, mode: Mode, seeds: Array) -> Array:
        frame = frame_at_mean(marginal, outer, mode, None)[0]
        start = noise.normals(noise.spawn(seeds, _NUM_DRAWS), joint.split.num_latent, outer.dtype)
        return frame.state_at(joint, start).log_ratio.var(axis=1, ddof=1)

    def log_weights(excess: Precision | None, outer: Array, mode: Mode, seeds: Array) -> Array:
        frame, precision = frame_at_mean(marginal, outer, mode, excess)
        return transport(joint, frame, precision, noise.spawn(seeds, _NUM_DRAWS), 1)[1]

    def excesses_at(outer: Array, mode: Mode, seeds: Array) -> list[Precision]:
        frame, precision = frame_at_mean(marginal, outer, mode, None)
        draws = noise.mirrored_normals(seeds, _NUM_DRAWS, joint.split.num_latent, outer.dtype)
        return [
            jax.tree.map(lambda new, old: new.mean(axis=1) - old, found, precision)
            for found in (precisions_at(joint, frame, at) for at in (0 * draws[:, :1], draws))
        ]

    # Annealing needs steps in proportion to the variance, but tries need its exponential.
    cost = gradients_per_transport(joint.split) / NUM_LEAPS
    affordable = over_anchors(gaussian_variance, 0).mean() / cost
    enough = VARIANCE_GOAL * marginal.plan.draws_per_anchor
    if not affordable > enough:
        return marginal, schedule
    plain = over_anchors(functools.partial(log_weights, None), 1)
    best, least = None, _variance(plain)
    if least > enough:
        # The precision at the mean mends what skew leaves, and the mean precision, kurtosis.
        excesses = jax.tree.map(lambda x: x.mean(0, keepdims=True), over_anchors(excesses_at, 2))
        others = [over_anchors(functools.partial(log_weights, one), 1) for one in excesses]
        shares, least = best_blend(np.stack([plain, *others]))
        best = jax.tree.map(lambda x, y: shares[1] * x + shares[2] * y, *excesses)
    # Where the map fails the conditional is far from Gaussian, and the variance is NaN.
    if not np.expm1(least) < affordable:
        return marginal, schedule
    plan = with_transport(marginal.plan, joint.split, np.expm1(least) / enough)
    return marginal.with_plan(plan), schedule._replace(excess=best)


def best_blend(log_weights: np.ndarray) -> tuple[list[float], float]:
    """The shares of several precisions whose blend has the evenest weights, and their variance.

    `log_weights[precision, anchor, draw]` come from the same noise, and are nearly
    linear in the precision. No share is negative, so that the blend is positive definite.
    """
    counts = itertools.product(range(_PARTS + 1), repeat=len(log_weights))
    blends = np.array([row for row in counts if sum(row) == _PARTS]) / _PARTS
    variances = [_variance(np.tensordot(row[row > 0], log_weights[row > 0], 1)) for row in blends]
    best = np.nanargmin(variances)
    return blends[best].tolist(), variances[best]


def _variance(log_weights: Any) -> float:
    return float(log_weights.var(axis=1, ddof=1).mean())

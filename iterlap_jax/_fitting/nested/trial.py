"""Choose between annealing and transport, from a few draws of each, on NumPy."""

import functools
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

    def variance(excess: Precision | None, outer: Array, mode: Mode, seeds: Array) -> Array:
        frame, precision = frame_at_mean(marginal, outer, mode, excess)
        log_weights = transport(joint, frame, precision, noise.spawn(seeds, _NUM_DRAWS), 1)[1]
        return log_weights.var(axis=1, ddof=1)

    def mean_excess(outer: Array, mode: Mode, seeds: Array) -> Precision:
        frame, precision = frame_at_mean(marginal, outer, mode, None)
        draws = noise.mirrored_normals(seeds, _NUM_DRAWS, joint.split.num_latent, outer.dtype)
        around = precisions_at(joint, frame, draws)
        return jax.tree.map(lambda new, old: new.mean(axis=1) - old, around, precision)

    # Annealing needs steps in proportion to the variance, but tries need its exponential.
    cost = gradients_per_transport(joint.split) / NUM_LEAPS
    affordable = over_anchors(gaussian_variance, 0).mean() / cost
    enough = VARIANCE_GOAL * marginal.plan.draws_per_anchor
    if not affordable > enough:
        return marginal, schedule
    best, least = None, over_anchors(functools.partial(variance, None), 1).mean()
    if least > enough:
        # The mean precision mends what a likelihood's kurtosis leaves, but not what its skew does.
        excess = jax.tree.map(
            lambda leaf: leaf.mean(0, keepdims=True), over_anchors(mean_excess, 2)
        )
        other = over_anchors(functools.partial(variance, excess), 1).mean()
        best, least = (excess, other) if other < least else (best, least)
    # Where the map fails the conditional is far from Gaussian, and the variance is NaN.
    if not np.expm1(least) < affordable:
        return marginal, schedule
    plan = with_transport(marginal.plan, joint.split)
    return marginal.with_plan(plan), schedule._replace(excess=best)

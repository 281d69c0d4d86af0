"""Fit the outer parameters' proposal to a marginal that is too noisy to search, on NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.comparison import propose
from iterlap_jax._fitting.nested.annealing import Schedule
from iterlap_jax._fitting.nested.averaging import Averaged
from iterlap_jax._fitting.nested.weighing import weigh
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.components import Components, gaussian_from_root, log_normalise, log_sum
from iterlap_jax._numerics.loops import put_row, take_row

_MAX_STEPS, _SETTLED_MOVE, _MAX_MOVE = 8, 0.6, 1.5
# A wider copy of the Gaussian stands in for the skew that it cannot follow.
_WIDE_SHARE, _WIDENING = 0.15, 1.6
_NUM_MATCHES, _ANCHORS_PER_MATCH = 2, 128


def follow_gradients(
    marginal: Averaged, components: Components, seed: Array, interrupted: Callable[[int], Any]
) -> Components:
    """Move the first component by natural-gradient steps."""
    first = take_row(components.rows, 0)
    mean, scale, dim = first.mean, first.scale, len(first.mean)
    for index in range(_MAX_STEPS):
        own = sobol.derive(seed, index)[None]
        offsets = noise.mirrored_normals(own, max(48, 6 * dim), dim, mean.dtype)[0]
        # By Fisher's identity, the joint gradient's mean is the marginal's gradient.
        gradients, found = marginal.at_modes(
            lambda _, mode: (mode.point.outer_gradient, mode.found), mean + offsets @ scale.T
        )
        design = np.insert(offsets, 0, 1, axis=1)[found]
        slopes = np.linalg.lstsq(design, finite_or(gradients[found] @ scale, 0.0))[0]
        bends, axes = np.linalg.eigh(-0.5 * (slopes[1:] + slopes[1:].T))
        root = axes / np.sqrt(np.maximum(0.4 + 0.6 * bends, 0.5))
        move, scale = 0.7 * slopes[0] @ root, scale @ root
        length = np.linalg.norm(move)
        mean = mean + scale @ move / max(1, length / _MAX_MOVE)
        if (index > 1 and length < _SETTLED_MOVE) or interrupted(index):
            break
    return _with_gaussian(components, mean, scale)


def match_moments(
    marginal: Averaged, components: Components, schedule: Schedule, seed: Array
) -> Components:
    """Give the Gaussian the moments of annealed draws, which lack the variational bias."""
    cheaper = schedule._replace(num_steps=schedule.num_steps // 2)
    for index in range(_NUM_MATCHES):
        own, first = sobol.derive(seed, index), take_row(components.rows, 0)
        draws = propose(components, own, _ANCHORS_PER_MATCH)
        found = weigh(marginal, draws.points, sobol.derive(own, 0), cheaper, is_pilot=True)
        weights = np.exp(log_normalise(log_sum(found.log_weights) - draws.log_g))
        weights = np.minimum(weights, len(weights) ** -0.5)
        weights = weights / weights.sum()
        # The old Gaussian counts as a few draws for each dimension, so that it cannot collapse.
        trust = 1 / (1 + 2 * len(first.mean) * (weights @ weights))
        if not trust > 0.5:
            break
        mean = first.mean + trust * (weights @ draws.points - first.mean)
        offsets = draws.points - mean
        covariance = trust * (weights * offsets.T) @ offsets
        covariance = covariance + (1 - trust) * first.scale @ first.scale.T
        components = _with_gaussian(components, mean, np.linalg.cholesky(covariance))
    return components


def _with_gaussian(components: Components, mean: Any, root: Any) -> Components:
    xp, rows, dtype = namespace(mean), components.rows, components.rows.mean.dtype
    parts = ((1 - _WIDE_SHARE, 1), (_WIDE_SHARE, _WIDENING)) if len(rows.mean) > 1 else ((1, 1),)
    for index, (share, widening) in enumerate(parts):
        values: Any = (np.asarray(part, dtype) for part in (np.log(share), mean, widening * root))
        rows = put_row(rows, gaussian_from_root(*values), xp.int32(index))
    return Components(rows, xp.int32(len(parts)))

"""Newton's method from one point of each member, to a mode and its Gaussian.

The gradients at a point and beside it come in one block, so each step has a Hessian for little
more than a gradient would cost. It is taken in the frame of the one before, so no tolerance has
units.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.lockstep.densities import Densities
from iterlap_jax._numerics.arrays import finite_or, namespace, rsqrt
from iterlap_jax._numerics.components import Gaussians, gaussian_from_root, is_proper
from iterlap_jax._numerics.linalg import eigh, times
from iterlap_jax._numerics.loops import select, while_rows

_MAX_STEPS = 80
_LEAST_GAIN = 1e-3  # The squared length of a step, in sds.
_MAX_GROWTH = 10.0  # Of a frame, in one step.
_BACKTRACK, _LEAST_FRACTION = 0.25, 1e-4
# At one sd a Gaussian's log density drops by 0.5. A flat top or a plateau drops far less.
_LEAST_DROP, _MOST_DROP = 0.02, 30.0


class Summit(NamedTuple):
    """Where a climb ended."""

    mode: Gaussians  # Of weight zero if that is no regular mode.
    height: Array
    start_value: Array
    num_evaluations: Array


class _Climb(NamedTuple):
    member: Array
    point: Array
    value: Array
    start_value: Array
    frame: Array
    step: Array
    fraction: Array  # Of the step, to try next.
    spacing: Array  # Of the differences, in the frame's units.
    count: Array  # type: ignore[assignment]
    has_arrived: Array


def climb(densities: Densities, members: Array, starts: Array, frames: Array) -> Summit:
    """A stage. `frames` are guesses of the covariance's root."""
    xp, (size, dim), dtype = namespace(starts), starts.shape, starts.dtype
    eps = float(np.finfo(dtype).eps)

    def advance(now: _Climb) -> _Climb:
        trial = now.point + now.fraction[:, None] * now.step
        offsets = xp.pad(now.spacing[:, None, None] * now.frame, ((0, 0), (0, 0), (1, 0)))
        values, gradients = densities.gradients(now.member, (trial[..., None] + offsets).mT)
        value, slopes = values[:, 0], gradients @ now.frame
        bends = (slopes[:, :1] - slopes[:, 1:]) / now.spacing[:, None, None]
        is_measured = xp.isfinite(bends).all(axis=(1, 2)) & xp.isfinite(values).all(axis=1)
        curvatures, axes = eigh(finite_or(0.5 * (bends + bends.mT), 0.0))
        axes = axes * rsqrt(xp.maximum(abs(curvatures), _MAX_GROWTH**-2))[:, None]
        frame, newton = now.frame @ axes, times(axes.mT, slopes[:, 0])
        is_own_frame = (curvatures.min(axis=1) > 0.1) & (curvatures.max(axis=1) < 100)

        is_higher = xp.isfinite(value) & (value >= now.value - 8 * eps * abs(value))
        moved = now._replace(
            point=trial,
            value=value,
            frame=select(is_measured, frame, now.frame / _MAX_GROWTH**2),
            step=xp.where(is_measured[:, None], times(frame, newton), 0),
            fraction=xp.minimum(now.fraction / _BACKTRACK, 1),
            has_arrived=is_measured & is_own_frame & ((newton**2).sum(axis=1) < _LEAST_GAIN),
        )
        # At a kink no step gains. Differences over a whole sd then see the shape around it.
        is_stuck = now.fraction < _LEAST_FRACTION
        stayed = now._replace(
            step=xp.where(is_stuck[:, None], 0, now.step),
            fraction=xp.where(is_stuck, 1, _BACKTRACK * now.fraction),
            spacing=xp.where(is_stuck, 1, now.spacing),
            has_arrived=is_stuck & (now.spacing == 1),
        )
        return select(is_higher, moved, stayed)._replace(
            start_value=xp.where(now.count == 0, value, now.start_value), count=now.count + 1
        )

    def goes_on(now: _Climb) -> Array:
        is_possible = (now.count == 0) | (now.value > -np.inf)
        return is_possible & ~now.has_arrived & (now.count < _MAX_STEPS)

    ones, counts = xp.ones(size, dtype), xp.zeros(size, np.int32)
    lowest, step = -np.inf * ones, xp.zeros_like(starts)
    first = _Climb(
        members, starts, lowest, lowest, frames, step, ones, eps**0.25 * ones, counts, counts > 0
    )
    end = while_rows(goes_on, advance, first)

    sides = xp.concatenate([end.frame, -end.frame], axis=2)
    beside = finite_or(end.point[..., None] + sides, starts[..., None]).mT
    values = densities.gradients(members, beside)[0].reshape(size, 2, dim)
    # The gentler side counts, since the other may be a wall.
    drops = end.value[:, None] - xp.fmax(values[:, 0], values[:, 1])
    mode = gaussian_from_root(end.value[:, None], end.point[:, None], end.frame[:, None])
    mode = Gaussians(*(leaf[:, 0] for leaf in mode))
    least = xp.where(end.spacing == 1, -1, _LEAST_DROP)[:, None]
    is_regular = ((drops > least) & (drops < _MOST_DROP)).all(axis=1)
    is_regular = is_regular & end.has_arrived & is_proper(mode)
    mode = mode._replace(log_weight=xp.where(is_regular, end.value + mode.log_volume, -np.inf))
    return Summit(mode, end.value, end.start_value, end.count * (dim + 1) + 2 * dim)

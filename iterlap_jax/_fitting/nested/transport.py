"""Carry draws along a map that removes the conditional's skew, on NumPy.

In a large field each entry is only slightly skewed, but the log weights' variance adds up over all
of them. If the log ratio r is a cubic Hermite polynomial of the noise, then the solution u of
u − ∇r(u)/3 = ε follows the target to first order. The map's Jacobian is a blend of two precisions,
so it has their structure. For a log-concave conditional the map is one to one.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.frame import Frame, State
from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.newton import Mode
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or
from iterlap_jax._numerics.loops import select, while_rows
from iterlap_jax._numerics.structured import Precision, factorise

_RATE = 1 / 3
_TOLERANCE = 0.005  # In sds.
_MAX_ITERATIONS = 30


class _Solve(NamedTuple):
    frame: Frame
    source: Array
    state: State
    residual: Array
    length: Array  # Of the next step, as a share of the residual.
    iteration: Array

    @property
    def is_open(self) -> Array:
        return abs(self.residual).max(axis=-1) > _TOLERANCE


def frame_at_mean(
    marginal: Marginal, outer: Array, mode: Mode, excess: Precision | None
) -> tuple[Frame, Precision]:
    """A Gaussian at the first-order mean, and its precision: the mode's, plus `excess`."""
    precision = marginal.joint.precision(outer, mode.point.latent)
    if excess is not None:
        precision = jax.tree.map(np.add, precision, excess)
    centre = mode.point.latent + finite_or(marginal.offset_of_mean(outer, mode), 0.0)
    return Frame(outer, centre, factorise(precision)), precision


def precisions_at(joint: Joint, frame: Frame, position: Array) -> Precision:
    """The target's precisions, with axes `[row, draw]`."""
    outer = frame.outer.repeat(position.shape[1], axis=0)
    flat = joint.precision(outer, frame.latent_at(position).reshape(len(outer), -1))
    return jax.tree.map(lambda leaf: leaf.reshape(position.shape[:2] + leaf.shape[1:]), flat)


def transport(
    joint: Joint, frame: Frame, precision: Precision, seeds: Array, num_tries: int
) -> tuple[State, Array]:
    """For each of `seeds[row, draw]`, one of so many draws by weight, and their log mean weight.

    That is NaN where the map folds, or cannot be solved.
    """

    def draw(index: int) -> tuple[State, Any]:
        source = noise.normals(
            sobol.derive(seeds, index), joint.split.num_latent, frame.centre.dtype
        )
        return _push(joint, frame, precision, source)

    state, log_total = draw(0)
    for index in range(1, num_tries):
        new, log_weights = draw(index)
        log_total = np.logaddexp(log_total, log_weights)
        log_chances = np.log(noise.uniforms(sobol.derive(seeds, -index), 1)[..., 0])
        state = select(log_chances < log_weights - log_total, new, state)
    return state, log_total - float(np.log(num_tries))


def _push(joint: Joint, frame: Frame, precision: Precision, source: Array) -> tuple[State, Array]:
    def blend(old: Any, new: Any) -> Any:
        return np.concatenate((1 - _RATE) * old[:, None] + _RATE * new)

    solve = _solve(joint, frame, source)
    position = solve.state.position
    jacobian = factorise(jax.tree.map(blend, precision, precisions_at(joint, frame, position)))
    log_slope = jacobian.log_determinant.reshape(len(source), -1)
    log_slope = 2 * (log_slope - frame.factor.log_determinant[:, None])
    # Weighing from the source that leads exactly to this position keeps the solver's error out.
    source = source - solve.residual
    log_weights = solve.state.log_ratio - log_slope + 0.5 * (source**2 - position**2).sum(axis=-1)
    return solve.state, select(solve.is_open, np.nan * log_weights, log_weights)


def _solve(joint: Joint, frame: Frame, source: Array) -> _Solve:
    def improve(last: _Solve) -> _Solve:
        step = last.length[..., None] * last.residual
        new = last.frame.state_at(joint, last.state.position + step)
        residual = last.source + _RATE * new.pull - new.position
        change = last.residual - residual
        is_better = ((change * (last.residual + residual)).sum(-1) > 0) & (new.log_ratio > -np.inf)
        # Barzilai and Borwein's length. The Jacobian is near the identity, so it needs no more.
        length: Any = np.clip(
            finite_or((step * change).sum(-1) / (change**2).sum(-1), 1.0), 0.02, 1.3
        )
        state, residual, length = select(
            is_better, (new, residual, length), (last.state, last.residual, 0.4 * last.length)
        )
        return _Solve(last.frame, last.source, state, residual, length, last.iteration + 1)

    state = frame.state_at(joint, source)
    lengths: Any = np.full_like(state.log_ratio, 1 - _RATE / 2)
    return while_rows(
        lambda solve: solve.is_open.any(axis=1) & (solve.iteration < _MAX_ITERATIONS),
        improve,
        _Solve(frame, source, state, _RATE * state.pull, lengths, 0 * lengths[:, 0]),
    )

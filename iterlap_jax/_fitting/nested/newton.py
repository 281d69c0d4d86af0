"""The mode of the latent parameters given the outer ones, by Newton's method, for many rows."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._numerics.arrays import finite_or, namespace, rsqrt
from iterlap_jax._numerics.loops import select, update_rows, while_rows
from iterlap_jax._numerics.structured import (
    Factor,
    Precision,
    add_to_diagonal,
    blank_factor,
    diagonal_of,
    factorise,
)

_MAX_ITERATIONS, _BRIEF_ITERATIONS = 60, 12
_MAX_TRIALS, _BRIEF_TRIALS = 24, 8
_FIRST_DAMPING, _MAX_DAMPING = 0.01, 1e5
# A search that can gain no more, as at a kink, still gives a usable centre within so many sds.
_MAX_STALLED_STEP = 1.0
# Steps with the last Hessian, each of which costs only a gradient.
_MAX_CHORD_STEPS = 4
_LEAST_SPACINGS = 64


class Point(NamedTuple):
    """Latent vectors, with the joint log density and its gradients."""

    latent: Array
    value: Array
    outer_gradient: Array
    gradient: Array


class Mode(NamedTuple):
    """Where the searches ended, and the Gaussian there."""

    point: Point
    factor: Factor
    widths: Array  # The sd of each entry given all others.
    whitened: Array  # The gradient in sds, which is the step that remains.
    found: Array


class _Search(NamedTuple):
    outer: Array
    mode: Mode
    iteration: Array
    running: Array


class _Trial(NamedTuple):
    outer: Array
    point: Point
    step: Array
    count: Array  # type: ignore[assignment]
    moved: Array


def evaluate(joint: Joint, outer: Array, latent: Array) -> Point:
    """The joint density at one latent vector for each row."""
    return Point(latent, *(part[:, 0] for part in joint.gradients(outer, latent[:, None])))


def find_mode(
    joint: Joint, outer: Array, start: Array, tolerance: float, is_linear: bool, is_brief: bool
) -> Mode:
    """Search until the step that remains is under `tolerance` sds in every direction.

    `is_linear` promises that the Hessian does not depend on the latent parameters. A search that
    `is_brief` gives up early.
    """
    xp, rows, eps = namespace(outer), len(outer), float(np.finfo(start.dtype).eps)
    max_iterations = _BRIEF_ITERATIONS if is_brief else _MAX_ITERATIONS
    max_trials = _BRIEF_TRIALS if is_brief else _MAX_TRIALS

    def iterate(search: _Search) -> _Search:
        outer, point = search.outer, search.mode.point
        precision = joint.precision(outer, point.latent)
        factor, is_concave = _factorise_damped(precision)
        whitened = _whiten(factor, point)
        length = abs(whitened).max(axis=1)
        step = factor.colour(whitened[:, None])[:, 0]
        moves = (length >= tolerance) & xp.isfinite(step).all(axis=1)
        point, moved = _backtrack(joint, outer, point, step, moves, max_trials)
        if joint.split.num_products > 2:
            point = _follow_chord(joint, outer, point, factor, moved, tolerance)
        whitened = _whiten(factor, point)
        settled = length < xp.where(moved, tolerance, max(tolerance, _MAX_STALLED_STEP))
        if is_linear:
            settled = settled | (abs(whitened).max(axis=1) < tolerance)
        widths = rsqrt(abs(diagonal_of(precision)))
        # Under a tiny scale, floats cannot resolve the conditional, and any mass would be false.
        is_resolved = (widths > _LEAST_SPACINGS * eps * abs(point.latent)).all(axis=1)
        mode = Mode(point, factor, widths, whitened, settled & is_concave & is_resolved)
        running = moved & ~settled & (search.iteration + 1 < max_iterations)
        return _Search(outer, mode, search.iteration + 1, running)

    point = evaluate(joint, outer, start)
    mode = Mode(point, _blank_factor(joint, start), start, start, xp.zeros(rows, bool))
    initial = _Search(outer, mode, xp.zeros(rows, np.int32), xp.isfinite(point.value))
    return while_rows(lambda search: search.running, iterate, initial).mode


def _whiten(factor: Factor, point: Point) -> Array:
    return factor.whiten(point.gradient[:, None])[:, 0]


def _blank_factor(joint: Joint, like: Array) -> Factor:
    xp, split = namespace(like), joint.split
    blocks = xp.zeros((len(like), *split.entries.shape[1:]), like.dtype)
    border = xp.zeros((len(like), split.num_border, split.num_latent), like.dtype)
    return blank_factor(Precision(blocks, blocks if split.is_chain else None, border))


def _factorise_damped(precision: Precision) -> tuple[Factor, Array]:
    """A factor that points uphill, and whether it is that of the precision itself."""
    xp, entries = namespace(precision.blocks), diagonal_of(precision)

    def has_failed(state: tuple[Precision, Factor, Array]) -> Array:
        return ~xp.isfinite(state[1].log_determinant) & (state[2] < _MAX_DAMPING)

    def damp(state: tuple[Precision, Factor, Array]) -> tuple[Precision, Factor, Array]:
        precision, _, damping = state
        entries = diagonal_of(precision)
        raised = xp.where(entries == 0, 1, abs(entries)) * (1 + damping[:, None])
        factor = factorise(add_to_diagonal(precision, raised - entries))
        return precision, factor, 10 * damping

    factor = factorise(precision)
    is_concave = xp.isfinite(factor.log_determinant)
    damping = xp.where(xp.isfinite(entries).all(axis=1), _FIRST_DAMPING, _MAX_DAMPING)
    initial = precision, factor, damping.astype(entries.dtype)
    return while_rows(has_failed, damp, initial)[1], is_concave


def _is_better(new: Point, old: Point, step: Array) -> Array:
    xp = namespace(step)
    rise, slope = new.value - old.value, (old.gradient * step).sum(axis=1)
    new_slope = (new.gradient * step).sum(axis=1)
    # Once gains are lost in rounding, only the slope still shows progress.
    rounding = 16 * np.finfo(step.dtype).eps * abs(old.value)
    flatter = (rise >= -rounding) & (abs(new_slope) < 0.5 * slope)
    return ((rise > rounding + 0.05 * slope) | flatter) & xp.isfinite(new.value + new_slope)


def _backtrack(
    joint: Joint, outer: Array, point: Point, step: Array, wanted: Array, max_trials: int
) -> tuple[Point, Array]:
    xp = namespace(outer)

    def attempt(trial: _Trial) -> _Trial:
        new = evaluate(joint, trial.outer, trial.point.latent + trial.step)
        better = _is_better(new, trial.point, trial.step)
        shorter = trial.step * xp.where(trial.count < 2, 0.5, 0.25).astype(step.dtype)[:, None]
        return _Trial(
            trial.outer, select(better, new, trial.point), shorter, trial.count + 1, better
        )

    counts = xp.where(wanted, 0, max_trials).astype(np.int32)
    initial = _Trial(outer, point, finite_or(step, 0.0), counts, xp.zeros_like(wanted))
    last = while_rows(lambda trial: ~trial.moved & (trial.count < max_trials), attempt, initial)
    return last.point, last.moved


def _follow_chord(
    joint: Joint, outer: Array, point: Point, factor: Factor, wanted: Array, tolerance: float
) -> Point:
    xp = namespace(outer)
    if xp is not np:
        # A traced fit is small, so its Hessians cost less than compiling these steps would.
        return point

    def attempt(state: tuple[Array, Point, Array, Array]) -> tuple[Array, Point, Array, Array]:
        outer, point, step, _ = state
        new = evaluate(joint, outer, point.latent + step)
        better = _is_better(new, point, step)
        return outer, select(better, new, point), step, better

    for _ in range(_MAX_CHORD_STEPS):
        whitened = _whiten(factor, point)
        wanted = wanted & (abs(whitened).max(axis=1) > 0.3 * tolerance)
        if not wanted.any():
            break
        step = factor.colour(whitened[:, None])[:, 0]
        _, point, _, wanted = update_rows(wanted, attempt, (outer, point, step, wanted))
    return point

"""Examine the density itself around one point: its noise, its gradient and its scales."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.rounding import Shaker, data_rounding
from iterlap_jax._diagnosis.verdict import MAX_ROUNDING_ERROR
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or, largest, namespace
from iterlap_jax._numerics.loops import fold_blocks, select
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad

_NUM_BASES, _MAX_ENTRIES = 16, 2**20
_STEP_IN_SDS, _STEP_IN_ULPS = 0.03, 30
# A log scale is suspected once it is so far from zero. It is moved back by `_RETREAT`.
_MAX_SCALES, _EXTREME_LOG, _RETREAT = 6, 3.0, 2.0
# In sds. The search for modes goes farther, also where a solver may stall.
_STRIDE = 30.0
_JOLT, _LEAST_DROP, _COLLAPSED_LOG = 0.1, 100.0, 10.0


class Probed(NamedTuple):
    """Four numbers, and then flags for each entry."""

    noise: Array  # The typical jump of the log density that its gradient does not explain.
    data_shift: Array  # These two are from `data_rounding`.
    data_noise: Array
    nan_share: Array  # Of the `outsiders`.
    has_nan_gradient: Array
    is_ignored: Array
    is_scale: Array  # It lies far out, and has squeezed other entries.
    has_collapsed: Array  # Such a scale, towards which the density rises without end.
    meets_infinity: Array  # The density is noisy, and +inf a stride away.

    @property
    def rounding_error(self) -> Array:
        """Of the arithmetic or of the data."""
        return namespace(self).maximum(self.noise, self.data_noise)

    @property
    def blames_float32(self) -> Array:
        """Whether the fit computes in that type, or only the data's lost digits are at fault."""
        is_by_data = (self.data_noise >= MAX_ROUNDING_ERROR) & (self.noise < MAX_ROUNDING_ERROR)
        return is_by_data | (self.noise.dtype == np.float32)


def probe(
    evaluate: ValueAndGrad,
    centre: Array,
    root: Array,
    seed: Array,
    is_wanted: Array,
    draws: Array | None = None,
    shaker: Shaker | None = None,
    is_suspect: Array | None = None,
    outsiders: Array | None = None,
) -> tuple[Probed, Array]:
    """What is seen around `centre`, and the evaluations spent. Unless it `is_wanted`, nothing.

    `root` is that of the covariance there, or a vector of sds. Noise is measured at `draws`, if
    there are any: beside a funnel's neck the log density is so low that it is rounded coarsely,
    but no mass lies there. Only if the fit `is_suspect` does it look far away, for +inf and for
    a gradient that is zero only nearby. None leaves those points out of the program. `outsiders`
    are points of zero density, at which it tells NaN from -inf.
    """
    xp, flags = namespace(centre), namespace(centre).zeros(centre.size, bool)
    zero = xp.zeros((), centre.dtype)
    nothing = Probed(zero, zero, zero, zero, flags, flags, flags, flags, flags), xp.int32(0)

    def look(index: Array, unseen: tuple[Probed, Array]) -> tuple[Probed, Array]:
        # Work that did not follow from the index would be hoisted, and done in any case.
        own_seed = sobol.derive(seed, index)
        seen = _probe(evaluate, centre, root, own_seed, draws, shaker, is_suspect, outsiders)
        return select(is_wanted, seen, unseen)

    return fold_blocks(look, nothing, is_wanted.astype(np.int32), 1)


def num_bases(dim: int) -> int:
    """At how many draws the noise is measured."""
    return max(2, min(_NUM_BASES, _MAX_ENTRIES // dim))


def _probe(
    evaluate: ValueAndGrad,
    centre: Array,
    root: Array,
    seed: Array,
    draws: Array | None,
    shaker: Shaker | None,
    is_suspect: Array | None,
    outsiders: Array | None,
) -> tuple[Probed, Array]:
    xp, dim, dtype = namespace(centre), centre.size, centre.dtype
    count = num_bases(dim)
    normals = noise.normals(noise.spawn(seed, 2 * count), dim, dtype)
    spread = normals @ root.T if root.ndim == 2 else normals * root[None]
    bases, steps = centre[None] + spread[:count], spread[count:]
    if draws is not None:
        bases = draws[np.linspace(0, len(draws) - 1, count, dtype=int)]
    lines = short_steps(bases, steps)

    scales = largest(_likeness_to_log_scale(centre), min(dim, _MAX_SCALES))
    is_tried = (scales[:, None] == xp.arange(dim)[None]) & (abs(centre) > _EXTREME_LOG)[None]
    # A search that has collapsed can end where the scale underflows.
    limit = 0.4 * math.log(np.finfo(dtype).max)
    inside = xp.where(is_tried, xp.clip(centre, -limit, limit)[None], centre[None])
    retreats, jolt = xp.where(is_tried, _RETREAT * xp.sign(centre)[None], 0), _JOLT * normals[:1]
    back = inside - retreats
    moves = [inside, back, back - retreats, inside + jolt, back + jolt]
    # A divisor that underflows loses its digits first, and its steps make narrow false modes.
    sds = xp.sqrt((root**2).sum(axis=1)) if root.ndim == 2 else root
    is_narrow = largest(abs(centre) / sds, len(scales))[:, None] == xp.arange(dim)[None]
    ends = []
    if is_suspect is not None:
        strides = xp.where(is_narrow & is_suspect, _STRIDE * sds[None], 0)
        ends = [centre[None] + strides, centre[None] - strides]
    points = xp.concatenate([*lines, *moves, *ends])

    outsiders = points[:0] if outsiders is None else outsiders
    values, gradients = evaluate(xp.concatenate([points, outsiders]))
    nan_share = xp.isnan(values[len(points) :]).sum(dtype=dtype) / max(1, len(outsiders))
    values, gradients = values[: len(points)], gradients[: len(points)]
    size, is_finite = len(lines) * count, xp.isfinite(values)[:, None]
    is_nan = (is_finite & xp.isnan(gradients))[:size].sum(axis=0) > 0.25 * is_finite[:size].sum()
    is_ignored = (~is_finite | (gradients == 0)).all(axis=0) & is_finite.any()
    parts = (part[:size].reshape(len(lines), count, -1) for part in (points, values, gradients))
    moved, far = xp.split(values[size:].reshape(-1, len(scales)), [len(moves)])
    is_scale, rises = ((is_tried & flags[:, None]).any(axis=0) for flags in _scales(moved))
    jumps = unexplained_jumps(*parts)
    is_infinite = (is_narrow & (far == np.inf).any(axis=0)[:, None]).any(axis=0)
    has_collapsed = rises & (abs(centre) > _COLLAPSED_LOG)
    shift, uneven, spent = xp.zeros((), dtype), xp.zeros((), dtype), 0
    if shaker is not None:
        shift, uneven, spent = data_rounding(shaker, bases, values[:count])
    meets_infinity = is_infinite & (jumps >= MAX_ROUNDING_ERROR)
    flags = is_nan, is_ignored, is_scale | has_collapsed, has_collapsed, meets_infinity
    spent += len(points) + len(outsiders)
    return Probed(jumps, shift, uneven, nan_share, *flags), xp.int32(spent)


def _likeness_to_log_scale(values: Array) -> Array:
    # Most are of an sd or a variance, and so negative.
    return namespace(values).maximum(-30 * values, values)


def _scales(values: Array) -> tuple[Array, Array]:
    """Which entries are scales, and towards which the density rises steadily.

    `values[:, entry]` are with it moved back 0, 1 and 2 times, then 0 and 1 with all others jolted.
    """
    (first, second), drops = values[:2] - values[1:3], values[:2] - values[3:]
    # Moving a scale back loosens what it has squeezed, so the same jolt costs far less.
    loosens = (drops[0] > _LEAST_DROP) & (drops[1] > 0) & (drops[1] < 0.2 * drops[0])
    # From a true mode the first step back costs less than the second.
    rises = (second > 0.5) & (first > 0.9 * second) & ~(drops[0] < _LEAST_DROP**3 * first)
    return loosens, rises


def short_steps(bases: Array, steps: Array) -> list[Array]:
    """The bases, then moved by their last digits, then by a small part of `steps` of one sd."""
    last_digits = _STEP_IN_ULPS * np.finfo(bases.dtype).eps * abs(bases)
    return [bases, bases + last_digits * namespace(steps).sign(steps), bases + _STEP_IN_SDS * steps]


def unexplained_jumps(points: Array, values: Array, gradients: Array) -> Array:
    """The noise of a density, from its `short_steps` as `[length, ..., base, :]`."""
    xp, steps = namespace(points), points[1:] - points[:1]
    rises = (values[1:] - values[:1])[..., 0]
    first, last = (gradients[:1] * steps).sum(axis=-1), (gradients[1:] * steps).sum(axis=-1)
    # Curvature, or a kink, can explain no more than the change of slope.
    jumps = xp.maximum(finite_or(abs(rises - 0.5 * (first + last)) - abs(last - first), 0.0), 0)
    # A real step in the density meets only a few of them.
    return xp.sort(jumps, axis=-1)[..., 3 * jumps.shape[-1] // 4 - 1].max(axis=0)

"""The errors of the means and sds of a nested fit's draws, on the model's own scales too."""

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.verdict import ERROR_MARGIN
from iterlap_jax._fitting.nested.anchors import Anchors, held_points
from iterlap_jax._model.constraints import Constraint
from iterlap_jax._model.layout import join_rows
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.arrays import finite_or, largest, namespace, rsqrt
from iterlap_jax._numerics.compiling import in_parallel
from iterlap_jax._numerics.loops import in_chunks

_ENTRIES_AT_ONCE, _PIVOT_ANCHORS = 2**19, 32
_NUM_BLOCKS = 16
# No user sees the unconstrained form of a bounded parameter, so its errors count for less.
_OF_THE_HIDDEN = 0.6
# Beyond this kurtosis an sd rests on rare values in any sampler, and the free one is judged.
_MAX_KURTOSIS = 30.0
_MAX_SDS = 1e8


def moment_errors(anchors: Anchors, proposed: Array, space: Space) -> tuple[Array, Array]:
    """The worst error of a mean, in sds, and the worst relative error of an sd.

    They are the noise of the weights, by which these differ from the `proposed` ones of an exact
    mixture, and that of the latent draws. The draws of one anchor are not independent.
    """
    xp, dim, (count, per_anchor) = namespace(proposed), space.layout.dim, anchors.weights.shape
    # Where the mixture overshoots, an anchor is seldom drawn, and adds no more than its own weight.
    proposed = xp.minimum(proposed, 2 * anchors.weights.sum(axis=1))
    kinds = [type(one) for one in space.constraints or [None] * len(space.layout.names)]
    is_hidden = np.repeat(
        [kind is not Constraint for kind in kinds], [*space.layout.sizes.values()]
    )

    def values_of(outer: Array, latent: Array, offsets: Array | None) -> Array:
        points = held_points(anchors._replace(outer=outer, latent=latent, offsets=offsets))
        rows = points.reshape(-1, dim)
        pairs = zip(kinds, space.constrain_rows(rows), strict=True)
        own = [leaf for kind, leaf in pairs if kind is not Constraint]
        return join_rows([rows, *own]).reshape(*points.shape[:2], -1) if own else points

    # Given the others, a field that is drawn from its exact Gaussian has no error.
    held = (
        anchors.outer,
        anchors.latent if anchors.factor is None else 0 * anchors.latent,
        anchors.offsets,
    )
    # A rough centre and unit let one pass, in float32, give every sum.
    chosen = largest(anchors.weights.sum(axis=1), min(count, _PIVOT_ANCHORS))
    some = [part if part is None else part[chosen, :1] for part in held[1:]]
    rough = values_of(anchors.outer[chosen], *some)[:, 0]  # type: ignore[arg-type]
    pivot, unit = rough.mean(axis=0), finite_or(1 / rough.std(axis=0), 0.0)
    unit = xp.where(abs(pivot) * unit < 0.01 / np.finfo(unit.dtype).eps, unit, 0)

    def sums(weights: Array, proposed: Array, *held: Array) -> Array:
        scaled = ((values_of(*held) - pivot) * unit).astype(np.float32)
        scaled = xp.fmax(xp.fmin(scaled, _MAX_SDS), -_MAX_SDS)
        squares, gaps = scaled**2, (weights - proposed[:, None] / per_anchor)[:, None]
        shares, gaps = (part.astype(np.float32) for part in (weights[:, None], gaps))
        first, second, total = gaps @ scaled, gaps @ squares, gaps.sum(axis=2, keepdims=True)
        powers = [shares @ power for power in (scaled, squares, squares**2)]
        products = [first**2, first * total, second**2, second * total, first * second]
        return xp.stack([part[:, 0].sum(axis=0) for part in (*powers, *products)])[None]

    width = max(1, _ENTRIES_AT_ONCE // (dim * per_anchor)) if xp is np else count

    def sums_of_block(*block: Array) -> Array:
        return in_chunks(sums, width, *block).sum(axis=0, keepdims=True)

    # The sums of every single chunk would be larger than the draws themselves.
    block_size = max(width, count // _NUM_BLOCKS)
    found = in_parallel(sums_of_block, block_size, anchors.weights, proposed, *held).sum(axis=0)
    mean, square, fourth, ff, ft, ss, st, fs = found.astype(proposed.dtype)
    tt, variance = ((anchors.weights.sum(axis=1) - proposed) ** 2).sum(), square - mean**2
    # The sums over anchors of (Σ gap (x − mean))² and of (Σ gap ((x − mean)² − variance))².
    a, b = 2 * mean, mean**2 - variance
    of_means = ff - a * ft + mean**2 * tt
    of_means = of_means + xp.pad(_of_moves(anchors) * unit[:dim] ** 2, (0, len(unit) - dim))
    of_sds = ss + a**2 * ff + b**2 * tt + 2 * (b * st - a * fs - a * b * ft)
    errors = xp.sqrt(abs(xp.stack([of_means, 0.25 * of_sds / variance]))) * rsqrt(variance)
    errors = xp.where(variance > 0, errors, 0)
    free, own = errors[:, :dim], errors[:, dim:]
    is_rare = fourth[dim:] > _MAX_KURTOSIS * variance[dim:] ** 2
    own = xp.where(is_rare, xp.minimum(own, free.max(axis=1, keepdims=True)), own)
    worst = xp.concatenate([xp.where(is_hidden, _OF_THE_HIDDEN * free, free), own], axis=1)
    return tuple(ERROR_MARGIN * worst.max(axis=1))


def _of_moves(anchors: Anchors) -> Array:
    """The variance that a large field's few draws leave in each mean, more if they seldom moved."""
    xp = namespace(anchors.outer)
    if anchors.offsets is None:
        return xp.zeros(len(anchors.places), anchors.outer.dtype)
    sums = (anchors.weights[:, None].astype(np.float32) @ anchors.offsets)[:, 0]
    sums = sums - anchors.weights.sum(axis=1, keepdims=True) * sums.sum(axis=0)
    return xp.pad((sums**2).sum(axis=0), (anchors.outer.shape[1], 0))[anchors.places]

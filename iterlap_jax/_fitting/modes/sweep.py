"""Look at many points all over the region, for a few from which a search is worth starting."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.modes.records import Records, log_heights, sds_of
from iterlap_jax._model.region import Region, logistic_noise
from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, broadcasting, finite_or, namespace
from iterlap_jax._numerics.components import Gaussians, log_sum_over_components, pick
from iterlap_jax._numerics.loops import fold_blocks, select, take_row

# Of the points: those that come from the region, and those that lie on the mode's own ellipsoids.
_REGION_SHARE, _ELLIPSOID_SHARE = 0.6, 0.25
_NEAREST, _FARTHEST = 4.0, 300.0
# This share of the others is new in every entry. The rest keep most entries of a known mode,
# which gains little while there is only one, in few dimensions.
_WHOLE_SHARE, _FEW_DIMS = 0.25, 6
_TAIL_DF = 4.0
# No point of a density near a Gaussian scores so much.
STRIKING = 2.0


class Sweep(NamedTuple):
    """The shape of one sweep."""

    num_picks: int  # Half by each score.
    block: int  # Points at once: a multiple of `num_picks`.
    num_blocks: Array
    with_gradients: bool


@broadcasting
def sweep(
    target: Target,
    records: Records,
    region: Region,
    starts: Array,
    shape: Sweep,
    seed: Array,
    is_safe: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """The most promising points, the best by the first score first, and their scores."""
    xp, (num_picks, block, num_blocks, with_gradients) = namespace(seed), shape
    rows, dim, num_groups = records.rows, starts.shape[1], num_picks // 2
    heaviest, peak = take_row(rows, argmax(rows.log_weight)), log_heights(rows).max()
    draw, top, shares = sampler(rows, heaviest, region, starts), heaviest.mean, lending_shares(rows)
    offsets = np.arange(num_picks, dtype=np.int32) % num_groups * (block // num_groups)

    def look(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        uniforms = sobol.uniforms(sobol.derive(seed, index), block, dim + 4).astype(top.dtype)
        points = draw(uniforms, rows.mean[pick(shares, uniforms[:, -1])])
        points = xp.where(is_safe(points)[:, None], points, top[None])
        values, gradients = (
            target.values_and_grads(points) if with_gradients else (target.values(points), None)
        )
        log_sums = log_sum_over_components(
            records.components,
            lambda some, _: xp.stack(log_terms(some, peak, points, gradients), axis=1),
            (4, block),
        )
        scores = promise(log_sums, values - peak, dim).reshape(num_picks, -1)
        found = points[offsets + argmax(scores)], scores.max(axis=1)
        return select((found[1] > best[1]) & (index < num_blocks), found, best)

    nothing = xp.broadcast_to(top, (num_picks, len(top))), xp.full(num_picks, -np.inf, top.dtype)
    points, scores = fold_blocks(look, nothing, num_blocks, 1)
    order = (xp.arange(num_picks, dtype=np.int32) + argmax(scores[:num_groups])) % num_picks
    return points[order], scores[order]


def sampler(
    rows: Gaussians, top: Gaussians, region: Region, starts: Array
) -> Callable[[Array, Array], Array]:
    """A map from `uniforms[n, d + 3]`, and a known mode for each row, to the points of a sweep.

    Members of a batch have a leading axis on their modes, of which `top` is the heaviest.
    """
    xp, used, dim = namespace(starts), rows.log_weight > -np.inf, starts.shape[-1]
    centre, sds = top.mean[..., None, :], sds_of(top)[..., None, :]
    offsets = xp.where(used[..., None], abs(rows.mean - centre), 0).max(axis=-2, keepdims=True)
    # Without a prior or bounds, the sizes of the starts and the modes are the only guide.
    reach = xp.maximum(abs(starts - centre).max(axis=-2, keepdims=True), abs(centre)) + offsets
    reach = xp.maximum(reach, 10 * sds)
    known = region.is_known
    region = region.otherwise(centre, reach)
    ellipsoid_share = xp.where(known.any(), _ELLIPSOID_SHARE, 1 - _ELLIPSOID_SHARE)
    # Where the modes differ most, as in a frequency, the next one will differ too.
    spread = finite_or(offsets / sds, 0.0) + 1
    chances = xp.maximum(spread / spread.sum(axis=-1, keepdims=True), 0.3 / dim)
    is_alone = (dim < _FEW_DIMS) & (used.sum(axis=-1) == 1)[..., None, None]
    whole_share = xp.where(is_alone, 1 - _WHOLE_SHARE, _WHOLE_SHARE)

    def draw(uniforms: Array, bases: Array) -> Array:
        source, extent, whole = (uniforms[:, dim + i, None] for i in range(3))
        noise = logistic_noise(uniforms[:, :dim])
        is_regional = (source < _REGION_SHARE) & known
        nearby = bases + 0.05 * 40**extent * noise * reach
        points = xp.where(is_regional, region.centre + region.scale * noise, nearby)
        # The low digits of a uniform number are another, at no cost.
        ranks = (uniforms[:, :dim] * 1021 % 1) / chances
        is_new = (whole < whole_share) | (ranks <= xp.maximum(ranks.min(axis=-1, keepdims=True), 1))
        radii = _NEAREST * (_FARTHEST / _NEAREST) ** extent / (1.8 * dim**0.25)
        around = centre + radii * noise @ top.scale.mT
        return xp.where(source > 1 - ellipsoid_share, around, xp.where(is_new, points, bases))

    return draw


def lending_shares(rows: Gaussians) -> Array:
    """Lighter modes lend other values to the entries that a point keeps."""
    relative = rows.log_weight - rows.log_weight.max(axis=-1, keepdims=True)
    return namespace(rows).exp(0.25 * relative)


def log_terms(rows: Gaussians, peak: Array, points: Array, gradients: Array | None) -> list[Array]:
    """Four terms `[..., mode, point]`, whose sums over the modes give the `promise`."""
    xp, dim = namespace(points), points.shape[-1]
    distances = rows.squared_distances(points)
    heights = (log_heights(rows) - peak[..., None])[..., None]
    is_used = leads_there = heights > -np.inf
    if gradients is not None:
        here = (points * gradients).sum(axis=-1)[..., None, :]
        leads_there = is_used & ~(rows.mean @ gradients.mT < here)
    return [
        heights - 0.5 * (dim + _TAIL_DF) * xp.log1p(distances / _TAIL_DF),
        heights - 0.5 * distances,
        xp.where(is_used, -0.5 * distances, -np.inf),
        xp.where(leads_there, 0 * distances, -np.inf),
    ]


def promise(log_sums: Iterable[Array], heights: Array, dim: int) -> Array:
    """Two scores for each point, both -inf within a known mode. `heights` are under the peak.

    The first is the fall from the peak against that of their Gaussians, which favours another
    basin. The second is the height over them with t tails, which favours what is high.
    A point whose gradient leads away from every known mode is surely in another basin.
    """
    xp, (with_tails, normal, level, log_num_ahead) = namespace(heights), log_sums
    falls = heights / (1 + abs(normal))
    falls = xp.where(log_num_ahead < 0, STRIKING + 1 / (1 + abs(heights)) + 0 * heights, falls)
    scores = xp.stack([falls, heights - with_tails], axis=-2)
    is_outside = level < -0.5 * (dim**0.5 + 2) ** 2
    return xp.where(is_outside[..., None, :], finite_or(scores, -np.inf), -np.inf)

"""Look at many points all over the region, for a few from which a search is worth starting."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.modes.records import Records, log_heights, sds_of
from iterlap_jax._model.region import Region, logistic_noise
from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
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
    draw, num_groups = _sampler(records, region, starts, block), num_picks // 2
    top = take_row(records.rows, argmax(records.rows.log_weight)).mean
    offsets = np.arange(num_picks, dtype=np.int32) % num_groups * (block // num_groups)

    def look(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        points = draw(sobol.derive(seed, index))
        points = xp.where(is_safe(points)[:, None], points, top[None])
        seen = target.values_and_grads(points) if with_gradients else (target.values(points), None)
        scores = _promise(records, points, *seen).reshape(num_picks, -1)
        found = points[offsets + argmax(scores)], scores.max(axis=1)
        return select((found[1] > best[1]) & (index < num_blocks), found, best)

    nothing = xp.broadcast_to(top, (num_picks, len(top))), xp.full(num_picks, -np.inf, top.dtype)
    points, scores = fold_blocks(look, nothing, num_blocks, 1)
    order = (xp.arange(num_picks, dtype=np.int32) + argmax(scores[:num_groups])) % num_picks
    return points[order], scores[order]


def _sampler(
    records: Records, region: Region, starts: Array, size: int
) -> Callable[[Array], Array]:
    xp, rows, used = namespace(starts), records.rows, records.is_used
    top, (_, dim) = take_row(rows, argmax(rows.log_weight)), starts.shape
    offsets = xp.where(used[:, None], abs(rows.mean - top.mean[None]), 0).max(axis=0)
    # Without a prior or bounds, the sizes of the starts and the modes are the only guide.
    reach = xp.maximum(abs(starts - top.mean[None]).max(axis=0), abs(top.mean)) + offsets
    reach = xp.maximum(reach, 10 * sds_of(top))
    known = region.is_known
    region = region.otherwise(top.mean, reach)
    ellipsoid_share = xp.where(known.any(), _ELLIPSOID_SHARE, 1 - _ELLIPSOID_SHARE)
    # Where the modes differ most, as in a frequency, the next one will differ too.
    spread = finite_or(offsets / sds_of(top), 0.0) + 1
    chances = xp.maximum(spread / spread.sum(), 0.3 / dim)
    whole_share = xp.where((dim < _FEW_DIMS) & (used.sum() == 1), 1 - _WHOLE_SHARE, _WHOLE_SHARE)
    # Lighter modes lend other values to the entries that are kept.
    shares = xp.exp(0.25 * (rows.log_weight - top.log_weight))

    def draw(seed: Array) -> Array:
        uniforms = sobol.uniforms(seed, size, dim + 4).astype(top.mean.dtype)
        source, extent, whole, base = (uniforms[:, dim + i, None] for i in range(4))
        noise, bases = logistic_noise(uniforms[:, :dim]), rows.mean[pick(shares, base[:, 0])]
        is_regional = (source < _REGION_SHARE) & known[None]
        nearby = bases + 0.05 * 40**extent * reach[None] * noise
        points = xp.where(is_regional, region.centre[None] + region.scale[None] * noise, nearby)
        # The low digits of a uniform number are another, at no cost.
        ranks = (uniforms[:, :dim] * 1021 % 1) / chances[None]
        is_new = (whole < whole_share) | (ranks <= xp.maximum(ranks.min(axis=1)[:, None], 1))
        radii = _NEAREST * (_FARTHEST / _NEAREST) ** extent / (1.8 * dim**0.25)
        around = top.mean[None] + radii * noise @ top.scale.T
        return xp.where(source > 1 - ellipsoid_share, around, xp.where(is_new, points, bases))

    return draw


def _promise(records: Records, points: Array, values: Array, gradients: Array | None) -> Array:
    """Two scores for each point, both -inf within a known mode.

    The first is the fall from the peak against that of their Gaussians, which favours another
    basin. The second is the height over them with t tails, which favours what is high.
    A point whose gradient leads away from every known mode is surely in another basin.
    """
    xp, dim = namespace(points), points.shape[1]
    peak = log_heights(records.rows).max()

    def log_terms(block: Gaussians, _: Array) -> Array:
        distances, heights = block.squared_distances(points), log_heights(block)[:, None] - peak
        with_tails = heights - 0.5 * (dim + _TAIL_DF) * xp.log1p(distances / _TAIL_DF)
        is_used = heights > -np.inf
        terms = [
            with_tails,
            heights - 0.5 * distances,
            xp.where(is_used, -0.5 * distances, -np.inf),
        ]
        leads_there = is_used
        if gradients is not None:
            leads_there = is_used & ~(
                block.mean @ gradients.T < (points * gradients).sum(axis=1)[None]
            )
        terms.append(xp.where(leads_there, 0 * distances, -np.inf))
        return xp.stack(terms, axis=1)

    with_tails, normal, level, log_num_ahead = log_sum_over_components(
        records.components, log_terms, (4, len(points))
    )
    falls = (values - peak) / (1 + abs(normal))
    falls = xp.where(log_num_ahead < 0, STRIKING + 1 / (1 + abs(values - peak)) + 0 * values, falls)
    scores = xp.stack([falls, values - peak - with_tails])
    is_outside = level < -0.5 * (dim**0.5 + 2) ** 2
    return xp.where(is_outside[None], finite_or(scores, -np.inf), -np.inf)

"""A wave of searches for other modes: scouts around one, its images, and the picks of a sweep."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.modes.lanes import Lanes
from iterlap_jax._fitting.modes.records import Records, distances_to_modes, sds_of
from iterlap_jax._fitting.modes.scouts import FARTHEST, scout_candidates, scouts_among
from iterlap_jax._fitting.modes.sweep import STRIKING, Sweep, sweep
from iterlap_jax._model.region import Region
from iterlap_jax._model.space import Space
from iterlap_jax._model.symmetries import images_of
from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import finite_or, largest, namespace
from iterlap_jax._numerics.components import Gaussians
from iterlap_jax._numerics.loops import round_up, take_block

_IMAGE_LANES, _SWEEP_LANES = 8, 4
# In numbers that the density computes: what a first sweep, and the largest, may cost.
_FIRST_COST, _LARGEST_COST = 2**19, 2**28
_COST_OF_AN_ENTRY = 100
_POINTS_ON_A_LINE, _MOST_FIRST_POINTS, _MOST_POINTS = 2048, 8192, 65536
_FEW_DIMS, _USUAL_SCOUTS = 6, 15
# A solver can take for ever beyond the scouts' range, unless that is under so many units.
SAFE_OFFSET = 4.0


class Terrain(NamedTuple):
    """What is known of the parameters, apart from the density."""

    space: Space
    region: Region


class Effort(NamedTuple):
    """The sizes of a wave."""

    num_scouts: int
    num_candidates: int  # For each pair of scouts.
    num_image_lanes: int
    num_sweep_lanes: int
    block: int  # Of a sweep's points.
    first_blocks: int
    max_doublings: int
    boost: int  # A factor on the first wave's sweep, for a user who asks for more scouts.
    max_blocks: Array | None = None

    @property
    def num_lanes(self) -> int:
        """Of all three kinds."""
        return self.num_scouts + self.num_image_lanes + self.num_sweep_lanes


def effort_for(density_cost: int, dim: int, num_scouts: int, num_candidates: int) -> Effort:
    """The cheaper the density, the more a sweep looks at. With few scouts there is none."""
    num_sweep_lanes = min(_SWEEP_LANES, num_scouts // 6 * 2)
    block = round_up(4 * num_candidates, max(1, num_sweep_lanes))
    cost = block * (density_cost + _COST_OF_AN_ENTRY * dim)
    # In few dimensions a sweep can hit a mode of which nothing else gives a sign.
    first = min(
        _FIRST_COST * max(1, _FEW_DIMS**2 // dim**2) // cost,
        min(_POINTS_ON_A_LINE * dim**2, _MOST_FIRST_POINTS) // block,
    )
    first, boost = max(1, first), max(1, num_scouts // _USUAL_SCOUTS) ** 2
    most = max(2 * first, min(_LARGEST_COST // cost, _MOST_POINTS // block))
    lanes = min(_IMAGE_LANES, num_scouts), num_sweep_lanes
    return Effort(
        num_scouts, num_candidates, *lanes, block, first, (most // first).bit_length() - 1, boost
    )


def launch(
    target: Target,
    terrain: Terrain,
    effort: Effort,
    records: Records,
    centre: Gaussians,
    starts: Array,
    num_doublings: Array,
    seed: Array,
) -> tuple[Lanes, Array]:
    """The lanes of a wave around `centre`, of which some may be idle, and the evaluations spent."""
    xp, dtype = namespace(seed), starts.dtype
    is_safe = functools.partial(is_within_reach, target.may_stall, centre)
    candidates, radii = scout_candidates(centre, effort.num_scouts, effort.num_candidates, seed)
    images = images_of(terrain.space, centre.mean, effort.num_candidates)
    images = xp.where(is_safe(images)[:, None], images, centre.mean[None])
    points = xp.concatenate([candidates, images, 0.5 * (images + centre.mean[None])])
    values = target.values(points)

    scouts, radii = scouts_among(centre, candidates, values[: len(candidates)], radii)
    size = effort.num_scouts
    parts = [(scouts[:size], 0.25 * radii[:size], xp.ones(size, bool))]

    # An image counts if a valley lies on the way to it, which no log-concave density has.
    heights, halfway = values[len(candidates) :].reshape(2, -1)
    is_new = distances_to_modes(records.rows, images).min(axis=0) > 1
    scores = xp.where(is_new & (halfway < heights - 0.1), finite_or(heights, -np.inf), -np.inf)
    chosen = largest(xp.append(scores, xp.full(size, -np.inf, dtype)), effort.num_image_lanes)
    exists, chosen = chosen < len(scores), xp.minimum(chosen, len(scores) - 1)
    parts.append((images[chosen], xp.ones(len(chosen), dtype), exists & (scores[chosen] > -np.inf)))

    spent = xp.int32(len(points))
    if effort.num_sweep_lanes:
        boost = xp.where(records.was_centre.any(), 1, effort.boost).astype(np.int32)
        num_blocks = boost * effort.first_blocks << num_doublings
        if effort.max_blocks is not None:
            num_blocks = xp.clip(effort.max_blocks, 1, num_blocks)
        shape = Sweep(effort.num_sweep_lanes, effort.block, num_blocks, effort.first_blocks > 1)
        own_seed = sobol.derive(seed, 0)
        picks, scores = sweep(target, records, terrain.region, starts, shape, own_seed, is_safe)
        # Beside a lone mode only the first climbs for sure. It shares a block with the farthest
        # scouts, which take as long, and a block of idle lanes costs nothing.
        is_alone = records.is_used.sum() + num_doublings == 1
        least = xp.where(is_alone & (xp.arange(len(scores)) > 0), STRIKING, -np.inf)
        swept = picks, xp.ones(len(picks), dtype), scores > least
        parts = [take_block(swept, 0, 1), parts[0], take_block(swept, 1, len(picks) - 1), parts[1]]
        spent = spent + shape.block * shape.num_blocks

    positions, radii, pending = map(xp.concatenate, zip(*parts, strict=True))
    frames = xp.broadcast_to(centre.scale, (len(radii), *centre.scale.shape))
    return Lanes(positions, frames, radii, xp.zeros(len(radii), np.int32), pending), spent


def is_within_reach(may_stall: bool, centre: Gaussians, points: Array) -> Array:
    """Whether each of `points[..., n, d]` is safe to evaluate."""
    xp, offsets = namespace(points), abs(points - centre.mean[..., None, :])
    if not may_stall:
        return xp.isfinite(offsets).all(axis=-1)
    return (offsets < xp.maximum(FARTHEST * sds_of(centre), SAFE_OFFSET)[..., None, :]).all(axis=-1)

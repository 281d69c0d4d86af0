"""A single fit's wave of searches for other modes, around one mode of each member."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._fitting.lockstep.densities import GRADIENT_BLOCK, Densities
from iterlap_jax._fitting.modes import sweep
from iterlap_jax._fitting.modes.records import distances_to_modes, log_heights
from iterlap_jax._fitting.modes.schedule import shows_ruggedness
from iterlap_jax._fitting.modes.scouts import scout_candidates
from iterlap_jax._fitting.modes.search import LEVEL_SLOPE, negligible_drop
from iterlap_jax._fitting.modes.waves import Effort, is_within_reach
from iterlap_jax._model.region import Region
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, finite_or, largest, namespace
from iterlap_jax._numerics.components import Gaussians, log_sum
from iterlap_jax._numerics.loops import round_up, take_each, while_rows
from iterlap_jax._numerics.solvers import bfgs

_MAX_STEPS, _TOLERANCE = 40, 1e-3
# In sds. Within half the latter of its centre, the draws will see whatever a search could find.
_HOME, _IN_SIGHT = 2.0, 8.0

Lanes = tuple[Array, Array, Array]  # Starts, the lengths of first steps, and which are wanted.


class Sightings(NamedTuple):
    """Where each search ended."""

    points: Array  # [member, lane, d]
    is_new: Array  # Whether that is high enough to matter, and in no known mode.
    is_rugged: Array  # For each member, like the next.
    num_evaluations: Array


def send_wave(
    densities: Densities,
    members: Array,
    modes: Gaussians,
    centre: Gaussians,
    *,
    region: Region,
    starts: Array,
    seed: Array,
    effort: Effort,
) -> Sightings:
    """A stage. `modes` has all that each member is known to have."""
    xp, dim = namespace(members), starts.shape[1]
    scouts, images, spent = _scouts(densities, members, modes, centre, seed, effort)
    parts: list[Any] = [scouts, images]
    if effort.num_sweep_lanes:
        own_seed = sobol.derive(seed, 0)
        swept = _sweep(densities, members, modes, centre, region, starts, own_seed, effort)
        # Lanes that are mostly idle come last, so that they fill a block of their own.
        first, rest = (tuple(x[:, part] for x in swept) for part in (slice(1), slice(1, None)))
        parts, spent = [first, scouts, rest, images], spent + effort.block * effort.first_blocks
    lanes = [xp.concatenate(leaves, axis=1) for leaves in zip(*parts, strict=True)]
    ends = _climb(densities, members, centre, *lanes)

    points = centre.mean[:, None] + ends.position @ centre.scale.mT
    distances = distances_to_modes(modes, points).min(axis=1)
    is_apart = xp.isfinite(ends.value) & (distances > 1) & ~_is_home(ends)
    is_summit = is_apart & ((ends.gradient**2).sum(axis=2) < LEVEL_SLOPE**2)
    # A light mode still bears on a variance, by the square of its distance.
    drops = log_heights(modes).max(axis=1, keepdims=True) + ends.value - xp.log1p(distances)
    return Sightings(
        points,
        is_apart & (drops < negligible_drop(dim)),
        shows_ruggedness(ends.value, is_summit),
        spent + ends.num_evaluations.sum(axis=1, dtype=np.int32),
    )


def _is_home(ends: bfgs.Minimum) -> Array:
    """Whether a search is near its centre, or not far and has the slope that leads there."""
    xp, distances = namespace(ends), (ends.position**2).sum(axis=-1)
    misses = ((ends.position - ends.gradient) ** 2).sum(axis=-1)
    is_on_course = (misses < 0.25 * distances) & (distances < _IN_SIGHT**2)
    return (distances < _HOME**2) | (is_on_course & xp.isfinite(ends.value))


def _reachable(densities: Densities, centre: Gaussians, points: Array) -> Array:
    is_safe = is_within_reach(densities.stack.density.may_stall, centre, points)
    return namespace(points).where(is_safe[..., None], points, centre.mean[:, None])


def _scouts(
    densities: Densities,
    members: Array,
    modes: Gaussians,
    centre: Gaussians,
    seed: Array,
    effort: Effort,
) -> tuple[Lanes, Lanes, int]:
    """With the images of the centre that lie across a valley, and the evaluations spent."""
    xp, size, count = namespace(members), len(members), effort.num_scouts
    candidates, radii = scout_candidates(centre, count, effort.num_candidates, seed)
    values = densities.look(members, candidates).values.reshape(size, len(radii), -1)
    offsets = values.shape[2] * np.arange(len(radii), dtype=np.int32)
    best = take_each(candidates, argmax(values) + offsets)
    pairs = xp.stack([best, 2 * centre.mean[:, None] - best], axis=2)
    steps = xp.broadcast_to(0.25 * xp.repeat(radii, 2)[:count], (size, count))
    scouts = pairs.reshape(size, 2 * len(radii), -1)[:, :count], steps, steps > 0

    images = _reachable(densities, centre, densities.images(members, centre.mean))
    both = xp.concatenate([images, 0.5 * (images + centre.mean[:, None])], axis=1)
    heights, halfway = xp.split(densities.gradients(members, both)[0], 2, axis=1)
    is_new = (distances_to_modes(modes, images).min(axis=1) > 1) & ~(halfway >= heights - 0.1)
    scores = xp.where(is_new, finite_or(heights, -np.inf), -np.inf)
    images, scores = take_each(
        (images, scores), largest(scores, min(effort.num_image_lanes, scores.shape[1]))
    )
    spent = candidates.shape[1] + both.shape[1]
    return scouts, (images, xp.ones_like(scores), scores > -np.inf), spent


def _sweep(
    densities: Densities,
    members: Array,
    modes: Gaussians,
    centre: Gaussians,
    region: Region,
    starts: Array,
    seed: Array,
    effort: Effort,
) -> Lanes:
    xp, dim, num_picks = namespace(members), starts.shape[1], effort.num_sweep_lanes
    count, peak = effort.block * effort.first_blocks, log_heights(modes).max(axis=1)
    uniforms = sobol.uniforms(seed, count, dim + 4).astype(starts.dtype).T.copy().T
    bases = modes.mean
    if bases.shape[1] > 1:
        bounds = xp.cumsum(sweep.lending_shares(modes), axis=1)[..., None]
        bases = take_each(bases, (bounds < uniforms[:, -1] * bounds[:, -1:]).sum(axis=1))
    top = take_each(modes, argmax(modes.log_weight))
    points = sweep.sampler(modes, top, region, starts)(uniforms, bases)
    points, gradients = _reachable(densities, centre, points), None
    if effort.first_blocks > 1:
        values, gradients = densities.gradients(members, points)
    else:
        values = densities.look(members, points).values
    terms = sweep.log_terms(modes, peak, points, gradients)
    log_sums = (term[:, 0] if term.shape[1] == 1 else log_sum(term.mT) for term in terms)
    scores = sweep.promise(log_sums, values - peak[:, None], dim)
    scores = scores.reshape(len(members), num_picks, -1)

    num_groups, places = num_picks // 2, np.arange(num_picks, dtype=np.int32)
    chosen, scores = argmax(scores) + places % num_groups * scores.shape[2], scores.max(axis=2)
    order = (places + argmax(scores[:, :num_groups])[:, None]) % num_picks
    chosen, scores = take_each((chosen, scores), order)
    # Beside a lone mode, only the first climbs for sure.
    is_alone = (modes.log_weight > -np.inf).sum(axis=1, keepdims=True) == 1
    least = xp.where(is_alone & (places > 0), sweep.STRIKING, -np.inf)
    return take_each(points, chosen), xp.ones_like(scores), scores > least


def _climb(
    densities: Densities,
    members: Array,
    centre: Gaussians,
    starts: Array,
    radii: Array,
    is_wanted: Array,
) -> bfgs.Minimum:
    """By BFGS, in sds from the centre. A block of lanes stops costing once all of them rest."""
    xp, (size, count, dim) = namespace(starts), starts.shape
    num_blocks = round_up(count, GRADIENT_BLOCK) // GRADIENT_BLOCK
    spare = (0, 0), (0, num_blocks * GRADIENT_BLOCK - count)
    offsets = xp.pad((starts - centre.mean[:, None]) @ centre.whitener.mT, (*spare, (0, 0)))
    first = bfgs.begin(
        offsets.reshape(-1, dim), *(xp.pad(part, spare).ravel() for part in (is_wanted, radii))
    )

    def in_blocks(lanes: Any) -> Any:
        return jax.tree.map(lambda x: x.reshape(-1, GRADIENT_BLOCK, *x.shape[1:]), lanes)

    def advance(state: tuple[Array, bfgs.Searches]) -> tuple[Array, bfgs.Searches]:
        rows, blocks = state
        mean, scale = centre.mean[rows], centre.scale[rows]

        def objective(offsets: Array) -> tuple[Array, Array]:
            points = (mean[..., None] + scale @ in_blocks(offsets).mT).mT
            values, gradients = densities.gradients(members[rows], points)
            return -values.ravel(), -(gradients @ scale).reshape(-1, dim)

        lanes = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), blocks)
        lanes = bfgs.stepper(objective, _MAX_STEPS, _TOLERANCE)(lanes)
        return rows, in_blocks(lanes._replace(active=lanes.active & ~_is_home(lanes.best)))

    rows = xp.repeat(xp.arange(size, dtype=np.int32), num_blocks)
    ends = while_rows(lambda state: state[1].active.any(axis=1), advance, (rows, in_blocks(first)))
    return jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[2:])[:, :count], ends[1].best)

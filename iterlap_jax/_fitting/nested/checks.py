"""What can go wrong in a nested fit, beyond what the weights show."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from iterlap_jax._fitting.modes.waves import SAFE_OFFSET
from iterlap_jax._fitting.nested import rays
from iterlap_jax._fitting.nested.anchors import Anchors, choose, points_at
from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.plan import Kind
from iterlap_jax._fitting.nested.weighing import Weighed
from iterlap_jax._model.space import Space
from iterlap_jax._model.symmetries import images_of
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace, sigmoid
from iterlap_jax._numerics.components import Gaussians
from iterlap_jax._numerics.structured import factorise

_MAX_STRUCTURE_ERROR = 0.05
# Another mode matters if it is so many sds away, and its log density is within so much.
_FAR_FROM_GAUSSIAN, _FAR_FROM_RAYS, _MINOR_DROP = 2.0, 6.0, 8.0
_DISPERSAL = 8.0
_MAX_IMAGES, _MAX_IMAGE_ENTRIES = 64, 2**19
_LEAST_STEPPED, _MOST_STEPPED, _MAX_DROP = 16, 256, 0.15
_MAX_GAP = 0.01


def has_wrong_structure(marginal: Marginal, outer: Array, centre: Array, seed: Array) -> Array:
    """Whether a random Hessian product at some anchors disagrees with the entries read."""
    joint = marginal.joint
    factor = factorise(joint.precision(outer, centre))
    direction = noise.normals(noise.spawn(seed, len(outer)), centre.shape[1], centre.dtype)[:, None]
    product = joint.products(outer, centre[:, None], factor.colour(direction))[1]
    return abs(factor.whiten(product) + direction).max() > _MAX_STRUCTURE_ERROR


def other_mode(marginal: Marginal, outer: Array, centre: Array, seed: Array) -> Array:
    """The model's vector at another mode of note, from dispersed starts at some anchors; or NaN."""
    xp, joint, plan = namespace(outer), marginal.joint, marginal.plan
    first = marginal.search(outer, centre)
    mode, size, seeds = first.point.latent, centre.shape[1], noise.spawn(seed, len(outer))
    offsets = _DISPERSAL * first.factor.colour(noise.normals(seeds, size, centre.dtype)[:, None])
    starts = xp.concatenate([-mode, mode + offsets[:, 0], mode - offsets[:, 0]])
    outers, modes, values, widths = (
        xp.concatenate([part] * 3) for part in (outer, mode, first.point.value, first.widths)
    )
    others = marginal.search(outers, starts)
    distances = (others.point.latent - modes) / widths
    if plan.kind is Kind.QUADRATURE:
        is_beyond = abs(distances) > _FAR_FROM_RAYS
        if joint.split.block_size == 1:
            # On a line, a mode that the rays reach is integrated with the first.
            ends = rays.tabulate(joint, outer, mode, first.factor, seeds, plan.rule).warp.sum(
                axis=2
            )
            ends = xp.pad(xp.concatenate([ends] * 3), ((0, 0), (0, 0), (0, joint.split.num_border)))
            is_beyond = is_beyond & ((distances < -ends[:, 0]) | (distances > ends[:, 1]))
        # Each block that has moved adds a drop of its own.
        moved = is_beyond.sum(axis=1).astype(values.dtype)
    else:
        moved = (abs(distances) > _FAR_FROM_GAUSSIAN).any(axis=1).astype(values.dtype)
    matters = others.found & (moved > 0) & (values - others.point.value < _MINOR_DROP * moved)
    best = argmax(matters)
    working = xp.concatenate([outers[best], others.point.latent[best]])
    return xp.where(matters.any(), joint.to_points(working), np.nan)


def missed_image(marginal: Marginal, space: Space, centres: Array, shares: Array) -> Array:
    """An image of the heaviest anchor across a deep valley, where no others are; or else NaN.

    `centres` are the anchors' working vectors.
    """
    xp, joint, dim = namespace(shares), marginal.joint, space.layout.dim
    point = joint.to_points(centres[argmax(shares)])
    images = images_of(space, point, max(4, min(_MAX_IMAGES, _MAX_IMAGE_ENTRIES // dim)))
    images = xp.where(xp.isfinite(images).all(axis=1)[:, None], images, point)
    if joint.evaluator.may_stall:
        images = xp.where((abs(images - point) < SAFE_OFFSET).all(axis=1)[:, None], images, point)
    heights, is_twin = _twins(lambda rows: joint.evaluator.gradients(rows)[0], point, images)
    if xp is np:
        if not is_twin.any():
            return np.nan * point
        # A scale or a correlation can make a valley in the joint density that the marginal lacks.
        outer, latent = joint.from_points(xp.concatenate([point[None], images]))
        rows = np.flatnonzero(is_twin & (latent[1:] == latent[0]).all(axis=1))
        if len(rows):
            heights[rows], is_twin[rows] = _twins(marginal.values, outer[0], outer[1 + rows])
    steps, offsets = images - point, finite_or(joint.to_points(centres), 0.0) - point
    is_beyond = offsets @ steps.T > 0.5 * (steps**2).sum(axis=1)
    expected = sigmoid(heights)
    is_missed = is_twin & (shares @ is_beyond.astype(shares.dtype) < 0.2 * expected - 0.002)
    return xp.where(is_missed.any(), images[argmax(is_missed)], np.nan)


def _twins(log_density: Callable[[Array], Array], point: Array, images: Array) -> tuple[Any, Any]:
    """The images' heights over `point`, and which are of note and lie across a deep valley."""
    xp = namespace(point)
    values = log_density(xp.concatenate([point[None], images, 0.5 * (images + point)]))
    heights, halfway = (values[1:] - values[0]).reshape(2, -1)
    return heights, (heights > -_MINOR_DROP) & ~(halfway > xp.minimum(heights, 0) - _MINOR_DROP)


def smoothing_step(joint: Joint, anchors: Anchors, outer: Gaussians, seed: Array) -> Array:
    """The step of `anchors`, cut until its draws are about as likely as those held."""
    xp = namespace(seed)
    size = min(max(_MAX_IMAGE_ENTRIES // len(anchors.places), _LEAST_STEPPED), _MOST_STEPPED)
    rows = choose(anchors, seed, size)
    pairs = (anchors._replace(step=step) for step in (0 * anchors.step, anchors.step))
    points = xp.concatenate([points_at(one, outer.mean, outer.scale, *rows) for one in pairs])
    before, after = joint.evaluator.gradients(points)[0].reshape(2, size)
    drops = xp.where(xp.isfinite(before), before - after, 0)
    # The drop grows as the square of the step. A draw of zero density leaves no step at all.
    drop = xp.maximum(drops.mean() - drops.std() / size**0.5, _MAX_DROP)
    return anchors.step * finite_or(xp.sqrt(_MAX_DROP / drop), 0.0)


def is_not_gaussian(found: Weighed, shares: Array) -> Array:
    """Whether the draws of a conditional that was taken to be exact have uneven weights."""
    assert found.log_mass is not None
    xp, log_mass = namespace(shares), found.log_mass[:, None]
    gaps = abs(found.log_weights - log_mass) - 8 * np.finfo(shares.dtype).eps * abs(log_mass)
    return shares @ xp.fmin(gaps, 1).mean(axis=1) > _MAX_GAP

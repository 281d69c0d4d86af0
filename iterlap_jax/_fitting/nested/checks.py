"""What can go wrong in a nested fit, beyond what the weights show."""

import numpy as np
from jax import Array

from iterlap_jax._diagnosis.verdict import ERROR_MARGIN
from iterlap_jax._fitting.modes.waves import SAFE_OFFSET
from iterlap_jax._fitting.nested.joint import Joint
from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.plan import Kind
from iterlap_jax._fitting.nested.weighing import Weighed
from iterlap_jax._model.space import Space
from iterlap_jax._model.symmetries import images_of
from iterlap_jax._numerics import noise
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace, sigmoid
from iterlap_jax._numerics.structured import factorise

_MAX_STRUCTURE_ERROR = 0.05
# Another mode matters if it is so many sds away, and its log density is within so much.
_FAR_FROM_GAUSSIAN, _FAR_FROM_RAYS, _MINOR_DROP = 2.0, 6.0, 8.0
_DISPERSAL = 8.0
_MAX_IMAGES, _MAX_IMAGE_ENTRIES = 64, 2**19


def has_wrong_structure(marginal: Marginal, outer: Array, centre: Array, seed: Array) -> Array:
    """Whether a random Hessian product at one anchor disagrees with the entries that were read."""
    joint = marginal.joint
    factor = factorise(joint.precision(outer[None], centre[None]))
    direction = noise.normals(seed, centre.size, centre.dtype)[None, None]
    product = joint.products(outer[None], centre[None, None], factor.colour(direction))[1]
    return abs(factor.whiten(product) + direction).max() > _MAX_STRUCTURE_ERROR


def other_mode(marginal: Marginal, outer: Array, centre: Array, seed: Array) -> Array:
    """The model's vector at another mode of note, from dispersed starts at one anchor; or NaN."""
    xp = namespace(outer)
    first = marginal.search(outer[None], centre[None])
    mode, widths = first.point.latent, first.widths
    offsets = _DISPERSAL * first.factor.colour(
        noise.normals(seed, centre.size, centre.dtype)[None, None]
    )
    starts = xp.concatenate([-mode, mode + offsets[0], mode - offsets[0]])
    others = marginal.search(xp.broadcast_to(outer, (len(starts), outer.size)), starts)
    distances, drops = (
        abs(others.point.latent - mode) / widths,
        first.point.value - others.point.value,
    )
    if marginal.plan.kind is Kind.QUADRATURE:
        # Each block that has moved adds a drop of its own.
        moved = (distances > _FAR_FROM_RAYS).sum(axis=1).astype(drops.dtype)
    else:
        moved = (distances > _FAR_FROM_GAUSSIAN).any(axis=1).astype(drops.dtype)
    matters = others.found & (moved > 0) & (drops < _MINOR_DROP * moved)
    working = xp.concatenate([outer, others.point.latent[argmax(matters)]])
    return xp.where(matters.any(), marginal.joint.to_points(working), np.nan)


def missed_image(joint: Joint, space: Space, centres: Array, shares: Array) -> Array:
    """An image of the heaviest anchor across a deep valley, where no others are; or else NaN.

    `centres` are the anchors' working vectors.
    """
    xp, dim = namespace(shares), space.layout.dim
    point = joint.to_points(centres[argmax(shares)])
    images = images_of(space, point, max(4, min(_MAX_IMAGES, _MAX_IMAGE_ENTRIES // dim)))
    images = xp.where(xp.isfinite(images).all(axis=1)[:, None], images, point)
    if joint.evaluator.may_stall:
        images = xp.where((abs(images - point) < SAFE_OFFSET).all(axis=1)[:, None], images, point)
    middles = 0.5 * (images + point)
    values = joint.evaluator.gradients(xp.concatenate([point[None], images, middles]))[0]
    heights, halfway = (values[1:] - values[0]).reshape(2, -1)
    is_twin = (heights > -_MINOR_DROP) & ~(halfway > xp.minimum(heights, 0) - _MINOR_DROP)
    if xp is np and not is_twin.any():
        return np.nan * point
    steps, offsets = images - point, finite_or(joint.to_points(centres), 0.0) - point
    is_beyond = offsets @ steps.T > 0.5 * (steps**2).sum(axis=1)
    expected = sigmoid(heights)
    is_missed = is_twin & (shares @ is_beyond.astype(shares.dtype) < 0.2 * expected - 0.002)
    return xp.where(is_missed.any(), images[argmax(is_missed)], np.nan)


def moment_errors(values: Array, weights: Array, proposed: Array) -> tuple[Array, Array]:
    """The worst errors that weighting may add to a mean, in sds, and to an sd.

    `weights[anchor, draw]` belong to `values[anchor, draw, :]`, and `proposed` are the weights
    that an exact proposal would give. The draws of one anchor are not independent.
    """
    xp, gaps = namespace(values), (weights - proposed)[:, None]
    offsets = values - (weights[:, None] @ values).sum(axis=0)
    squares = finite_or(offsets**2, 0.0)
    variances = (weights[:, None] @ squares).sum(axis=(0, 1))
    of_means = ((gaps @ offsets) ** 2).sum(axis=(0, 1)) / variances
    of_sds = ((gaps @ (squares - variances)) ** 2).sum(axis=(0, 1)) / (2 * variances) ** 2
    worst = xp.where(variances > 0, xp.stack([of_means, of_sds]), 0).max(axis=1)
    return ERROR_MARGIN * xp.sqrt(worst[0]), ERROR_MARGIN * xp.sqrt(worst[1])


def field_errors(found: Weighed, shares: Array) -> tuple[Array, Array]:
    """The worst errors of a large field's draws, whose means are corrected but not their sds."""
    assert found.misfit is not None
    xp, misfit = namespace(shares), found.misfit
    variances = xp.maximum(shares @ misfit.variance, shares @ finite_or(found.widths, 0.0) ** 2)

    def mean_and_error(values: Array) -> tuple[Array, Array]:
        mean = shares @ values
        return mean, xp.sqrt(shares**2 @ (values - mean) ** 2)

    offset, offset_error = mean_and_error(misfit.offset)
    excess, excess_error = mean_and_error(misfit.excess)
    # Among thousands of estimates the worst is mostly noise, which is taken off.
    beyond_noise = xp.maximum(abs(excess - offset**2) - 3 * excess_error, 0)
    return ERROR_MARGIN * (offset_error / xp.sqrt(variances)).max(), (
        0.5 * beyond_noise / variances
    ).max()

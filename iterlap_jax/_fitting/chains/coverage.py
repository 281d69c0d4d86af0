"""Whether the draws reach every mode that is known, and every image of their own region."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.chains.folding import VALLEY
from iterlap_jax._fitting.modes.waves import SAFE_OFFSET
from iterlap_jax._model.space import Space
from iterlap_jax._model.symmetries import images_of
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import Gaussians, log_normalise, log_sum
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad

_MAX_IMAGES, _MAX_IMAGE_ENTRIES = 64, 2**19
_MAX_SORTED_DRAWS = 1024


class Rival(NamedTuple):
    """A draw and the highest of its images that the chains never reach."""

    points: Array  # [2, d]
    heights: Array  # Their log densities; -inf for the second if there is none.
    num_evaluations: int

    @property
    def mass(self) -> Array:
        """Roughly the share that is missed."""
        return namespace(self.heights).exp(log_normalise(self.heights))[1]


def _nearest_modes(modes: Gaussians, points: Array) -> Array:
    """For each of `points[..., d]`, the mode whose Gaussian is highest there."""
    distances = modes.squared_distances(points.reshape(-1, points.shape[-1]))
    heights = finite_or((modes.log_weight - modes.log_volume)[:, None] - 0.5 * distances, -np.inf)
    return argmax(heights.T).reshape(points.shape[:-1])


def offsets_from_modes(modes: Gaussians | None, points: Array) -> Array:
    """Each of `points[..., d]` less its own mode, if there are any."""
    return points if modes is None else points - modes.mean[_nearest_modes(modes, points)]


def _is_reached(draws: Array, points: Array) -> Array:
    low, high = draws.min(axis=0), draws.max(axis=0)
    return (abs(points - 0.5 * (low + high)) < 0.75 * (high - low)).all(axis=1)


def mass_of_missed_modes(modes: Gaussians, draws: Array, log_evidence: Array) -> Array:
    """The share in `modes` that lie beyond `draws[n, d]`, or that far too few of them are near."""
    xp, some = namespace(draws), draws[:: max(1, len(draws) // _MAX_SORTED_DRAWS)]
    owners = _nearest_modes(modes, some)
    shares = (owners == xp.arange(len(modes.mean), dtype=np.int32)[:, None]).mean(
        axis=1, dtype=draws.dtype
    )
    expected = xp.exp(xp.minimum(modes.log_weight - log_evidence, log_normalise(modes.log_weight)))
    is_missed = ~_is_reached(draws, modes.mean) | (shares < 0.2 * expected - 0.002)
    log_missed = log_sum(xp.where(is_missed, modes.log_weight, -np.inf))
    return 1 / (1 + xp.exp(log_evidence - log_missed))


def find_rival(evaluate: ValueAndGrad, space: Space, draws: Array, may_stall: bool) -> Rival:
    """Among the images of the last draw that lie across a valley."""
    xp, point = namespace(draws), draws[-1]
    images = images_of(space, point, max(4, min(_MAX_IMAGES, _MAX_IMAGE_ENTRIES // point.size)))
    is_tried = xp.isfinite(images).all(axis=1)
    if may_stall:
        is_tried = is_tried & (abs(images - point) < SAFE_OFFSET).all(axis=1)
    images = xp.where(is_tried[:, None], images, point)
    values = evaluate(xp.concatenate([point[None], images, 0.5 * (images + point)]))[0]
    heights, halfway = values[1:].reshape(2, -1)
    is_apart = ~(halfway > xp.minimum(heights, values[0]) - VALLEY)
    # An image is reached if some draw has gone most of the way to it, in units of the sds.
    steps = (images - point) / draws.var(axis=0)
    progress = ((draws @ steps.T).max(axis=0) - steps @ point) / (steps * (images - point)).sum(
        axis=1
    )
    heights = xp.where(is_apart & (progress < 0.6), finite_or(heights, -np.inf), -np.inf)
    best = argmax(heights)
    return Rival(xp.stack([point, images[best]]), xp.stack([values[0], heights[best]]), len(values))

"""Whether the draws reach every mode that is known, and every image of their own region."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._fitting.chains.folding import VALLEY
from iterlap_jax._fitting.modes.records import log_heights
from iterlap_jax._fitting.modes.waves import SAFE_OFFSET
from iterlap_jax._model.space import Space
from iterlap_jax._model.symmetries import images_of
from iterlap_jax._numerics.arrays import argmax, finite_or, namespace
from iterlap_jax._numerics.components import Gaussians, log_normalise, log_sum
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad

_MAX_IMAGES, _MAX_IMAGE_ENTRIES = 64, 2**19
# Draws are thinned until a temporary array holds about so many numbers.
_MAX_ENTRIES = 2**23
_FEW_DRAWS = 32
_DIP = 1.0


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


class Coverage(NamedTuple):
    """What the known modes say of the draws."""

    missed_mass: Array
    sd_error: Array  # The worst relative standard error that light far modes give an sd.
    num_evaluations: int


def check_coverage(
    evaluate: ValueAndGrad,
    modes: Gaussians,
    draws: Array,
    values: Array,
    log_evidence: Array,
    ess: Array,
) -> Coverage:
    """A mode is apart from draws if the density dips on the way to it from the nearest of them.

    Its Laplace mass alone would not do, since at a kink or an edge that can be anything.
    """
    xp, dim, heights = namespace(draws), draws.shape[1], log_heights(modes)
    stride = max(1, draws.size * len(heights) // _MAX_ENTRIES)
    distances = finite_or(modes.squared_distances(draws[::stride]), np.inf)
    sparser = max(1, distances.shape[1] // _FEW_DRAWS)
    nearest = stride * xp.stack([argmax(-distances), sparser * argmax(-distances[:, ::sparser])])
    is_used = (modes.log_weight > -np.inf)[:, None]
    middles = xp.where(is_used, 0.5 * (draws[nearest] + modes.mean), draws[0]).reshape(-1, dim)
    halfway = evaluate(middles)[0].reshape(2, -1)
    # A narrow spike can stand amid the draws, with no dip around it.
    towers = heights > values[nearest] + 0.5 * dim + 3 * dim**0.5 + 3
    is_missed, is_remote = ~(halfway > xp.minimum(heights, values[nearest]) - _DIP) | towers

    log_missed = log_sum(xp.where(is_missed, modes.log_weight, -np.inf))
    log_shares = xp.minimum(modes.log_weight - log_evidence, log_normalise(modes.log_weight))
    shares = xp.where(is_remote, xp.exp(log_shares), 0)[:, None]
    parts = finite_or(shares * (modes.mean - draws.mean(axis=0)) ** 2 / draws.var(axis=0), 0.0)
    variances = (parts**2 / xp.maximum(shares * ess, 1)).sum(axis=0)
    missed = 1 / (1 + xp.exp(log_evidence - log_missed))
    return Coverage(missed, 0.5 * xp.sqrt(variances.max()), len(middles))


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
    steps = (images - point) / draws[:: max(1, draws.size // _MAX_ENTRIES)].var(axis=0)
    progress = ((draws @ steps.T).max(axis=0) - steps @ point) / (steps * (images - point)).sum(
        axis=1
    )
    heights = xp.where(is_apart & (progress < 0.6), finite_or(heights, -np.inf), -np.inf)
    best = argmax(heights)
    return Rival(xp.stack([point, images[best]]), xp.stack([values[0], heights[best]]), len(values))

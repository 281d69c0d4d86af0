"""What a nested fit keeps, and draws from it. It holds only numbers, so it needs no model.

A draw is one of the weighted draws that the verdict has judged. Only where a large field is exactly
Gaussian is it a new one, from an anchor's conditional. A small step that leaves the outer mixture
unchanged, and takes the latent parameters along, makes all draws distinct.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.weighing import Weighed
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.components import place
from iterlap_jax._numerics.linalg import inverse_cholesky
from iterlap_jax._numerics.loops import in_chunks
from iterlap_jax._numerics.structured import Factor, apply_blocks

# The step, in sds of a component, is at most this, and misplaces no conditional by more sds.
_MAX_STEP, _MAX_MISPLACEMENT = 0.3, 0.15
# The share of a block's sd that is Gaussian noise, which smooths its table of draws.
_SMOOTHING = 0.25
_BLIND_STEP = 0.05  # Where the conditionals are not known.
_ENTRIES_AT_ONCE = 2**19


class Anchors(NamedTuple):
    """Weighted draws of the outer parameters, with their latent parameters in working order."""

    weights: Array  # [anchor, draw]
    outer: Array
    parents: Array  # The component that each anchor came from.
    latent: Array  # [anchor, draw, size]; in a large fit, each anchor's one centre.
    slopes: Array  # [d, size], of the latent means.
    step: Array
    places: Array  # Of the model's entries in the working vector.
    offsets: Array | None = None  # [anchor, draw, size], from the centres.
    factor: Factor | None = None
    # Only files of format 2 have these: a table `[any, block, k]` of each block's noise, and the
    # root of its covariance.
    shapes: Array | None = None
    spread: Array | None = None


def gather(found: Weighed, outer: Array, parents: Array, weights: Array, places: Array) -> Anchors:
    """The anchors of weighed draws, whose normalised `weights` are `[anchor, draw]`."""
    shares = weights.sum(axis=1)
    slopes, step = _follow(outer, found.centre, found.widths, shares)
    latent = found.centre[:, None] if found.latent is None else found.latent
    weights = weights if found.factor is None else shares[:, None]
    if found.offsets is not None:
        moves = found.offsets.shape[1] // weights.shape[1]
        weights = namespace(weights).repeat(weights / moves, moves, axis=1)
    return Anchors(
        weights, outer, parents, latent, slopes, step, places, found.offsets, found.factor
    )


def of_draws(points: Array, weights: Array, parents: Array, is_latent: np.ndarray) -> Anchors:
    """Anchors that each hold one weighted draw of all parameters, in NumPy arrays."""
    outer, latent = points[:, ~is_latent], points[:, is_latent]
    slopes = _follow(outer, latent, 1 + 0 * latent, weights)[0]
    places: Any = np.argsort(np.argsort(is_latent, stable=True)).astype(np.int32)
    step: Any = np.asarray(_BLIND_STEP, points.dtype)
    return Anchors(weights[:, None], outer, parents, latent[:, None], slopes, step, places)


def _follow(outer: Array, centre: Array, widths: Array, shares: Array) -> tuple[Array, Array]:
    """The regression of the centres on the anchors, and the step that it can be trusted for."""
    xp = namespace(outer)
    offsets = outer - shares @ outer
    whitener = inverse_cholesky((shares * offsets.T) @ offsets)

    def regress(centre: Array, widths: Array) -> tuple[Array, Array]:
        """Give the slopes and squared errors of some entries, which are the leading axis."""
        centre, widths = centre.T, finite_or(widths.T, 1.0)
        residuals = centre - shares @ centre
        slopes = finite_or(whitener.T @ whitener @ ((shares * offsets.T) @ residuals), 0.0)
        misplaced = finite_or(((residuals - offsets @ slopes) / widths) ** 2, 0.0)
        log_widths = finite_or(xp.log(widths), 0.0)
        return slopes.T, shares @ (misplaced + (log_widths - shares @ log_widths) ** 2)

    # All entries at once would hold several copies of a large fit.
    width = _ENTRIES_AT_ONCE // len(outer) if xp is np else centre.shape[1]
    slopes, squares = in_chunks(regress, width, centre.T, widths.T)
    error = xp.sqrt(squares.max())
    return slopes.T, finite_or(xp.minimum(_MAX_STEP, _MAX_MISPLACEMENT / error), 0.0)


def held_points(anchors: Anchors) -> Array:
    """The model's vectors `[anchor, draw, :]` of the draws or centres that are held."""
    xp, latent = namespace(anchors.outer), anchors.latent
    latent = latent if anchors.offsets is None else latent + anchors.offsets
    repeated = xp.broadcast_to(anchors.outer[:, None], (*latent.shape[:2], anchors.outer.shape[1]))
    return xp.take(xp.concatenate([repeated, latent], axis=2), anchors.places, axis=2)


def effective_size(anchors: Anchors) -> Array:
    """Give the ESS of the outer parameters, which all draws of one anchor share."""
    return 1 / (anchors.weights.sum(axis=1) ** 2).sum()


def choose(anchors: Anchors, seed: Array, size: int) -> tuple[Array, Array]:
    """Indices into the flat weights, and a seed for each draw."""
    return noise.resample(anchors.weights.ravel(), seed, size), noise.spawn(seed, size)


def points_at(anchors: Anchors, means: Array, scales: Array, chosen: Array, seeds: Array) -> Array:
    """The model's vectors for some results of `choose`, given the outer mixture's components."""
    xp, dtype, size = namespace(seeds), anchors.outer.dtype, anchors.latent.shape[2]
    index = chosen // anchors.weights.shape[1]
    outer, parents = anchors.outer[index], anchors.parents[index]
    kicks = anchors.step * noise.normals(sobol.derive(seeds, 0), outer.shape[1], dtype)
    towards_mean = (1 - xp.sqrt(1 - anchors.step**2)) * (means[parents] - outer)
    move = towards_mean + place(0 * means, scales, parents, kicks)
    latent = anchors.latent.reshape(-1, size)[chosen if anchors.offsets is None else index]
    latent = latent + move @ anchors.slopes
    if anchors.offsets is not None:
        latent = latent + anchors.offsets.reshape(-1, size)[chosen]
    if anchors.factor is not None:
        factor = jax.tree.map(lambda leaf: leaf[index], anchors.factor)
        latent = latent + factor.colour(_field_noise(anchors, seeds)[:, None])[:, 0]
    return xp.take(xp.concatenate([outer + move, latent], axis=1), anchors.places, axis=1)


def _field_noise(anchors: Anchors, seeds: Array) -> Array:
    xp = namespace(seeds)
    normals = noise.normals(sobol.derive(seeds, 1), anchors.latent.shape[2], np.float32)
    if anchors.shapes is None or anchors.spread is None:
        return normals
    length, count, width = anchors.shapes.shape
    entries = (noise.words(sobol.derive(seeds, 2), count) % np.uint32(length)).astype(np.int32)
    entries = entries * count + xp.arange(count, dtype=np.int32)
    tabled = xp.take(anchors.shapes.reshape(-1, width), entries, axis=0)
    blocks = normals[None, :, : count * width].reshape(1, len(seeds), count, width)
    blocks = _SMOOTHING * apply_blocks(anchors.spread[None], blocks)[0]
    blocks = blocks + (1 - _SMOOTHING**2) ** 0.5 * tabled
    parts = blocks.reshape(len(seeds), count * width), normals[:, count * width :]
    return xp.concatenate(parts, axis=1)

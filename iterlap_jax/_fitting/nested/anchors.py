"""What a nested fit keeps, and draws from it. It holds only numbers, so it needs no model.

A draw picks an anchor by its weight, then one of that anchor's latent draws or, for a large field,
a new one from its conditional. A small step that leaves the outer mixture unchanged, and takes the
latent parameters along, makes all draws distinct.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.weighing import Shape, Weighed
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.components import pick, place
from iterlap_jax._numerics.linalg import inverse_cholesky
from iterlap_jax._numerics.structured import Factor, apply_blocks

# The step, in sds of a component, is at most this, and misplaces no conditional by more sds.
_MAX_STEP, _MAX_MISPLACEMENT = 0.3, 0.15
# The share of a block's sd that is Gaussian noise, which smooths its table of draws.
_SMOOTHING = 0.25


class Anchors(NamedTuple):
    """Weighted draws of the outer parameters, with their latent parameters in working order."""

    weights: Array  # [anchor, draw]
    outer: Array
    parents: Array  # The component that each anchor came from.
    latent: Array  # [anchor, draw, size]; with a `factor`, each anchor's one centre.
    slopes: Array  # [d, size], of the latent means.
    step: Array
    places: Array  # Of the model's entries in the working vector.
    factor: Factor | None
    shapes: Array | None  # [any, block, k]: a table of each block's noise, where not Gaussian.
    spread: Array | None  # [block, k, k]: the root of that noise's covariance.


def gather(found: Weighed, outer: Array, parents: Array, weights: Array, places: Array) -> Anchors:
    """The anchors of weighed draws, whose normalised `weights` are `[anchor, draw]`."""
    shares, centre = weights.sum(axis=1), finite_or(found.centre, 0.0)
    slopes, step = _follow(outer, centre, finite_or(found.widths, 1.0), shares)
    if found.latent is not None:
        latent = finite_or(found.latent, 0.0)
        return Anchors(weights, outer, parents, latent, slopes, step, places, None, None, None)
    factor = jax.tree.map(lambda leaf: finite_or(leaf, 0.0), found.factor)
    if found.misfit is not None:
        shift = namespace(outer).broadcast_to(shares @ found.misfit.shift, centre.shape)
        centre = centre + factor.colour(shift[:, None])[:, 0]
    tables = (None, None) if found.shape is None else _standardise(found.shape, shares)
    return Anchors(
        shares[:, None], outer, parents, centre[:, None], slopes, step, places, factor, *tables
    )


def _follow(outer: Array, centre: Array, widths: Array, shares: Array) -> tuple[Array, Array]:
    """The regression of the centres on the anchors, and the step that it can be trusted for."""
    xp = namespace(outer)
    offsets = outer - shares @ outer
    whitener = inverse_cholesky((shares * offsets.T) @ offsets)
    residuals = centre - shares @ centre
    slopes = finite_or(whitener.T @ whitener @ ((shares * offsets.T) @ residuals), 0.0)
    misplaced = finite_or(((residuals - offsets @ slopes) / widths) ** 2, 0.0)
    log_widths = finite_or(xp.log(widths), 0.0)
    error = xp.sqrt((shares @ (misplaced + (log_widths - shares @ log_widths) ** 2)).max())
    return slopes, finite_or(xp.minimum(_MAX_STEP, _MAX_MISPLACEMENT / error), 0.0)


def _standardise(shape: Shape, shares: Array) -> tuple[Array, Array]:
    """One draw of each block from each anchor, given the exact mean and covariance."""
    xp, (count, *_) = namespace(shares), shape.draw.shape
    draws, covariances = (finite_or(part, 0.0) for part in shape)
    draws = draws - draws.mean(axis=0)
    covariance = xp.tensordot(shares.astype(draws.dtype), covariances, 1)
    spread = _root(covariance)
    whitener = inverse_cholesky(xp.einsum("abi,abj->bij", draws, draws) / count)
    return apply_blocks((spread @ whitener)[None], draws[None])[0], spread


def _root(covariances: Array) -> Array:
    # The inverse factor times the matrix is the factor, transposed.
    return (inverse_cholesky(covariances) @ covariances).mT


def held_points(anchors: Anchors) -> Array:
    """The model's vectors `[anchor, draw, :]` of the draws or centres that are held."""
    xp, (count, per_anchor, _) = namespace(anchors.outer), anchors.latent.shape
    repeated = xp.broadcast_to(anchors.outer[:, None], (count, per_anchor, anchors.outer.shape[1]))
    return xp.take(xp.concatenate([repeated, anchors.latent], axis=2), anchors.places, axis=2)


def choose(anchors: Anchors, seed: Array, size: int) -> tuple[Array, Array]:
    """Indices into the flat weights, and a seed for each draw.

    They are spread evenly over the weights, in random order, so as few repeat as can.
    """
    xp, dtype = namespace(seed), anchors.weights.dtype
    ranks = xp.argsort(noise.words(sobol.derive(seed, 0), size), stable=True).astype(dtype)
    quantiles = (ranks + noise.uniforms(sobol.derive(seed, 1), size).astype(dtype)) / size
    return pick(anchors.weights.ravel(), quantiles), noise.spawn(seed, size)


def points_at(anchors: Anchors, means: Array, scales: Array, chosen: Array, seeds: Array) -> Array:
    """The model's vectors for some results of `choose`, given the outer mixture's components."""
    xp, dtype, size = namespace(seeds), anchors.outer.dtype, anchors.latent.shape[2]
    index = chosen // anchors.weights.shape[1]
    outer, parents = anchors.outer[index], anchors.parents[index]
    kicks = anchors.step * noise.normals(sobol.derive(seeds, 0), outer.shape[1], dtype)
    towards_mean = (1 - xp.sqrt(1 - anchors.step**2)) * (means[parents] - outer)
    move = towards_mean + place(0 * means, scales, parents, kicks)
    latent = anchors.latent.reshape(-1, size)[chosen] + move @ anchors.slopes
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

"""A mixture over all parameters that summarises a nested fit's weighted draws."""

import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.anchors import Anchors, held_points
from iterlap_jax._numerics.arrays import finite_or, namespace, rsqrt
from iterlap_jax._numerics.components import Gaussians, log_normalise
from iterlap_jax._numerics.linalg import diagonal, inverse_cholesky, invert_lower
from iterlap_jax._numerics.loops import map_in_chunks

# In more dimensions the draws are too few for more than one covariance.
_MAX_DIM_OF_MIXTURE = 64
# Each component also gets this many anchors' worth of the whole posterior, so that none collapses.
_PRIOR_ANCHORS = 2


def summarise(anchors: Anchors, outer: Gaussians) -> Gaussians:
    """One Gaussian for each outer component, with the moments of the draws that it explains."""
    xp, count, points = namespace(anchors.outer), len(anchors.outer), held_points(anchors)
    shares, dim = anchors.weights.sum(axis=1), len(anchors.places)
    within = finite_or(anchors.weights / shares[:, None], 0.0)
    centres = (within[:, None] @ points)[:, 0]
    deviations = (points - centres[:, None]).reshape(-1, dim)

    log_terms = (outer.log_weight - outer.log_volume)[:, None]
    log_terms = log_terms - 0.5 * outer.squared_distances(anchors.outer)
    claims = finite_or(xp.exp(log_normalise(log_terms.T)).T, 0.0) * shares
    claims = claims if dim <= _MAX_DIM_OF_MIXTURE else shares[None]

    def moments(claim: Array) -> tuple[Array, Array]:
        claim = claim + _PRIOR_ANCHORS / count * shares
        claim = claim / claim.sum()
        mean = claim @ centres
        between = _covariance(centres - mean, claim)
        weights = (claim[:, None] * within).ravel()
        return mean, between + covariance_of(deviations, weights)

    means, covariances = map_in_chunks(moments, len(claims), claims)
    whiteners = inverse_cholesky(covariances)
    return Gaussians(
        log_normalise(xp.log(claims.sum(1))), means, invert_lower(whiteners), whiteners
    )


def covariance_of(offsets: Array, weights: Array) -> Array:
    """That of centred draws, which may be too few to show every correlation."""
    return _shrunk(_covariance(offsets, weights), weights)


def _covariance(offsets: Array, weights: Array) -> Array:
    xp, covariance = namespace(offsets), (weights * offsets.T) @ offsets
    # Rounding must not leave it singular.
    ridge = 100 * np.finfo(offsets.dtype).eps * diagonal(covariance)
    return covariance + ridge * xp.eye(len(covariance), dtype=offsets.dtype)


def _shrunk(covariance: Array, weights: Array) -> Array:
    """With its correlations shrunk by the share of their size that is noise."""
    xp, variances = namespace(covariance), diagonal(covariance)
    units, size = finite_or(rsqrt(variances), 0.0), (variances > 0).sum().astype(weights.dtype)
    observed = ((covariance * units * units[:, None]) ** 2).sum() - size
    # Mirrored draws count as one.
    noise = 2 * size * (size - 1) * (weights @ weights)
    kept = finite_or(xp.clip(1 - noise / observed, 0, 1), 0.0)
    return kept * covariance + (1 - kept) * variances * xp.eye(len(units), dtype=weights.dtype)

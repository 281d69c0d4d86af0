"""Widely dispersed starts around one mode, from which to look for others.

Scouts come in mirrored pairs, on spheres of falling radius. In many dimensions few directions lead
to another mode, so each pair takes the highest of many candidates on its sphere.
"""

import numpy as np
from jax import Array

from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import argmax, namespace, rsqrt
from iterlap_jax._numerics.components import Gaussians

# Scouts start this many sds from the mode, in each coordinate.
_NEAREST, FARTHEST = 3.0, 60.0


def scout_candidates(
    mode: Gaussians, num_scouts: int, num_candidates: int, seed: Array
) -> tuple[Array, Array]:
    """The points of all spheres in turn, and each sphere's radius in sds."""
    xp = namespace(seed)
    dim, dtype, num_pairs = mode.mean.shape[-1], mode.mean.dtype, -(-num_scouts // 2)
    directions = sobol.antithetic_normals(seed, num_pairs * num_candidates, dim, dtype)
    directions = directions * rsqrt(xp.sum(directions**2, axis=1, keepdims=True))
    radii = xp.asarray(dim**0.5 * np.geomspace(FARTHEST, _NEAREST, num_pairs), dtype)
    offsets = (radii[:, None, None] * directions.reshape(num_pairs, -1, dim)).reshape(-1, dim)
    return (mode.mean[..., None] + mode.scale @ offsets.T).mT, radii


def scouts_among(
    mode: Gaussians, candidates: Array, values: Array, radii: Array
) -> tuple[Array, Array]:
    """The starts of whole pairs, and their distances from the mode in its sds."""
    xp, dim, num_pairs = namespace(values), mode.mean.size, len(radii)
    highest = argmax(values.reshape(num_pairs, -1))
    best = candidates.reshape(num_pairs, -1, dim)[xp.arange(num_pairs), highest]
    pairs = xp.stack([best, 2 * mode.mean[None] - best], axis=1)
    return pairs.reshape(-1, dim), xp.repeat(radii, 2)

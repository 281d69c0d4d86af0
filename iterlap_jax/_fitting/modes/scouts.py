"""Widely dispersed starts around one mode, from which to look for others."""

import numpy as np
from jax import Array

from iterlap_jax._model.target import Target
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import (
    argmax,
    namespace,
    rsqrt,
)
from iterlap_jax._numerics.components import Gaussians

# Scouts start this many sds from the mode, in each coordinate.
_NEAREST, _FARTHEST = 3.0, 60.0


def place_scouts(
    target: Target, mode: Gaussians, num_scouts: int, num_candidates: int, seed: Array
) -> tuple[Array, Array, int]:
    """Starts, their distances from the mode in its sds, and the evaluations spent.

    Scouts come in mirrored pairs, on spheres of falling radius. In many dimensions few
    directions lead to another mode, so each pair takes the highest of `num_candidates` points
    on its sphere.
    """
    xp = namespace(seed)
    dim, dtype, num_pairs = mode.mean.size, mode.mean.dtype, -(-num_scouts // 2)
    size = num_pairs * num_candidates
    directions = sobol.antithetic_normals(seed, size, dim, dtype)
    directions = directions * rsqrt(xp.sum(directions**2, axis=1, keepdims=True))
    radii = xp.asarray(dim**0.5 * np.geomspace(_FARTHEST, _NEAREST, num_pairs), dtype)
    offsets = radii[:, None, None] * (directions @ mode.scale.T).reshape(num_pairs, -1, dim)
    values = target.values(mode.mean[None] + offsets.reshape(size, dim))
    best = offsets[xp.arange(num_pairs), argmax(values.reshape(num_pairs, -1))]
    starts = mode.mean[None] + xp.stack([best, -best], axis=1).reshape(-1, dim)
    return starts[:num_scouts], xp.repeat(radii, 2)[:num_scouts], size

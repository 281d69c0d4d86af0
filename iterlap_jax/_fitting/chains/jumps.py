"""Jumps proposed by the mixture, whatever the chain's place: they cross between its modes.

Half of them come from t versions of the components, which reach into heavy tails.
"""

import math

import jax.numpy as jnp
from jax import Array

from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.components import Gaussians, log_sum, student_log_kernel

_DF = 4.0


def propose_jump(guide: Gaussians, seed: Array) -> Array:
    """One point."""
    dim, dtype = guide.mean.shape[1], guide.mean.dtype
    uniforms = noise.uniforms(sobol.derive(seed, 0), 4).astype(dtype)
    cumulative = jnp.tri(len(guide.mean), dtype=dtype) @ jnp.exp(guide.log_weight)
    index = (cumulative < uniforms[0] * cumulative[-1]).sum()
    chi_square = -2 * jnp.log(uniforms[1] * uniforms[2])  # Of 4 degrees.
    length = jnp.where(uniforms[3] < 0.5, jnp.sqrt(_DF / chi_square), 1)
    return guide.mean[index] + length * guide.scale[index] @ noise.normals(seed, dim, dtype)


def jump_log_density(guide: Gaussians, points: Array) -> Array:
    """That of `propose_jump`, at `points[n, d]`."""
    distances = guide.squared_distances(points).T
    kernels = jnp.logaddexp(-0.5 * distances, student_log_kernel(distances, points.shape[1], _DF))
    return log_sum(guide.log_weight - guide.log_volume + kernels) - math.log(2)

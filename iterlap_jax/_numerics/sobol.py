"""Randomised Sobol points, the only randomness inside a fit.

A constant table is XOR-shifted by words hashed from the seed, so each point is uniform and
averages stay unbiased. One `jax.random` call in a loop took 0.9 to 1.7 s to compile on CPU
(jax 0.10 and 0.12), and a fit would need several. Seeds may have leading axes, which the points
then have too.
"""

import functools
import math

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from scipy.stats import qmc

from iterlap_jax._numerics import threefry
from iterlap_jax._numerics.arrays import namespace, unfused

_MANTISSA_BITS = 23


def _scramble(word: Array) -> Array:
    # The avalanche step of MurmurHash3: a bijection of 32-bit words.
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def derive(seed: Array, label: ArrayLike) -> Array:
    """An unrelated seed for each integer `label`."""
    word = namespace(seed, label).asarray(label).astype(np.uint32)
    return _scramble(seed + (word + 1) * np.uint32(0x9E3779B9))


def seed_from(key_data: Array) -> Array:
    """One word that depends on every word of a JAX key."""
    return functools.reduce(derive, list(key_data), namespace(key_data).uint32(0))


@functools.lru_cache(maxsize=32)
def _table(num_points: int, dim: int) -> np.ndarray:
    sobol = qmc.Sobol(dim, scramble=True, bits=32, seed=0)
    points = sobol.random_base2(math.ceil(math.log2(num_points)))[:num_points]
    return (points * 2.0**32).astype(np.uint32)


def uniforms(seed: Array, num_points: int, dim: int) -> Array:
    """float32 points strictly inside the unit cube."""
    xp, leading = namespace(seed), (1,) * seed.ndim
    shifts = derive(seed[..., None, None], xp.arange(dim).reshape(*leading, 1, dim))
    words = shifts ^ _table(num_points, dim).reshape(*leading, num_points, dim)
    cells = (words >> (32 - _MANTISSA_BITS)).astype(np.float32)
    return (cells + 0.5) / 2**_MANTISSA_BITS


def to_normal(points: Array, dtype: DTypeLike) -> Array:
    """Standard normal quantiles of uniform points."""
    return unfused(threefry.to_normal(2 * points.ravel() - 1)).reshape(points.shape).astype(dtype)


def normals(seed: Array, num_points: int, dim: int, dtype: DTypeLike) -> Array:
    """Standard normal points."""
    return to_normal(uniforms(seed, num_points, dim), dtype)


def antithetic_normals(seed: Array, num_points: int, dim: int, dtype: DTypeLike) -> Array:
    """Standard normal points, each followed by its mirror image."""
    half = normals(seed, -(-num_points // 2), dim, dtype)
    pairs = namespace(seed).stack([half, -half], axis=-2)
    return pairs.reshape(*seed.shape, -1, dim)[..., :num_points, :]

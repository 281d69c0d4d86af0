"""Independent draws from a JAX key, on NumPy or JAX alike.

For a default key these are the numbers of `jax.random`, up to rounding. Calling it would cost
0.4 s of compiling for each new shape, a third of a first fit. The generator is Threefry-2x32 with
20 rounds (Salmon, Moraes, Dror and Shaw 2011), applied to each entry's index.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from iterlap_jax._numerics.arrays import erf_inv, namespace

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def _threefry(key_data: Array, high: Array, low: Array) -> tuple[Array, Array]:
    schedule = key_data[0], key_data[1], key_data[0] ^ key_data[1] ^ _PARITY
    high, low = high + schedule[0], low + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = ((low << bits) | (low >> (32 - bits))) ^ high
        high = high + schedule[group % 3]
        low = low + (schedule[(group + 1) % 3] + np.uint32(group))
    return high, low


def _words(key_data: Array, size: int) -> tuple[Array, Array]:
    xp = namespace(key_data)
    # Keys of other generators have more than two words, and all must count.
    for extra in key_data[2:]:
        key_data = xp.stack(_threefry(key_data, extra, extra))
    return _threefry(key_data, xp.zeros(size, np.uint32), xp.arange(size, dtype=np.uint32))


def split(key_data: Array, size: int) -> Array:
    """The words of `size` new keys."""
    return namespace(key_data).stack(_words(key_data, size), axis=1)


def symmetric_uniforms(key_data: Array, size: int, dtype: Any) -> Array:
    """Uniform numbers strictly between -1 and 1."""
    high, low = _words(key_data, size)
    if dtype == np.float32:
        unit = ((high ^ low) >> 9).astype(dtype) * 2.0**-23
    else:
        unit = high.astype(dtype) * 2.0**-32 + (low >> 12).astype(dtype) * 2.0**-52
    return 2 * unit - (1 - float(np.finfo(dtype).epsneg))


def to_normal(symmetric: Array) -> Array:
    """Standard normal numbers from `symmetric_uniforms`."""
    return math.sqrt(2) * erf_inv(symmetric)

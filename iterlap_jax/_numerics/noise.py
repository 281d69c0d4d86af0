"""Random numbers for fields of many thousands of entries, by hashing each entry's place.

On NumPy, Threefry with the inverse error function is several times slower, and would take most of
the time of a large field's draws. Each seed of `seeds[...]` gives its own `[..., size]` numbers.
"""

import itertools
import math

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.components import pick
from iterlap_jax._numerics.sobol import derive


def words(seeds: Array, size: int) -> Array:
    """32 random bits each."""
    xp, leading = namespace(seeds), (1,) * seeds.ndim
    # Hashing the places first keeps one seed's stream from being a shift of another's.
    places = derive(xp.zeros(size, np.uint32), xp.arange(size, dtype=np.uint32))
    return derive(seeds[..., None], places.reshape(*leading, size))


def uniforms(seeds: Array, size: int) -> Array:
    """float32 numbers strictly between 0 and 1."""
    return ((words(seeds, size) >> 9).astype(np.float32) + 0.5) * 2.0**-23


def normals(seeds: Array, size: int, dtype: DTypeLike) -> Array:
    """Standard normal numbers, by Box and Muller's method."""
    xp, half = namespace(seeds), -(-size // 2)
    unit = uniforms(seeds, 2 * half)
    radii, angles = xp.sqrt(-2 * xp.log(unit[..., :half])), 2 * math.pi * unit[..., half:]
    pairs = xp.concatenate([radii * xp.cos(angles), radii * xp.sin(angles)], axis=-1)
    return pairs[..., :size].astype(dtype)


def spawn(seeds: Array, count: int) -> Array:
    """`count` unrelated seeds for each."""
    return words(derive(seeds, -1), count)


def resample(weights: Array, seed: Array, size: int) -> Array:
    """Indices that are spread evenly over the weights, in random order, so as few repeat as can."""
    ranks = namespace(seed).argsort(words(derive(seed, 0), size), stable=True).astype(weights.dtype)
    return pick(weights, (ranks + uniforms(derive(seed, 1), size).astype(weights.dtype)) / size)


def mirrored_normals(seeds: Array, count: int, size: int, dtype: np.dtype) -> Array:
    """`[seed, count, size]`, where the second half of `count` is minus the first."""
    half = normals(spawn(seeds, count // 2), size, dtype)
    return namespace(half).concatenate([half, -half], axis=1)


def latin_hypercubes(seed: Array, numbers: Array, total: int, count: int, size: int) -> Array:
    """Quantiles `[number, count, size]`. Each vector is uniform, and each entry evenly spread.

    An entry falls once into each of `count` strata, in random order. Over `total` numbers, its
    places within them are a random permutation of finer strata.
    """
    xp, mask = namespace(seed), np.uint32((1 << count.bit_length()) - 1)
    keys = words(derive(seed, numbers), size * count).reshape(len(numbers), size, count)
    strata = xp.sort(keys & ~mask | xp.arange(count, dtype=np.uint32), axis=-1) & mask
    prime = next(
        n for n in itertools.count(total) if all(n % d for d in range(2, math.isqrt(n) + 1))
    )
    stride, first = words(seed, 2 * size).reshape(2, 1, size)
    places = (numbers[:, None] * (1 + stride % (prime - 1)) + first % prime) % prime
    within = (places.astype(np.float32) + uniforms(derive(seed, ~numbers), size)) / prime
    return (strata.astype(np.float32).mT + within[:, None]) / count


def rotations(seeds: Array, count: int, size: int, dtype: np.dtype) -> Array:
    """Uniform rotations `[seed, count, size, size]`, of the plane or of space.

    They are made from angles, since among millions of Gaussian matrices some are singular.
    """
    xp = namespace(seeds)
    unit = uniforms(seeds, count * (1 if size == 2 else 3)).astype(dtype)
    unit = unit.reshape(len(seeds), -1, count).swapaxes(0, 1)
    cosines, sines = xp.cos(2 * math.pi * unit[:2]), xp.sin(2 * math.pi * unit[:2])
    if size == 2:
        rows = [[cosines[0], -sines[0]], [sines[0], cosines[0]]]
    else:
        # A uniform quaternion of squared length 2.
        radii = xp.sqrt(2 * xp.stack([unit[2], 1 - unit[2]]))
        (w, x), (y, z) = radii * cosines, radii * sines
        rows = [
            [1 - y * y - z * z, x * y - w * z, x * z + w * y],
            [x * y + w * z, 1 - x * x - z * z, y * z - w * x],
            [x * z - w * y, y * z + w * x, 1 - x * x - y * y],
        ]
    return xp.stack([xp.stack(row, axis=-1) for row in rows], axis=-2)

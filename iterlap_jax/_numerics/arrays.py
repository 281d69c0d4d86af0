"""The array library that a function runs on, and the operations that NumPy and JAX spell apart.

Algorithms are written once, against `xp = namespace(their inputs)`. Given JAX arrays they trace;
given NumPy arrays they run at once. `jax.Array` in their annotations stands for either.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

Namespace = Any
P = ParamSpec("P")
T = TypeVar("T")
_ALIGNMENT = 64


def namespace(*trees: Any) -> Namespace:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    for tree in trees:
        if isinstance(tree, np.ndarray | np.generic):
            continue
        if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree)):
            return jnp
    return np


def broadcasting(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with NumPy's rules for broadcasting, even if the user has made JAX's stricter."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return wrapped


def argmax(values: Array) -> Array:
    """The index of the largest value along the last axis, as int32 whether or not x64 is on."""
    if namespace(values) is np:
        return values.argmax(axis=-1).astype(np.int32)
    return lax.argmax(values, values.ndim - 1, jnp.int32)


def largest(values: Array, size: int) -> Array:
    """Indices of the `size` largest values along the last axis, in falling order."""
    # Only float32 has a fast top-k on CPU.
    values = values.astype(np.float32)
    if namespace(values) is np:
        return (-values).argsort(stable=True)[..., :size]
    return lax.top_k(values, size)[1]


def count_true(flags: Array) -> Array:
    """The number of true flags along the last axis, as int32."""
    return flags.sum(axis=-1, dtype=np.int32)


def erf_inv(values: Array) -> Array:
    """The inverse of the error function."""
    return special.erfinv(values) if namespace(values) is np else lax.erf_inv(values)


def sigmoid(values: Array) -> Array:
    """The logistic function."""
    return special.expit(values) if namespace(values) is np else jax.nn.sigmoid(values)


def softplus(values: Array) -> Array:
    """log(1 + exp(values)), without overflow."""
    return namespace(values).logaddexp(values, 0)


def rsqrt(values: Array) -> Array:
    """One over the square root."""
    return 1 / namespace(values).sqrt(values) if namespace(values) is np else lax.rsqrt(values)


def finite_or(values: Array, fallback: Array | float) -> Array:
    """`values`, with NaN and infinite entries replaced."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, fallback)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A NumPy array that JAX on a CPU takes over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def unfused(values: Array) -> Array:
    """`values`, computed on their own.

    Fused into a consumer with a short last axis, a costly function is not vectorised on a CPU.
    """
    return values if namespace(values) is np else lax.optimization_barrier(values)

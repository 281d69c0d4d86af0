"""Linear algebra on small matrices that is safe under `vmap` and on accelerators."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

P = ParamSpec("P")
T = TypeVar("T")


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with full float32 products. By default a GPU rounds their inputs to 10 bits."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def _one_at_a_time_on_cpu(factorise: Callable[[Array], T]) -> Callable[[Array], T]:
    # On jaxlib 0.10, independent batched LAPACK calls can deadlock on the thread pool.
    # Unbatched calls run on the calling thread. Accelerators keep their batched kernels.
    looped = sequential_vmap(factorise)

    @functools.wraps(factorise)
    def dispatch(matrix: Array) -> T:
        return lax.platform_dependent(matrix, cpu=looped, default=factorise)

    return dispatch


@_one_at_a_time_on_cpu
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors (columns) of a symmetric matrix."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False, sort_eigenvalues=False)
    return values, vectors


@_one_at_a_time_on_cpu
def triangular_factors(root: Array) -> tuple[Array, Array]:
    """The Cholesky factor of `root @ root.T`, and its inverse.

    QR avoids forming the product, which would square the condition number.
    """
    upper = jnp.linalg.qr(root.T, mode="r")
    lower = upper.T * jnp.sign(diagonal(upper))[None]
    return lower, invert_lower(lower)


def invert_lower(lower: Array) -> Array:
    """The inverse of lower-triangular matrices."""
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def diagonal(matrices: Array) -> Array:
    """Diagonals of the last two axes, as a strided slice that fuses with its consumer."""
    dim = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], dim * dim)
    return lax.slice_in_dim(flat, 0, None, dim + 1, axis=-1)


def finite_or(values: Array, fallback: Array | float) -> Array:
    """`values`, with NaN and infinite entries replaced."""
    return jnp.where(jnp.isfinite(values), values, fallback)

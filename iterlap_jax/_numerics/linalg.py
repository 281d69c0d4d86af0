"""Linear algebra on stacks of small matrices, safe under `vmap` and on accelerators."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from scipy.linalg import get_lapack_funcs

from iterlap_jax._checks import is_staged
from iterlap_jax._numerics.arrays import namespace, rsqrt
from iterlap_jax._numerics.hardware import on_cpu
from iterlap_jax._numerics.loops import over_batch

P = ParamSpec("P")
T = TypeVar("T")
_MAX_UNROLLED_SIZE = 4


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with full float32 products. By default a GPU rounds their inputs to 10 bits.

    A CPU never does, and if asked not to, jax 0.12.2 multiplies a matrix and a vector up to 20
    times as slowly. But a caller's trace may be exported for a GPU, so there we ask all the same.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        is_settled = jax.config.jax_default_matmul_precision == "default"
        stays_on_cpu = on_cpu() and (is_settled or not is_staged())
        with jax.default_matmul_precision("default" if stays_on_cpu else "highest"):
            return function(*args, **kwargs)

    return wrapped


def _one_at_a_time_on_cpu(factorise: Callable[[Array], T], matrices: Array) -> T:
    # On jaxlib 0.10, independent batched LAPACK calls can deadlock on the thread pool.
    # Unbatched calls run on the calling thread. Accelerators keep their batched kernels.
    def dispatch(matrix: Array) -> T:
        return lax.platform_dependent(matrix, cpu=sequential_vmap(factorise), default=factorise)

    return over_batch(dispatch, matrices.ndim - 2)(matrices)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors (columns) of finite symmetric matrices."""
    if namespace(matrices) is np:
        return namespace(matrices).linalg.eigh(matrices)
    factorise = functools.partial(lax.linalg.eigh, symmetrize_input=False, sort_eigenvalues=False)
    vectors, values = _one_at_a_time_on_cpu(factorise, matrices)
    return values, vectors


def triangular_factors(roots: Array) -> tuple[Array, Array]:
    """The Cholesky factors of `roots @ roots.mT`, and their inverses.

    QR avoids forming the product, which would square the condition number.
    """
    xp = namespace(roots)

    def factorise(root: Array) -> tuple[Array, Array]:
        upper = xp.linalg.qr(root.mT, mode="r")
        lower = upper.mT * xp.sign(diagonal(upper))[..., None, :]
        return lower, invert_lower(lower)

    return factorise(roots) if xp is np else _one_at_a_time_on_cpu(factorise, roots)


def invert_lower(lower: Array) -> Array:
    """The inverses of lower-triangular matrices; not finite where one is singular."""
    if namespace(lower) is np:
        # Each call of LAPACK takes one matrix, which is slow for the many small ones of a batch.
        return (_invert_lower_by_rows if lower.ndim > 3 else _invert_lower_by_lapack)(lower)
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _invert_lower_by_rows(lower: Any) -> Any:
    inverses = np.zeros_like(lower)
    for row in range(lower.shape[-1]):
        inverses[..., row, :] = -(lower[..., row, None, :row] @ inverses[..., :row, :])[..., 0, :]
        inverses[..., row, row] = 1
        inverses[..., row, :] /= lower[..., row, row, None]
    return inverses


def _invert_lower_by_lapack(lower: Any) -> Any:
    # NumPy's general inverse pivots, which loses the zeros when rows differ much in scale.
    invert, inverses = get_lapack_funcs("trtri", dtype=lower.dtype), np.empty_like(lower)
    for index in np.ndindex(lower.shape[:-2]):
        inverse, is_singular = invert(lower[index], lower=True)
        inverses[index] = np.nan if is_singular else inverse
    return inverses


def inverse_cholesky(matrices: Array) -> Array:
    """The inverses of Cholesky factors; NaN where a matrix is not positive definite."""
    xp, size = namespace(matrices), matrices.shape[-1]
    if size == 1:
        return rsqrt(xp.where(matrices > 0, matrices, np.nan))
    if size > _MAX_UNROLLED_SIZE:
        if xp is np:
            return _inverse_cholesky_by_lapack(matrices)
        return _one_at_a_time_on_cpu(lambda one: invert_lower(jnp.linalg.cholesky(one)), matrices)
    # Tiny matrices come by the thousand, so all take each step of the elimination together.
    first = inverse_cholesky(matrices[..., :1, :1])
    column = matrices[..., 1:, :1] * first
    rest = inverse_cholesky(matrices[..., 1:, 1:] - column * column.mT)
    below = -(rest * column.mT).sum(axis=-1, keepdims=True) * first
    top = xp.concatenate([first, xp.zeros_like(column.mT)], axis=-1)
    return xp.concatenate([top, xp.concatenate([below, rest], axis=-1)], axis=-2)


def _inverse_cholesky_by_lapack(matrices: Any) -> Any:
    # NumPy's own raises if any one matrix fails.
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), dtype=matrices.dtype)
    inverses = np.empty(matrices.shape, matrices.dtype)
    for index in np.ndindex(matrices.shape[:-2]):
        lower, has_failed = factorise(matrices[index], lower=True)
        inverses[index] = np.nan if has_failed else invert(lower, lower=True)[0]
    return inverses


def diagonal(matrices: Array) -> Array:
    """Diagonals of the last two axes, as a strided slice that fuses with its consumer."""
    if namespace(matrices) is np:
        return matrices.diagonal(axis1=-2, axis2=-1)
    dim = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], dim * dim)
    return lax.slice_in_dim(flat, 0, None, dim + 1, axis=-1)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def weighted_sum(weights: Array, rows: Array) -> Array:
    """Of `rows[..., n, d]`, by `weights[..., n]`."""
    return weights @ rows if rows.ndim == 2 else (weights[..., None, :] @ rows)[..., 0, :]

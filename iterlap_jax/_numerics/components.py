"""The mixture while it is being fitted: a fixed-capacity buffer of Gaussians."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from iterlap_jax._numerics.linalg import diagonal, triangular_factors
from iterlap_jax._numerics.loops import (
    count_true,
    fold_blocks,
    map_in_chunks,
    on_cpu,
    round_up,
    take_block,
)

# Stands in for log 0 wherever -inf would give NaN in a difference.
LOG_ZERO = -1e30


class Gaussians(NamedTuple):
    """One weighted Gaussian, or many along a leading axis. Spare rows have weight zero."""

    log_weight: Array
    mean: Array
    scale: Array  # Lower Cholesky factor of the covariance.
    whitener: Array  # Inverse of `scale`.

    @property
    def log_volume(self) -> Array:
        """Log of mass over height."""
        dim = self.mean.shape[-1]
        return jnp.log(diagonal(self.scale)).sum(-1) + 0.5 * dim * math.log(2 * math.pi)

    def whiten(self, points: Array) -> Array:
        """Standardised offsets of `points[n, d]`, shaped `[..., d, n]`.

        Subtracting first avoids cancellation in float32. A product of quadratic features was
        no faster at d = 9 and 2 to 6 times slower at d = 50.
        """
        offsets = jnp.expand_dims(points.T, range(self.mean.ndim - 1)) - self.mean[..., None]
        return self.whitener @ offsets

    def squared_distances(self, points: Array) -> Array:
        """Squared Mahalanobis distances, shaped `[..., n]`."""
        return jnp.sum(self.whiten(points) ** 2, axis=-2)


class Components(NamedTuple):
    """A buffer of Gaussians whose first `count` rows are in use."""

    rows: Gaussians
    count: Array  # type: ignore[assignment]

    @property
    def capacity(self) -> int:
        """The number of rows."""
        return len(self.rows.log_weight)


def block_size() -> int:
    """How many components are evaluated together."""
    return 8 if on_cpu() else 32


def gaussian_from_root(log_weight: Array, mean: Array, root: Array) -> Gaussians:
    """The Gaussian with covariance `root @ root.T`."""
    return Gaussians(log_weight, mean, *triangular_factors(root))


def is_proper(gaussian: Gaussians) -> Array:
    """Whether one Gaussian's mean and both factors are finite."""
    return jnp.isfinite(gaussian.scale + gaussian.whitener + gaussian.mean[None]).all()


def spare_rows(size: int, dim: int, dtype: DTypeLike) -> Gaussians:
    """Standard normals of weight zero."""
    identities = jnp.broadcast_to(jnp.eye(dim, dtype=dtype), (size, dim, dim))
    return Gaussians(
        jnp.full(size, -jnp.inf, dtype), jnp.zeros((size, dim), dtype), identities, identities
    )


def join(*parts: Gaussians) -> Gaussians:
    """The rows of all parts."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def with_capacity(rows: Gaussians, capacity: int) -> Gaussians:
    """`rows`, padded to whole blocks that hold at least `capacity`."""
    size, dim = rows.mean.shape
    missing = round_up(max(capacity, size), block_size()) - size
    return join(rows, spare_rows(missing, dim, rows.mean.dtype))


def heaviest(rows: Gaussians, limit: int, capacity: int = 0) -> Components:
    """At most `limit` rows, heaviest first, in a buffer with room for `capacity`."""
    order = lax.top_k(rows.log_weight.astype(jnp.float32), min(limit, len(rows.mean)))[1]
    kept = jax.tree.map(lambda leaf: leaf[order], rows)
    return Components(with_capacity(kept, capacity), count_true(kept.log_weight > -jnp.inf))


def normalise(rows: Gaussians) -> Gaussians:
    """The same Gaussians with weights that sum to one."""
    return rows._replace(log_weight=log_normalise(rows.log_weight))


def log_normalise(log_weights: Array) -> Array:
    """Log weights that sum to one along the last axis; all-zero weights stay zero."""
    return log_weights - log_sum(log_weights)[..., None]


def log_sum(log_terms: Array) -> Array:
    """Log of a sum along the last axis; `LOG_ZERO` if every term is zero."""
    top = jnp.max(log_terms, axis=-1, initial=LOG_ZERO)
    return top + jnp.log(jnp.maximum(jnp.exp(log_terms - top[..., None]).sum(-1), 1))


def student_log_kernel(squared_distances: Array, dim: int, df: float) -> Array:
    """What replaces `-squared_distances / 2` when a Gaussian gets t tails."""
    power = 0.5 * (df + dim)
    constant = math.lgamma(power) - math.lgamma(0.5 * df) - 0.5 * dim * math.log(0.5 * df)
    return constant - power * jnp.log1p(squared_distances / df)


def log_sum_over_components(
    components: Components,
    log_terms: Callable[[Gaussians, Array], Array],
    shape: tuple[int, ...],
) -> Array:
    """Log of the sum of `exp(log_terms(block, offset))` over its leading, component axis."""

    def add_block(offset: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        top, total = carry
        terms = log_terms(take_block(components.rows, offset, block_size()), offset)
        new_top = jnp.maximum(top, terms.max(axis=0))
        return new_top, total * jnp.exp(top - new_top) + jnp.exp(terms - new_top[None]).sum(0)

    zeros = jnp.zeros(shape, components.rows.mean.dtype)
    top, total = fold_blocks(add_block, (zeros + LOG_ZERO, zeros), components.count, block_size())
    return top + jnp.log(total)


def log_density(components: Components, points: Array) -> Array:
    """The mixture's log density at `points[n, d]`."""

    def log_terms(block: Gaussians, _: Array) -> Array:
        log_heights = block.log_weight - block.log_volume
        return log_heights[:, None] - 0.5 * block.squared_distances(points)

    return log_sum_over_components(components, log_terms, (len(points),))


def log_density_and_score(components: Components, points: Array) -> tuple[Array, Array]:
    """The mixture's log density at `points[n, d]`, and its gradient."""

    def add_block(offset: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        top, total, pull = carry
        block = take_block(components.rows, offset, block_size())
        whitened = block.whiten(points)
        terms = (block.log_weight - block.log_volume)[:, None] - 0.5 * jnp.sum(whitened**2, 1)
        new_top = jnp.maximum(top, terms.max(axis=0))
        decay, shares = jnp.exp(top - new_top), jnp.exp(terms - new_top[None])
        block_pull = jnp.einsum("kij,kin->jn", block.whitener, shares[:, None] * whitened)
        return new_top, decay * total + shares.sum(0), decay[None] * pull + block_pull

    zeros = jnp.zeros(len(points), points.dtype)
    initial = (zeros + LOG_ZERO, zeros, jnp.zeros_like(points.T))
    top, total, pull = fold_blocks(add_block, initial, components.count, block_size())
    return top + jnp.log(total), -pull.T / total[:, None]


def place(rows: Gaussians, indices: Array, noise: Array) -> Array:
    """`mean + scale @ noise`, each row of `noise` with its own component."""
    # Every draw gathers a d x d factor, so large d takes few draws at a time.
    width = max(1, 2**20 // noise.shape[-1] ** 2)

    def place_one(index: Array, offset: Array) -> Array:
        return rows.mean[index] + jnp.sum(rows.scale[index] * offset[None], axis=1)

    return map_in_chunks(place_one, width, indices, noise)


def pick(weights: Array, quantiles: Array) -> Array:
    """Indices at `quantiles` of the weights. A row of weight zero is never picked."""
    cumulative = jnp.cumsum(weights)
    indices = jnp.searchsorted(cumulative, quantiles * cumulative[-1], side="right")
    last_used = jnp.max(jnp.where(weights > 0, jnp.arange(len(weights), dtype=jnp.int32), 0))
    return jnp.minimum(indices, last_used)

"""The mixture while it is being fitted: a fixed-capacity buffer of Gaussians."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from iterlap_jax._numerics.arrays import count_true, largest, namespace
from iterlap_jax._numerics.hardware import widths_for
from iterlap_jax._numerics.linalg import diagonal, times, triangular_factors
from iterlap_jax._numerics.loops import block_for, fold_blocks, in_chunks, round_up, take_block

# Stands in for log 0 wherever -inf would give NaN in a difference.
LOG_ZERO = -1e30
_MANY_POINTS = 256
# A sum of so few columns compiles to one loop, which at d = 5 ran 5 times faster than a product.
_MAX_UNROLLED_DIM = 8
# Comparing with every row, instead of bisecting, made a batch's draws a quarter faster.
_MAX_UNROLLED_ROWS = 32


class Gaussians(NamedTuple):
    """One weighted Gaussian, or many along a leading axis. Spare rows have weight zero."""

    log_weight: Array
    mean: Array
    scale: Array  # Lower Cholesky factor of the covariance.
    whitener: Array  # Inverse of `scale`.

    @property
    def log_volume(self) -> Array:
        """Log of mass over height."""
        log_determinant = namespace(self.scale).log(diagonal(self.scale)).sum(-1)
        return log_determinant + 0.5 * self.mean.shape[-1] * math.log(2 * math.pi)

    def whiten(self, points: Array) -> Array:
        """Standardised offsets of `points[n, d]`, shaped `[..., d, n]`.

        Mixtures on a leading axis take `points[mixture, n, d]`.

        Subtracting first avoids cancellation in float32. A product of quadratic features was
        no faster at d = 9 and 2 to 6 times slower at d = 50.
        """
        columns = points.mT.copy()
        columns = columns[:, None] if points.ndim == 3 else columns[(None,) * (self.mean.ndim - 1)]
        return self.whitener @ (columns - self.mean[..., None])

    def squared_distances(self, points: Array) -> Array:
        """Squared Mahalanobis distances, shaped `[..., n]`."""
        return (self.whiten(points) ** 2).sum(axis=-2)


class Components(NamedTuple):
    """A buffer of Gaussians whose first `count` rows are in use."""

    rows: Gaussians
    count: Array  # type: ignore[assignment]

    @property
    def capacity(self) -> int:
        """The number of rows."""
        return len(self.rows.log_weight)


def gaussian_from_root(log_weight: Array, mean: Array, root: Array) -> Gaussians:
    """The Gaussians with covariances `root @ root.mT`."""
    return Gaussians(log_weight, mean, *triangular_factors(root))


def is_proper(gaussians: Gaussians) -> Array:
    """Whether each Gaussian's mean and both factors are finite."""
    total = gaussians.scale + gaussians.whitener + gaussians.mean[..., None, :]
    return namespace(total).isfinite(total).all(axis=(-2, -1))


def spare_rows(size: int, like: Array) -> Gaussians:
    """Standard normals of weight zero, over points `like[..., d]`."""
    xp, dim, dtype = namespace(like), like.shape[-1], like.dtype
    identities = xp.broadcast_to(xp.eye(dim, dtype=dtype), (size, dim, dim))
    return Gaussians(
        xp.full(size, -np.inf, dtype), xp.zeros((size, dim), dtype), identities, identities
    )


def join(*parts: Gaussians) -> Gaussians:
    """The rows of all parts."""
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *parts)


def with_capacity(rows: Gaussians, capacity: int) -> Gaussians:
    """`rows`, padded to whole blocks that hold at least `capacity`."""
    size, block = len(rows.mean), widths_for(namespace(rows)).components
    return join(rows, spare_rows(round_up(max(capacity, size), block) - size, rows.mean))


def heaviest(rows: Gaussians, limit: int, capacity: int = 0) -> Components:
    """At most `limit` rows, heaviest first, in a buffer with room for `capacity`."""
    order = largest(rows.log_weight, min(limit, len(rows.mean)))
    kept = jax.tree.map(lambda leaf: leaf[order], rows)
    return Components(with_capacity(kept, capacity), count_true(kept.log_weight > -np.inf))


def normalise(rows: Gaussians) -> Gaussians:
    """The same Gaussians with weights that sum to one."""
    return rows._replace(log_weight=log_normalise(rows.log_weight))


def log_normalise(log_weights: Array) -> Array:
    """Log weights that sum to one along the last axis; all-zero weights stay zero."""
    return log_weights - log_sum(log_weights)[..., None]


def log_sum(log_terms: Array) -> Array:
    """Log of a sum along the last axis; `LOG_ZERO` if every term is zero."""
    xp = namespace(log_terms)
    top = log_terms.max(axis=-1, initial=LOG_ZERO)
    return top + xp.log(xp.maximum(xp.exp(log_terms - top[..., None]).sum(-1), 1))


def student_log_kernel(squared_distances: Array, dim: int, df: float) -> Array:
    """What replaces `-squared_distances / 2` when a Gaussian gets t tails."""
    power = 0.5 * (df + dim)
    constant = math.lgamma(power) - math.lgamma(0.5 * df) - 0.5 * dim * math.log(0.5 * df)
    return constant - power * namespace(squared_distances).log1p(squared_distances / df)


def _mix(
    components: Components,
    expand: Callable[[Gaussians, Array], tuple[Array, Callable[[Array], list[Array]]]],
    zeros: list[Array],
) -> tuple[Array, list[Array]]:
    """The log of a sum over components, and averages weighted by each component's share of it.

    `expand(block, offset)` gives the log terms, components first, and a function from their
    exponentials to the weighted sums. `zeros` has the shapes of the total and of those sums,
    which end in the total's.
    """
    xp, widths = namespace(zeros), widths_for(namespace(zeros))
    # With many points a narrow block already keeps the hardware busy, and has fewer idle rows.
    limit = widths.components if zeros[0].size < _MANY_POINTS else widths.components_at_many_points
    size = block_for(components.count, limit)

    def add_block(offset: Array, carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        top, sums = carry
        terms, weigh = expand(take_block(components.rows, offset, size), offset)
        new_top = xp.maximum(top, terms.max(axis=0))
        decay, shares = xp.exp(top - new_top), xp.exp(terms - new_top[None])
        pairs = zip(sums, [shares.sum(0), *weigh(shares)], strict=True)
        return new_top, [xp.broadcast_to(decay, old.shape) * old + new for old, new in pairs]

    initial = zeros[0] + LOG_ZERO, zeros
    top, (total, *sums) = fold_blocks(add_block, initial, components.count, size)
    return top + xp.log(total), [part / xp.broadcast_to(total, part.shape) for part in sums]


def log_sum_over_components(
    components: Components,
    log_terms: Callable[[Gaussians, Array], Array],
    shape: tuple[int, ...],
) -> Array:
    """Log of the sum of `exp(log_terms(block, offset))` over its leading, component axis."""
    zeros = namespace(components).zeros(shape, components.rows.mean.dtype)
    return _mix(components, lambda *where: (log_terms(*where), lambda _: []), [zeros])[0]


def _log_terms(block: Gaussians, whitened: Array) -> Array:
    return (block.log_weight - block.log_volume)[:, None] - 0.5 * (whitened**2).sum(axis=1)


def log_density(components: Components, points: Array) -> Array:
    """The mixture's log density at `points[n, d]`."""
    return log_sum_over_components(
        components, lambda block, _: _log_terms(block, block.whiten(points)), (len(points),)
    )


def log_density_and_score(components: Components, points: Array) -> tuple[Array, Array]:
    """The mixture's log density at `points[n, d]`, and its gradient."""
    xp, (size, dim) = namespace(points), points.shape

    def expand(block: Gaussians, _: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
        whitened = block.whiten(points)
        return _log_terms(block, whitened), lambda shares: [
            block.whitener.reshape(-1, dim).T @ (shares[:, None] * whitened).reshape(-1, size)
        ]

    zeros = [xp.zeros(size, points.dtype), xp.zeros((dim, size), points.dtype)]
    values, (pull,) = _mix(components, expand, zeros)
    return values, -pull.T


def log_density_hessian(components: Components, point: Array, score: Array, frame: Array) -> Array:
    """The Hessian of `z -> log density(point + frame @ z)` at zero, given the gradient there."""
    xp, dim = namespace(point), point.size

    def expand(block: Gaussians, _: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
        whitened, roots = block.whiten(point[None]), block.whitener @ frame[None]
        # The spread of the components' scores, centred first to avoid cancellation.
        gaps = roots.mT @ whitened + (score @ frame)[None, :, None]
        curvatures = gaps * gaps.mT - roots.mT @ roots
        return _log_terms(block, whitened)[:, 0], lambda shares: [
            (shares[:, None, None] * curvatures).sum(axis=0)
        ]

    zeros = [xp.zeros((), point.dtype), xp.zeros((dim, dim), point.dtype)]
    return _mix(components, expand, zeros)[1][0]


def place(means: Array, scales: Array, indices: Array, noise: Array) -> Array:
    """`mean + scale @ noise`, each row of `noise` with its own component."""
    dim = noise.shape[1]

    def place_some(indices: Array, noise: Array) -> Array:
        if dim > _MAX_UNROLLED_DIM:
            return means[indices] + times(scales[indices], noise)
        columns = (scales[:, :, axis][indices] * noise[:, axis, None] for axis in range(dim))
        return sum(columns, means[indices])

    # Every draw gathers a d x d factor, so large d takes few draws at a time.
    return in_chunks(place_some, max(1, 2**20 // dim**2), indices, noise)


def pick(weights: Array, quantiles: Array) -> Array:
    """Indices at `quantiles` of the weights. A row of weight zero is never picked."""
    xp = namespace(weights, quantiles)
    cumulative = xp.cumsum(weights)
    levels = quantiles * cumulative[-1]
    if xp is not np and len(weights) <= _MAX_UNROLLED_ROWS:
        indices = sum((levels >= cumulative[row]).astype(np.int32) for row in range(len(weights)))
    else:
        indices = xp.searchsorted(cumulative, levels, side="right")
    last_used = xp.where(weights > 0, xp.arange(len(weights), dtype=np.int32), 0).max()
    return xp.minimum(indices, last_used).astype(np.int32)

"""The coordinates in which chains move: a diagonal scaling, and stretches along a few axes.

The covariance that they assume is the geometric mean of the draws' covariance and the inverse of
the gradients' covariance. For a Gaussian that is exact in every direction that the draws span,
however poorly they have mixed.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._numerics.arrays import finite_or, largest, namespace
from iterlap_jax._numerics.linalg import eigh

_MAX_RANK, _MAX_ENTRIES = 512, 2**21
# Up to this size, all axes cost less than deciding how many to use.
_SMALL_DIM = 32
# A stretch by less than this factor is not worth an axis.
_LEAST_STRETCH = 1.3
_COST_PER_ENTRY = 2.0  # Nanoseconds for each number of the axes, in one leapfrog step.


class Metric(NamedTuple):
    """The Gaussian of `centre + colour(u)`, for standard normal u. Vectors are `[..., d]`."""

    centre: Array
    scales: Array
    axes: Array  # [rank, d], orthonormal, in falling order of need.
    stretches: Array  # 1 for an axis that is not in use.

    def colour(self, whitened: Array) -> Array:
        """An offset in the model's units."""
        return self.scales * stretch(whitened, self.axes, self.stretches)

    def pull(self, gradients: Array) -> Array:
        """Gradients with respect to u."""
        return stretch(self.scales * gradients, self.axes, self.stretches)

    def whiten(self, points: Array) -> Array:
        """The u of `points`."""
        return stretch((points - self.centre) / self.scales, self.axes, 1 / self.stretches)

    @property
    def sds(self) -> Array:
        """That Gaussian's marginal sds."""
        return self.scales * abs(1 + (self.stretches**2 - 1) @ self.axes**2) ** 0.5

    @property
    def cost(self) -> Array:
        """What the axes add to a leapfrog step."""
        return (
            _COST_PER_ENTRY * self.scales.size * (self.stretches != 1).sum(dtype=self.scales.dtype)
        )

    @property
    def log_volume(self) -> Array:
        """Log of that Gaussian's mass over its height."""
        xp = namespace(self.scales)
        log_determinant = xp.log(self.scales).sum() + xp.log(self.stretches).sum()
        return log_determinant + 0.5 * self.scales.size * math.log(2 * math.pi)


def stretch(vectors: Array, axes: Array, factors: Array) -> Array:
    """`vectors`, with their parts along `axes` multiplied by `factors`."""
    return vectors + (vectors @ axes.T * (factors - 1)) @ axes


def ranks_for(dim: int) -> tuple[int, ...]:
    """The numbers of axes among which a metric chooses, without compiling again."""
    most = min(dim, _MAX_RANK, _MAX_ENTRIES // dim)
    if dim <= _SMALL_DIM:
        return (dim,)
    return (*(rank for rank in (0, 16, 64) if 2 * rank < most), most)


def diagonal_metric(centre: Array, scales: Array) -> Metric:
    """A metric that uses no axis."""
    xp, rank = namespace(centre), ranks_for(centre.size)[-1]
    axes = xp.zeros((rank, centre.size), centre.dtype)
    return Metric(centre, scales, axes, xp.ones(rank, centre.dtype))


def balanced_scales(offsets: Array, gradients: Array) -> Array:
    """The scales under which centred draws and gradients, on the axis before last, spread alike."""
    return ((offsets**2).sum(axis=-2) / (gradients**2).sum(axis=-2)) ** 0.25


def learn_scales(last: Metric, centre: Array, offsets: Array, gradients: Array) -> Metric:
    """The diagonal metric of centred draws `[n, d]`. Where they say nothing, `last` stays."""
    xp, scales = namespace(offsets), balanced_scales(offsets, gradients)
    return diagonal_metric(centre, xp.where(finite_or(scales, 0.0) > 0, scales, last.scales))


def learn_axes(diagonal: Metric, offsets: Array, gradients: Array, gradient_cost: int) -> Metric:
    """`diagonal` with the axes that pay for themselves, from centred draws in order of time.

    Every fourth draw is held out of the search for axes and measures their stretches, so that an
    axis which only fits noise gets none.
    """
    xp, ranks = namespace(offsets), ranks_for(offsets.shape[1])
    if not ranks[-1]:
        return diagonal
    pair = finite_or(xp.stack([offsets / diagonal.scales, gradients * diagonal.scales]), 0.0)
    is_held = np.arange(len(offsets)) % 4 == 3
    # Their products square a range of scales that float32 can only just hold.
    fitted = pair[:, np.flatnonzero(~is_held)].astype(float if xp is np else pair.dtype)
    axes = _principal_axes(fitted).astype(pair.dtype)
    held = pair if len(offsets) > 8 * offsets.shape[1] else pair[:, np.flatnonzero(is_held)]
    logs = finite_or(xp.log(balanced_scales(*(held @ axes.T))), 0.0)
    order = largest(abs(logs), min(len(logs), ranks[-1]))
    spare = ranks[-1] - len(order)
    axes, logs = xp.pad(axes[order], ((0, spare), (0, 0))), xp.pad(logs[order], (0, spare))

    # The stretches that are left out shorten the step, and lengthen the way.
    sizes = np.array(ranks, np.int32)
    left = xp.maximum(abs(xp.pad(logs, (0, 1)))[sizes], math.log(_LEAST_STRETCH))
    costs = gradient_cost + _COST_PER_ENTRY * offsets.shape[1] * sizes
    rank = xp.asarray(sizes)[xp.argmin(1.5 * left + np.log(costs).astype(logs.dtype))]
    is_used = xp.arange(ranks[-1], dtype=np.int32) < rank
    return diagonal._replace(axes=axes, stretches=xp.exp(xp.where(is_used, logs, 0)))


def _principal_axes(pair: Array) -> Array:
    """Those of the geometric mean, as rows, within the span of draws and gradients `[2, n, d]`."""
    xp, (_, size, dim) = namespace(pair), pair.shape
    basis = xp.linalg.qr(pair.reshape(-1, dim).T)[0] if 2 * size < dim else None
    pair = pair if basis is None else pair @ basis
    # Directions that few draws have shown fall back to the diagonal.
    typical = xp.median((pair**2).mean(axis=1))
    ridge = typical * (1e-6 if size > 2 * dim else 1e-2) * xp.eye(pair.shape[2], dtype=pair.dtype)
    of_draws, of_gradients = pair.mT @ pair / size + ridge
    values, vectors = eigh(of_gradients)
    roots = xp.sqrt(xp.maximum(values, ridge[0, 0]))
    inner_values, inner = eigh((vectors * roots).T @ of_draws @ (vectors * roots))
    factor = (vectors / roots) @ (inner * abs(inner_values) ** 0.25)
    axes = eigh(finite_or(factor @ factor.T, 0.0))[1]
    return (axes if basis is None else basis @ axes).T

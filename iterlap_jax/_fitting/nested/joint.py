"""The joint density as a function of outer and latent parameters, with the latent Hessian.

Outer parameters are rows `[n, d]`. Each row has its own latent vectors, `[n, any, size]`.
"""

import math

import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.split import Split
from iterlap_jax._model.evaluator import Evaluator
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.structured import Factor, Precision

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def take_or_zero(values: Array, indices: Array) -> Array:
    """Entries along the last axis, where index -1 gives zero."""
    xp = namespace(values, indices)
    zero = xp.zeros((*values.shape[:-1], 1), values.dtype)
    return xp.take(xp.concatenate([values, zero], axis=-1), indices, axis=-1)


class Joint:
    """A density in the coordinates of a `Split`."""

    def __init__(self, evaluator: Evaluator, split: Split) -> None:
        self.split, self.evaluator = split, evaluator

    def gradients(self, outer: Array, latent: Array) -> tuple[Array, Array, Array]:
        """Log densities, their outer gradients and their latent gradients."""
        working = self._join(outer, latent)
        points = self.to_points(working).reshape(-1, len(self.split.places))
        values, gradients = self.evaluator.gradients(points)
        values = values.reshape(latent.shape[:2])
        gradients = self._pull(gradients.reshape(*latent.shape[:2], -1), working)
        if self.split.is_padded:
            squares = (0.5 * working**2 + LOG_ROOT_2PI) * (self.split.sources < 0)
            values = values - squares.sum(axis=-1)
        return values, gradients[..., : outer.shape[1]], gradients[..., outer.shape[1] :]

    def products(self, outer: Array, latent: Array, directions: Array) -> tuple[Array, Array]:
        """The outer and the latent rows of the Hessian, times latent directions.

        There is one latent vector for all of a row's directions, or one for each.
        """
        xp, dim = namespace(outer), len(self.split.places)
        points = self.to_points(self._join(outer, latent)).reshape(-1, dim)
        moves = self._join(xp.zeros_like(outer[: len(directions)]), directions)
        shape = len(outer), directions.shape[1], dim
        flat = xp.broadcast_to(self.to_points(moves), shape).reshape(len(points), -1, dim)
        products = self._pull(self.evaluator.products(points, flat).reshape(shape), moves)
        return products[..., : outer.shape[1]], products[..., outer.shape[1] :]

    def precision(self, outer: Array, latent: Array) -> Precision:
        """Minus the latent Hessian, at one latent vector `[n, size]` for each row."""
        split, xp = self.split, namespace(outer)
        size, num_colours = len(split.colours), len(split.partners)
        # Every precision is factorised next.
        self.evaluator.charge_arithmetic(len(outer) * split.operations_per_factor)
        every = xp.concatenate([split.colours, num_colours + xp.arange(split.num_border)])
        seeds = (every == xp.arange(split.num_products)[:, None]).astype(outer.dtype)
        products = self.products(outer, latent[:, None], -seeds[None])[1]
        inner = products[:, :num_colours, :size].reshape(len(outer), -1)
        blocks, *links = (take_or_zero(inner, entries) for entries in split.entries)
        return Precision(blocks, links[0] if links else None, products[:, num_colours:])

    def inner_directions(self, factor: Factor, widths: Array) -> tuple[Array, Array]:
        """Vectors u and v such that Σ u·Mv is the trace of M over the precision of the blocks.

        M must have the precision's pattern. No entry of v is longer than its `widths[n, size]`.
        """
        split, xp = self.split, namespace(widths)
        size, rows = len(split.colours), len(widths)
        covariances = xp.stack(factor.inner_covariance(), axis=1).reshape(rows, -1)
        paired = take_or_zero(covariances, split.pairs) / xp.take(widths, split.partners, axis=1)
        seeds = split.colours == xp.arange(len(split.partners))[:, None]
        zeros = xp.zeros((rows, len(seeds), split.num_border), widths.dtype)
        left, right = (
            xp.concatenate([part, zeros], axis=-1)
            for part in (paired, seeds * widths[:, None, :size])
        )
        return left, right

    def to_points(self, working: Array) -> Array:
        """The model's vectors."""
        return namespace(working).take(working, self.split.places, axis=-1)

    def from_points(self, points: Array) -> tuple[Array, Array]:
        """The outer and the latent parts of the model's vectors."""
        working = take_or_zero(points, self.split.sources)
        return working[..., : self.split.num_outer], working[..., self.split.num_outer :]

    def _join(self, outer: Array, latent: Array) -> Array:
        xp = namespace(outer, latent)
        repeated = xp.broadcast_to(outer[:, None], (*latent.shape[:2], outer.shape[1]))
        return xp.concatenate([repeated, latent], axis=-1)

    def _pull(self, derivatives: Array, working: Array) -> Array:
        """The model's derivatives in working order. That of padding is minus its own entry."""
        xp, sources = namespace(derivatives), self.split.sources
        ordered = xp.take(derivatives, np.maximum(sources, 0) if xp is np else sources, axis=-1)
        return xp.where(sources < 0, -working, ordered) if self.split.is_padded else ordered

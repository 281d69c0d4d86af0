"""Conditionals whose mode is far from their mass, as where parameters multiply each other.

Newton's method on derivatives averaged over its own Gaussian finds the variational Gaussian (Opper
and Archambeau 2009), from which annealing can start. Only a second attempt does this, so it runs
on NumPy alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from iterlap_jax._fitting.nested.marginal import Marginal
from iterlap_jax._fitting.nested.newton import Mode, Point
from iterlap_jax._numerics import noise, sobol
from iterlap_jax._numerics.arrays import finite_or, rsqrt
from iterlap_jax._numerics.compiling import in_parallel
from iterlap_jax._numerics.loops import select
from iterlap_jax._numerics.structured import (
    Factor,
    Precision,
    add_to_diagonal,
    diagonal_of,
    factorise,
)

T = TypeVar("T")

# In each round, the share of Newton's step that is taken, and of the new Hessians in the average.
_ROUNDS = ((1.0, 0.0), (0.7, 0.3), (0.7, 0.0), (0.5, 0.25), (0.5, 0.2), (0.4, 0.0))
_NUM_DRAWS = 16
_BOUND_NOISE = 2.0
_STIFFENINGS = (0.1, 0.5, 3.0, 30.0)


class _Gaussian(NamedTuple):
    point: Point  # The centre, with averages over draws.
    precision: Precision
    factor: Factor
    pair: Array  # Two mirrored draws.
    bound: Array  # An estimate of the lower bound on the log mass, but for a constant.


class Averaged(Marginal):
    """A marginal whose `at_modes` gives variational Gaussians, each started from the last ones."""

    def __init__(self, marginal: Marginal, outer: Array, seed: Array) -> None:
        vars(self).update(vars(marginal))
        self._seed = seed
        self._centre = marginal.at_modes(lambda _, mode: mode.point.latent, outer[None])
        # What averaging adds to the Hessian at the centre.
        self._excess = jax.tree.map(np.zeros_like, self.joint.precision(outer[None], self._centre))

    def at_modes(
        self, function: Callable[..., T], outer: Array, *rows: Array, is_exact: bool = False
    ) -> T:
        def of_chunk(outer: Array, seeds: Array, *rows: Array) -> tuple[T, Any, Any]:
            mode, excess = self._average(outer, seeds)
            return function(outer, mode, *rows), mode.found, (mode.point.latent, excess)

        self._seed = sobol.derive(self._seed, 0)
        seeds = noise.spawn(self._seed, len(outer))
        width = min(self.width, max(1, len(outer) // 2))
        results, found, ends = in_parallel(of_chunk, width, outer, seeds, *rows)
        if found.any():
            medians = jax.tree.map(lambda leaf: np.median(leaf[found], 0, keepdims=True), ends)
            self._centre, self._excess = medians
        return results

    def _average(self, outer: Any, seeds: Array) -> tuple[Mode, Precision]:
        joint = self.joint

        def examine(centre: Array, precision: Precision, index: int) -> _Gaussian:
            factor, own = factorise(precision), sobol.derive(seeds, index)
            offsets = noise.mirrored_normals(own, _NUM_DRAWS, centre.shape[1], outer.dtype)
            draws = centre[:, None] + factor.colour(offsets)
            point = Point(centre, *(part.mean(axis=1) for part in joint.gradients(outer, draws)))
            bound = point.value + 0.5 * (offsets**2).sum(axis=2).mean(axis=1)
            bound = finite_or(bound - factor.log_determinant, -np.inf)
            return _Gaussian(point, precision, factor, draws[:, :: _NUM_DRAWS // 2], bound)

        centre: Any = np.repeat(self._centre, len(outer), axis=0)
        first = jax.tree.map(np.add, joint.precision(outer, centre), self._excess)
        last = examine(centre, _stiffened(first), 0)
        trust: Any = np.ones(len(outer), outer.dtype)
        for index, (length, share) in enumerate(_ROUNDS, 1):
            precision = last.precision
            if share:
                pair = (joint.precision(outer, draw) for draw in last.pair.swapaxes(0, 1))
                precision = _blend(share * trust, precision, *pair)
            step = last.factor.solve(last.point.gradient[:, None])[:, 0]
            new = examine(last.point.latent + length * trust[:, None] * step, precision, index)
            is_kept = new.bound > last.bound - _BOUND_NOISE
            last = select(is_kept, new, last)
            trust = np.where(is_kept, np.minimum(2 * trust, 1), 0.4 * trust)
        centre, widths = last.point.latent, rsqrt(abs(diagonal_of(last.precision)))
        excess = jax.tree.map(np.subtract, last.precision, joint.precision(outer, centre))
        # A finite value marks a failure as one inside the support.
        point = last.point._replace(value=finite_or(last.point.value, 0.0))
        found: Any = np.isfinite(last.bound)
        return Mode(point, last.factor, widths, 0 * centre, found), excess


def _stiffened(precision: Precision) -> Precision:
    """With its diagonal raised as far as needed to be positive definite, and then a little more."""
    entries = diagonal_of(precision)
    amounts: Any = np.zeros(len(entries), entries.dtype)[:, None]
    for amount in _STIFFENINGS:
        raised = add_to_diagonal(precision, 0.5 * amounts * abs(entries) + abs(entries) - entries)
        amounts[~np.isfinite(factorise(raised).log_determinant)] = amount
    return add_to_diagonal(precision, amounts * abs(entries) + abs(entries) - entries)


def _blend(shares: Array, old: Precision, *new: Precision) -> Precision:
    def of_leaf(old: Any, *new: Any) -> Any:
        return old + shares.reshape(-1, *[1] * (old.ndim - 1)) * (sum(new) / len(new) - old)

    return jax.tree.map(of_leaf, old, *new)

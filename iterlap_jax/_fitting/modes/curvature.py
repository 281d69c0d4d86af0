"""The shape of the density around one point, also where its Hessian says nothing useful."""

from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._model.target import Target
from iterlap_jax._numerics.arrays import (
    argmax,
    finite_or,
    namespace,
    rsqrt,
)
from iterlap_jax._numerics.linalg import diagonal, eigh
from iterlap_jax._numerics.loops import (
    select,
    while_loop,
)

# A Gaussian's log density drops by 0.5 at one sd. Under this, the width is far too small.
_MIN_DROP = 0.01
_WIDTH_FACTOR = 3.0
_MAX_WIDTH_STEPS = 30


class Axes(NamedTuple):
    """Principal axes of a precision matrix, one sd long, as columns."""

    columns: Array
    positive_definite: Array
    well_conditioned: Array


def repaired_axes(precision: Array) -> Axes:
    """Axes of `precision`, with negative curvature mirrored and vanishing curvature raised."""
    xp = namespace(precision)
    precision = finite_or(precision, 0.0)
    resolution = 100 * np.finfo(precision.dtype).eps
    # A unit diagonal keeps the user's units out of the eigenproblem. Off-diagonal entries can
    # exceed the diagonal only if the matrix is indefinite, and are then capped.
    units = finite_or(rsqrt(abs(diagonal(precision))), 1.0)
    values, vectors = eigh(xp.clip(precision * units[:, None] * units[None], -10, 10))
    largest = xp.maximum(abs(values).max(), 1)
    repaired = xp.maximum(abs(values), resolution * largest)
    smallest = values.min() / largest
    columns = units[:, None] * vectors * rsqrt(repaired)[None]
    return Axes(columns, smallest > resolution, smallest > 30 * resolution)


class Widths(NamedTuple):
    """The result of probing the density along axes."""

    factors: Array
    is_open: Array
    best_point: Array
    best_value: Array
    num_evaluations: Array


def measure_widths(
    target: Target, point: Array, value: Array, axes: Array, max_drop: float, wanted: Array
) -> Widths:
    """Factors for `axes` that make the log density drop as a Gaussian's would.

    An axis whose drop is plausible keeps the factor 1, so a regular mode keeps its Hessian.
    The others, as at a kink or a flat top, are stretched or shrunk until the drop passes 0.5.
    `is_open` marks the axes along which the density never fell.
    """
    xp = namespace(point)
    dim = point.size
    rounding = 4 * np.finfo(point.dtype).eps * abs(value)

    def probe(state: tuple[Widths, Array, Array]) -> tuple[Widths, Array, Array]:
        widths, trend, _ = state
        offsets = (axes * widths.factors[None]).T
        points = point[None] + xp.concatenate([offsets, -offsets])
        values = target.values(points)
        # The gentler side counts, so that a wall on the other does not shrink the axis.
        drops = value - xp.maximum(values[:dim], values[dim:])
        first = widths.num_evaluations == 0
        too_narrow = drops < xp.where(first, _MIN_DROP, 0.2) + rounding
        too_wide = drops > xp.where(first, max_drop, 2.0) + rounding
        grow, shrink = too_narrow & (first | (trend > 0)), too_wide & (first | (trend < 0))
        trend = grow.astype(np.int32) - shrink.astype(np.int32)
        change = xp.where(grow, _WIDTH_FACTOR, xp.where(shrink, 1 / _WIDTH_FACTOR, 1))
        factors = widths.factors * change.astype(point.dtype)
        best = argmax(values)
        best_point, best_value = select(
            values[best] > widths.best_value,
            (points[best], values[best]),
            (widths.best_point, widths.best_value),
        )
        spent = widths.num_evaluations + 2 * dim
        widths = Widths(factors, grow, best_point, best_value, spent)
        return widths, trend, (grow | shrink).any() & (spent < 2 * dim * _MAX_WIDTH_STEPS)

    unprobed = Widths(xp.ones_like(point), xp.zeros(dim, bool), point, value, xp.int32(0))
    initial = (unprobed, xp.zeros(dim, np.int32), wanted)
    return while_loop(lambda state: state[2], probe, initial)[0]

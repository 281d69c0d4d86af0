"""What float32 costs a fit beside noisy arithmetic: the data were rounded, and so are the draws."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from iterlap_jax._model.program import Program
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.loops import repeat
from iterlap_jax._numerics.solvers.bfgs import ValueAndGrad

T = TypeVar("T")
# The log densities of points, after one of many ways to move the data by their last digit.
Shaker = Callable[[Array, Array], Array]

_NUM_POINTS, _NUM_SHAKES = 4, 6
_SINGLE = np.finfo(np.float32)
# A shake is 1 or 3 steps. With this step, in `eps` times the number, it has the root mean square
# of a rounding error, which is 0.2.
_TRUE_STEP = 0.2 / 5**0.5


def shaker(density: Program, evaluator_of: Callable[[Program], ValueAndGrad]) -> Shaker | None:
    """None unless the density was traced without x64, which rounded its data."""

    def values_after(shake: Array, points: Array) -> Array:
        data = jax.device_get(density) if namespace(points) is np else density
        return evaluator_of(shaken(data, shake))(points)[0]

    return values_after if density.code.is_narrow else None


def data_rounding(values_after: Shaker, points: Array, values: Array) -> tuple[Array, Array, int]:
    """How far rounded data may have moved these log densities: all alike, and unevenly.

    The first shifts only the evidence. The evaluations spent come last.
    """
    xp, points, values = namespace(points), points[..., :_NUM_POINTS, :], values[..., :_NUM_POINTS]

    def add(shake: Array, squares: Array) -> Array:
        changes = finite_or(values_after(shake, points) - values, 0.0)
        return squares + xp.stack([changes.mean(axis=-1) ** 2, changes.var(axis=-1, ddof=1)])

    squares = repeat(_NUM_SHAKES, add, xp.zeros((2, *values.shape[:-1]), values.dtype))
    shift, noise = _TRUE_STEP / _step(values) * xp.sqrt(squares / _NUM_SHAKES)
    return shift, noise, _NUM_SHAKES * points.shape[-2]


def _step(values: Array) -> float:
    """The true one if the type can hold it: a longer one breaks a nearly singular covariance."""
    return _TRUE_STEP if values.dtype == np.float64 else 1.0


def shaken(data: T, shake: Array) -> T:
    """A pytree, after one of the ways to move its floats by their last digit."""
    return jax.tree.map(lambda leaf: _shaken(leaf, shake), data)


def _shaken(values: Array, shake: Array) -> Array:
    """Moved by 1 or 3 steps, so that two numbers seldom cancel."""
    if values.dtype not in (np.float32, np.float64):
        return values
    xp, sizes = namespace(values, shake), abs(values)
    # Counts and short fractions were held exactly. Rounding makes many a larger number whole.
    units = values * xp.where(sizes < 2**16, 256, 1).astype(values.dtype)
    is_exact = (units == xp.round(units)) & (sizes <= 2**20)
    # Equal numbers were rounded alike, and the density may compare them.
    words = sobol.derive(values.astype(np.float32).view(np.uint32), shake)
    factors = 1 + float(_SINGLE.eps) * _step(values) * (2 * (words & 3).astype(values.dtype) - 3)
    return xp.where(is_exact, values, values * factors)


def coarseness(values: Array) -> tuple[Array, Array]:
    """Of `values[..., draw, entry]`: the widest gap of float32 in sds, and the share too large."""
    xp, sds, sizes = namespace(values), values.std(axis=-2), abs(values).min(axis=-2)
    # What never varies, as on the diagonal of a correlation matrix, loses nothing.
    gaps = xp.where(sds > 1e-12 * sizes, float(_SINGLE.eps) * sizes / sds, 0)
    return gaps.max(axis=-1), (abs(values) > float(_SINGLE.max)).any(axis=-1).mean(axis=-1)

"""What float32 costs a fit beside noisy arithmetic: the data were rounded, and so are the draws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._model.derivatives import derivatives_of
from iterlap_jax._model.layout import join_rows
from iterlap_jax._model.program import Program
from iterlap_jax._model.space import Space
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.linalg import precise

NUM_POINTS, _NUM_SHAKES = 6, 3
_SINGLE = np.finfo(np.float32)
# The root mean square of a rounding error, in units of `eps` times the number.
_TYPICAL_ERROR = 0.2


@precise
def data_rounding(density: Program, points: Array) -> Array:
    """How far the rounding of its data may have moved the log density: everywhere, and unevenly.

    The first shifts only the evidence. Both are seen by moving the data by their last digit.
    """
    value, fixed = derivatives_of(density, points[0]).value, lax.stop_gradient(density)

    def values_after(shake: Array) -> Array:
        shaken = jax.tree.map(lambda leaf: _shaken(leaf, shake), fixed)
        return lax.map(lambda point: value(shaken, point), points)

    values = lax.map(values_after, jnp.arange(1 + _NUM_SHAKES, dtype=np.uint32))
    changes = _TYPICAL_ERROR * finite_or(values[1:] - values[:1], 0.0)
    return jnp.sqrt(jnp.stack([changes.mean(axis=1) ** 2, changes.var(axis=1)]).mean(axis=1))


def _shaken(values: Array, shake: Array) -> Array:
    if values.dtype not in (np.float32, np.float64):
        return values
    # Counts and short fractions were held exactly.
    is_exact = (256 * values == jnp.round(256 * values)) & (abs(values) < 2**16)
    is_exact |= (values == jnp.round(values)) & (abs(values) <= 2**24)
    # Equal numbers were rounded alike, and the density may compare them.
    words = lax.bitcast_convert_type(values.astype(np.float32), np.uint32)
    factors = jnp.where(sobol.derive(words, shake) % 2 == 0, 1, -1).astype(values.dtype)
    return jnp.where(is_exact | (shake == 0), values, values * (1 + float(_SINGLE.eps) * factors))


def coarseness(space: Space, points: Array) -> tuple[Array, Array]:
    """For float64 draws, the widest gap between float32s in sds, and the share that overflows."""
    xp, values = namespace(points), points
    if space.is_constrained:
        values = join_rows([points, *space.constrain_rows(points)])
    sds, sizes = values.std(axis=0), abs(values).min(axis=0)
    # What never varies, as on the diagonal of a correlation matrix, loses nothing.
    gaps = xp.where(sds > 1e-12 * sizes, float(_SINGLE.eps) * sizes / sds, 0)
    return gaps.max(), (abs(values) > float(_SINGLE.max)).any(axis=1).mean()

"""Starts for the search, at the modes that different discrete values have.

Each value of an indicator of models, or of a count, can have a narrow mode far from the others.
Once the variable is summed out, nothing would lead a search there.
"""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import optimize

from iterlap_jax._model.density import flat_log_density
from iterlap_jax._model.discrete.combinations import Range
from iterlap_jax._model.discrete.summation import Summation, Values
from iterlap_jax._model.program import Program, trace
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.blas import one_blas_thread
from iterlap_jax._numerics.compiling import jitted
from iterlap_jax._numerics.hardware import compiler_options, on_host_if

_MAX_ENTRIES, _MAX_STEPS = 12, 100
_FEWEST_CLIMBS, _MOST_CLIMBS, _WORK_PER_STEP = 8, 128, 2**23


def conditional_modes(
    summation: Summation, space: Space, start: np.ndarray, max_drop: float
) -> np.ndarray:
    """`[n, d]` distinct points, for combinations of the variables that have few entries.

    Those that lie more than `max_drop` under the highest are left out.
    """
    ranges, found = _smallest(summation.ranges), np.empty((0, len(start)), start.dtype)
    if not ranges:
        return found

    def loss(point: Array, values: Values) -> Array:
        return -flat_log_density(functools.partial(summation.given, values), space, point)

    least = {name: own.low for name, own in ranges.items()}
    program = trace(jax.value_and_grad(loss), start, least)
    count = int(np.clip(_WORK_PER_STEP // program.cost, _FEWEST_CLIMBS, _MOST_CLIMBS))
    with on_host_if(program.is_small), one_blas_thread():
        options, program = compiler_options(quickly=True), jax.device_put(program)
        compiled = jitted(Program.__call__, program, start, least, options=options)

        def evaluate(point: np.ndarray, values: Values) -> tuple[float, Any]:
            value, slope = jax.device_get(compiled(program, point.astype(start.dtype), values))
            is_finite = np.isfinite(value) and np.isfinite(slope).all()
            # SciPy backs away from a large value, but gives up at an infinite one.
            return (float(value), slope.astype(float)) if is_finite else (1e30, 0 * start)

        combinations, limit = _combinations(ranges, count), {"maxfun": _MAX_STEPS}
        climbs = [
            optimize.minimize(evaluate, start, (values,), "L-BFGS-B", jac=True, options=limit)
            for values in combinations
        ]
        heights, dim = np.array([-climb.fun for climb in climbs]), len(start)
        for at in np.argsort(-heights, stable=True):
            if heights[at] < max(heights.max() - max_drop, -1e29):
                break
            # A start amid the mass that these values have will lead to it.
            drops = (heights[at] + evaluate(point, combinations[at])[0] for point in found)
            if all(drop > 4 + dim for drop in drops):
                found = np.vstack([found, climbs[at].x.astype(start.dtype)])
    return found


def has_conditional_modes(summation: Summation | None) -> bool:
    """Tell whether `conditional_modes` would have any combinations to climb for."""
    return summation is not None and bool(_smallest(summation.ranges))


def _smallest(ranges: dict[str, Range]) -> dict[str, Range]:
    names = sorted(ranges, key=lambda name: ranges[name].low.size)
    totals = np.cumsum([ranges[name].low.size for name in names])
    return {x: ranges[x] for x, total in zip(names, totals, strict=True) if total <= _MAX_ENTRIES}


def _combinations(ranges: dict[str, Range], most: int) -> list[Values]:
    """All of them, or else a fixed random choice."""
    widths = [int(width) for own in ranges.values() for width in own.width.ravel()]
    if math.prod(widths) <= most:
        rows = np.array(list(np.ndindex(*widths)))
    else:
        rows = np.random.default_rng(0).integers(widths, size=(most, len(widths)))
    ends = np.cumsum([own.low.size for own in ranges.values()])[:-1]
    return [
        {
            name: (low + part.reshape(low.shape)).astype(low.dtype)
            for (name, (low, _)), part in zip(ranges.items(), np.split(row, ends), strict=True)
        }
        for row in rows
    ]

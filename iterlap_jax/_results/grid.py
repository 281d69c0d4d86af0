"""The paper's comparison of two densities on a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from iterlap_jax._checks import check_callable
from iterlap_jax._model.callbacks import point_by_point
from iterlap_jax._model.program import Program, trace
from iterlap_jax._numerics.compiling import bounded_jit
from iterlap_jax._numerics.components import log_normalise
from iterlap_jax._numerics.loops import map_in_chunks, take_row


class GridComparison(NamedTuple):
    """Two densities, each standardised to sum to one over a grid.

    Attributes:
        target: The paper's r, one value per grid point.
        approximation: Its r̃.
        s: Σ|r − r̃|, from 0 to 2. On a wide, fine, regular grid it is the L1 distance.
    """

    target: Array
    approximation: Array
    s: Array


def grid(*axes: ArrayLike) -> Array:
    """All combinations of the values on `axes`, one per row. The last axis varies fastest."""
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def evaluate_on(function: Callable[[Any], Array], positions: Any, argument: str) -> Array:
    """A log density at positions on a leading axis."""
    check_callable(argument, function)
    first = jax.tree.map(lambda leaf: leaf[0], positions)
    program = trace(function, first)
    shapes = [output.shape for output in jax.tree.leaves(jax.eval_shape(lambda: program(first)))]
    if shapes != [()]:
        raise ValueError(f"{argument} must return a scalar for one position, got shapes {shapes}")
    return log_densities(program, positions)


@bounded_jit
def log_densities(density: Program, rows: Any) -> Array:
    """A traced log density along a leading axis, in chunks. NaN counts as density zero."""
    evaluate: Any = Program.__call__
    if density.code.calls_out:
        evaluate = point_by_point(evaluate, density, take_row(rows, 0))
    values = map_in_chunks(lambda row: evaluate(density, row), density.width, rows)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def compare_on_grid(
    logdensity_fn: Callable[[Any], Array], approximation_fn: Callable[[Any], Array], positions: Any
) -> GridComparison:
    """Standardise two log densities on a grid, and measure the gap between them.

    Args:
        logdensity_fn: The target's log density at one position. It need not be normalised.
        approximation_fn: The other log density, such as `fit.log_prob`.
        positions: The grid: positions with a leading axis, such as the result of `grid`.
    """
    positions = jax.tree.map(
        lambda leaf: jnp.asarray(leaf) * 1.0, positions, is_leaf=lambda x: isinstance(x, list)
    )
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(positions)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        shapes = jax.tree.map(jnp.shape, positions)
        raise ValueError(f"positions must share a leading axis that is not empty, got {shapes}")
    target = _standardise(evaluate_on(logdensity_fn, positions, "logdensity_fn"))
    approximation = _standardise(evaluate_on(approximation_fn, positions, "approximation_fn"))
    return GridComparison(target, approximation, jnp.abs(target - approximation).sum())


def _standardise(log_values: Array) -> Array:
    # A density that vanishes on the whole grid cannot be standardised, and gives NaN.
    return jnp.exp(log_normalise(log_values - log_values.max()))

"""The paper's X, y and Z, and the normal equations of its weight problem.

Points come in equal blocks: first the user's fixed points, then one block per component. Each
new component adds a block of rows and one column, so nothing is computed twice.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._fitting.outcome import Problem
from iterlap_jax._fitting.paper.options import Modifications, points_per_component
from iterlap_jax._model.space import to_points
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.components import Components, Gaussians
from iterlap_jax._numerics.hardware import widths_for
from iterlap_jax._numerics.loops import (
    fold_blocks,
    put_block,
    put_row,
    take_block,
    take_row,
)
from iterlap_jax._numerics.solvers.backends import solve_nnls

_MAX_WEIGHT_STEPS = 2000
_WEIGHT_TOLERANCE = 1e-5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Explored:
    """B blocks of n explored points, for K components."""

    points: Array  # [B, n, d]
    log_target: Array  # [B, n]; -inf where unused.
    point_weights: Array  # [B, n]; the paper's ω.
    design: Array  # [B, K, n]; Z, transposed within each block.
    gram: Array  # [K, K]; Zᵀ ω Z.
    moment: Array  # [K]; Zᵀ ω y.
    coefficients: Array  # [K]; the last solution.
    peak: Array  # The highest log density seen.
    num_blocks: Array
    num_fixed_blocks: int = dataclasses.field(metadata={"static": True})

    def parent_of(self, indices: Array) -> Array:
        """The component that each point was drawn from; the first one for fixed points."""
        return jnp.maximum(indices // self.points.shape[1] - self.num_fixed_blocks, 0)


def _block_size() -> int:
    return widths_for(jnp).components


def _points_around(
    problem: Problem, gaussian: Gaussians, seed: Array, method: Modifications
) -> Array:
    """A component's block: its mean, its draws, and the user's points for that mean."""
    mean = gaussian.mean
    noise = sobol.normals(seed, points_per_component(method, mean.size), mean.size, mean.dtype)
    parts = [mean[None], mean[None] + noise @ gaussian.scale.T]
    if method.points_from_mean is not None:
        positions = method.points_from_mean(problem.space.constrain(mean)[0])
        parts.append(to_points(problem.space, positions, "the result of points_from_mean"))
    return jnp.concatenate(parts)


def _evaluate(problem: Problem, points: Array) -> tuple[Array, Array, Array]:
    """Points, log densities and weights, with points outside the constraints switched off."""
    inside = jnp.isfinite(points).all(axis=1)
    points = jnp.where(inside[:, None], points, 0)
    values = problem.target.values(points)
    return (
        points,
        jnp.where(inside & (values < jnp.inf), values, -jnp.inf),
        inside.astype(points.dtype),
    )


def begin(problem: Problem, components: Components, peak: Array, method: Modifications) -> Explored:
    """Empty buffers, but for the user's fixed points."""
    first = take_row(components.rows, jnp.int32(0))
    size, dim = jax.eval_shape(lambda: _points_around(problem, first, problem.seed, method)).shape
    dtype, capacity = peak.dtype, components.capacity
    fixed = jnp.zeros((0, dim), dtype), jnp.zeros(0, dtype), jnp.zeros(0, dtype)
    if method.extra_points is not None:
        fixed = _evaluate(problem, to_points(problem.space, method.extra_points, "extra_points"))
    num_fixed = -(-len(fixed[0]) // size)
    total = num_fixed + method.max_components

    def in_blocks(values: Array, filler: float) -> Array:
        padding = jnp.full((total * size - len(values), *values.shape[1:]), filler, dtype)
        return jnp.concatenate([values, padding]).reshape(total, size, *values.shape[1:])

    zeros = jnp.zeros(capacity, dtype)
    return Explored(
        in_blocks(fixed[0], 0),
        in_blocks(fixed[1], -jnp.inf),
        in_blocks(fixed[2], 0),
        jnp.zeros((total, capacity, size), dtype),
        jnp.zeros((capacity, capacity), dtype),
        zeros,
        zeros,
        jnp.max(fixed[1], initial=peak),
        jnp.int32(num_fixed),
        num_fixed,
    )


def _log_heights(rows: Gaussians, method: Modifications) -> Array:
    """Log of the highest entry that each column of Z can have."""
    return jnp.where(method.log_domain, 0, -rows.log_volume)


def _log_unit(peak: Array, method: Modifications) -> Array:
    """Log of the density for which y is 1."""
    return jnp.where(method.log_domain, peak, 0)


def _columns(rows: Gaussians, points: Array, method: Modifications) -> Array:
    return jnp.exp(_log_heights(rows, method)[..., None] - 0.5 * rows.squared_distances(points))


def absorb_next(
    problem: Problem, old: Explored, components: Components, method: Modifications
) -> Explored:
    """Add the rows and the column of the first component that has none yet."""
    index = old.num_blocks - old.num_fixed_blocks
    gaussian = take_row(components.rows, index)
    points = _points_around(problem, gaussian, sobol.derive(problem.seed, index), method)
    points, log_target, weights = _evaluate(problem, points)
    weights = weights.at[0].multiply(method.mean_weight)
    peak = jnp.maximum(old.peak, log_target.max())
    log_unit = _log_unit(peak, method)
    rescale = jnp.exp(_log_unit(old.peak, method) - log_unit)

    def fill_rows(offset: Array, block: Array) -> Array:
        columns = _columns(take_block(components.rows, offset, _block_size()), points, method)
        is_earlier = offset + jnp.arange(_block_size(), dtype=jnp.int32) < index
        return put_block(block, jnp.where(is_earlier[:, None], columns, 0), offset)

    block = fold_blocks(fill_rows, jnp.zeros_like(old.design[0]), index, _block_size())
    weighted = block * weights[None]
    grown = dataclasses.replace(
        old,
        points=put_row(old.points, points, old.num_blocks),
        log_target=put_row(old.log_target, log_target, old.num_blocks),
        point_weights=put_row(old.point_weights, weights, old.num_blocks),
        design=put_row(old.design, block, old.num_blocks),
        gram=old.gram + weighted @ block.T,
        moment=rescale * old.moment + weighted @ jnp.exp(log_target - log_unit),
        coefficients=rescale * old.coefficients,
        peak=peak,
        num_blocks=old.num_blocks + 1,
    )
    return _add_column(grown, gaussian, index, method)


def _add_column(
    old: Explored, gaussian: Gaussians, index: Array, method: Modifications
) -> Explored:
    log_unit = _log_unit(old.peak, method)

    def add_block(block: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        design, products, moment = carry
        points, log_target, weights = take_row(
            (old.points, old.log_target, old.point_weights), block
        )
        column = _columns(gaussian, points, method)
        design = lax.dynamic_update_slice(design, column[None, None], (block, index, jnp.int32(0)))
        products += _times_active(design, block, weights * column, index + 1)
        return design, products, moment + (weights * column) @ jnp.exp(log_target - log_unit)

    initial = (old.design, jnp.zeros_like(old.moment), jnp.zeros_like(old.peak))
    design, products, moment = fold_blocks(add_block, initial, old.num_blocks, 1)
    gram = put_row(put_row(old.gram, products, index).T, products, index)
    return dataclasses.replace(
        old, design=design, gram=gram, moment=put_row(old.moment, moment, index)
    )


def _tile(design: Array, block: Array, offset: Array) -> Array:
    """One block of points by one block of components."""
    shape = (1, _block_size(), design.shape[2])
    return lax.dynamic_slice(design, (block, offset, jnp.int32(0)), shape)[0]


def _times_active(design: Array, block: Array, vector: Array, count: Array) -> Array:
    def add_tile(offset: Array, products: Array) -> Array:
        return put_block(products, _tile(design, block, offset) @ vector, offset)

    return fold_blocks(add_tile, jnp.zeros(design.shape[1], design.dtype), count, _block_size())


def solve_weights(
    old: Explored, components: Components, method: Modifications
) -> tuple[Explored, Array, Array]:
    """Solve for the weights. Also gives their logs, and q̃ at all points, relative to the peak."""
    coefficients = solve_nnls(
        method.weight_solver,
        old.gram,
        old.moment,
        old.coefficients,
        max_steps=_MAX_WEIGHT_STEPS,
        tolerance=_WEIGHT_TOLERANCE,
        rescale=method.scale_weight_problem,
    )
    relative = coefficients * jnp.exp(_log_unit(old.peak, method) - old.peak)

    def fill_block(block: Array, fitted: Array) -> Array:
        def add_tile(offset: Array, total: Array) -> Array:
            part = take_block(relative, offset, _block_size())
            return total + part @ _tile(old.design, block, offset)

        total = fold_blocks(add_tile, jnp.zeros_like(fitted[0]), components.count, _block_size())
        return put_row(fitted, total, block)

    fitted = fold_blocks(fill_block, jnp.zeros_like(old.log_target), old.num_blocks, 1)
    rows = components.rows
    log_weights = jnp.log(relative) + _log_heights(rows, method) + rows.log_volume
    fitted = jnp.where(old.point_weights > 0, fitted, 0)
    return dataclasses.replace(old, coefficients=coefficients), log_weights, fitted

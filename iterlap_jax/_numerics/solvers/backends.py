"""Solvers by name. optax and jaxopt are imported only when chosen."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from iterlap_jax._numerics.arrays import finite_or, namespace
from iterlap_jax._numerics.linalg import times
from iterlap_jax._numerics.loops import select
from iterlap_jax._numerics.solvers.bfgs import Minimum, ValueAndGrad, minimise_bfgs
from iterlap_jax._numerics.solvers.nnls import projected_gradient, unit_diagonal_scales


def _differentiable(objective: ValueAndGrad) -> Callable[[Array], Array]:
    """The objective as a plain function, for libraries that differentiate it themselves."""

    @jax.custom_jvp
    def value(position: Array) -> Array:
        return finite_or(objective(position)[0], jnp.inf)

    @value.defjvp
    def value_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        result, gradient = objective(*primals)
        return finite_or(result, jnp.inf), finite_or(gradient, 0.0) @ tangents[0]

    return value


def _iterate(
    objective: ValueAndGrad,
    update: Callable[[Array, Any], tuple[Array, Array, Array, Any]],
    solver_state: Any,
    start: Array,
    max_steps: ArrayLike,
    tolerance: ArrayLike,
) -> Minimum:
    """Run a library's `update` until it gains no more than `tolerance`."""

    def advance(state: tuple[Minimum, Any, Array]) -> tuple[Minimum, Any, Array]:
        best, inner, _ = state
        position, value, cost, inner = update(best.position, inner)
        gain = best.value - value
        position, value = select(gain > 0, (position, value), (best.position, best.value))
        spent = best.num_evaluations + cost.astype(jnp.int32)
        return (
            best._replace(position=position, value=value, num_evaluations=spent),
            inner,
            gain > tolerance,
        )

    start_value, gradient = objective(start)
    first = Minimum(start, finite_or(start_value, jnp.inf), start_value, jnp.int32(1), gradient)
    last = lax.while_loop(
        lambda state: state[2] & (state[0].num_evaluations < max_steps),
        advance,
        (first, solver_state, jnp.isfinite(start_value)),
    )[0]
    return last._replace(gradient=objective(last.position)[1])


def _minimise_optax(
    objective: ValueAndGrad,
    start: Array,
    max_steps: ArrayLike,
    tolerance: ArrayLike,
) -> Minimum:
    import optax

    # Its line search computes in JAX's default float type, which may be wider than the fit's.
    solver, own, wide = optax.lbfgs(), start.dtype, jax.dtypes.canonicalize_dtype(float)

    def value_fn(position: Array) -> Array:
        return _differentiable(objective)(position.astype(own)).astype(wide)

    def update(position: Array, state: Any) -> tuple[Array, Array, Array, Any]:
        position = position.astype(wide)
        value, gradient = optax.value_and_grad_from_state(value_fn)(position, state=state)
        step, state = solver.update(
            gradient, state, position, value=value, grad=gradient, value_fn=value_fn
        )
        value, cost = (optax.tree.get(state, name) for name in ("value", "num_linesearch_steps"))
        return (position + step).astype(own), value.astype(own), cost, state

    return _iterate(objective, update, solver.init(start.astype(wide)), start, max_steps, tolerance)


def _minimise_jaxopt(
    objective: ValueAndGrad,
    start: Array,
    max_steps: ArrayLike,
    tolerance: ArrayLike,
) -> Minimum:
    import jaxopt

    # Backtracking compiles faster, but cannot lengthen a step and stalls in a curved valley.
    solver = jaxopt.BFGS(
        _differentiable(objective), linesearch="zoom", linesearch_init="max", max_stepsize=1e3
    )

    def update(position: Array, state: Any) -> tuple[Array, Array, Array, Any]:
        position, new_state = solver.update(position, state)
        return position, new_state.value, new_state.num_fun_eval - state.num_fun_eval, new_state

    return _iterate(objective, update, solver.init_state(start), start, max_steps, tolerance)


def _projected_gradient_jaxopt(
    gram: Array, moment: Array, start: Array, max_steps: int, tolerance: float
) -> Array:
    import jaxopt

    size = jnp.abs(moment).max() + jnp.finfo(gram.dtype).tiny
    solver = jaxopt.ProjectedGradient(
        lambda x: 0.5 * x @ gram @ x - moment @ x / size,
        jaxopt.projection.projection_non_negative,
        maxiter=max_steps,
        tol=tolerance,
    )
    return size * solver.run(start / size).params


_LIBRARY_OPTIMIZERS = {"optax_lbfgs": _minimise_optax, "jaxopt_bfgs": _minimise_jaxopt}
OPTIMIZERS = ("bfgs", *_LIBRARY_OPTIMIZERS)
WEIGHT_SOLVERS: dict[str, Callable[..., Array]] = {
    "projected_gradient": projected_gradient,
    "jaxopt_projected_gradient": _projected_gradient_jaxopt,
}
# The solvers that also run on NumPy.
OWN_SOLVERS = ("bfgs", "projected_gradient")


def solve_nnls(
    solver: str,
    gram: Array,
    moment: Array,
    start: Array,
    *,
    max_steps: int,
    tolerance: float,
    rescale: bool = True,
) -> Array:
    """Non-negative least squares given `Z.T @ Z` and `Z.T @ y`, warm-started at `start`."""
    scales = namespace(gram).where(rescale, unit_diagonal_scales(gram), 1)
    scaled_start = finite_or(start / scales, 0.0)
    scaled_gram = gram * (scales[:, None] * scales[None])
    solve = WEIGHT_SOLVERS[solver]
    return scales * solve(scaled_gram, moment * scales, scaled_start, max_steps, tolerance)


def minimise_in_frames(
    optimizer: str,
    objective: ValueAndGrad,
    origins: Array,
    frames: Array,
    max_steps: Array,
    tolerances: Array,
    radii: Array,
) -> Minimum:
    """Minimise over each `origin + frame @ z`, so that steps are free of the caller's units.

    `objective` takes points on a leading axis, and every other array has one row a search.
    """

    def in_frames(origins: Array, frames: Array, z: Array) -> tuple[Array, Array]:
        values, gradients = objective(origins + times(frames, z))
        return values, times(frames.mT, gradients)

    def search_alone(origin: Array, frame: Array, steps: Array, tolerance: Array) -> Minimum:
        def in_frame(z: Array) -> tuple[Array, Array]:
            values, gradients = in_frames(origin[None], frame[None], z[None])
            return values[0], gradients[0]

        return _LIBRARY_OPTIMIZERS[optimizer](in_frame, jnp.zeros_like(origin), steps, tolerance)

    if optimizer in _LIBRARY_OPTIMIZERS:
        found = jax.vmap(search_alone)(origins, frames, max_steps, tolerances)
    else:
        zeros = namespace(origins).zeros_like(origins)
        together = functools.partial(in_frames, origins, frames)
        found = minimise_bfgs(together, zeros, max_steps, tolerances, radii)
    return found._replace(position=origins + times(frames, found.position))

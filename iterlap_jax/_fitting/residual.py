"""The paper's step: search a residual of target and mixture, and take its Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from iterlap_jax._model.target import Target
from iterlap_jax._numerics.components import Components, log_density_and_score
from iterlap_jax._numerics.loops import map_in_chunks
from iterlap_jax._numerics.solvers.backends import minimise_in_frame

# Maps (log q, log q~), both relative to the peak, to the value to minimise.
Residual = Callable[[Array, Array], Array]


class Candidates(NamedTuple):
    """Minima of a residual. Each Hessian is in the frame of its search."""

    position: Array
    value: Array
    hessian: Array
    coverage: Array  # The mixture over the target.
    num_evaluations: Array


def log_absolute_difference(log_a: Array, log_b: Array) -> Array:
    """log |a - b|, without leaving the log domain."""
    gap = jnp.maximum(jnp.abs(log_a - log_b), jnp.finfo(log_a.dtype).eps)
    return jnp.maximum(log_a, log_b) + jnp.log(-jnp.expm1(-gap))


def search_residual(
    target: Target,
    components: Components,
    peak: Array,
    residual: Residual,
    starts: Array,
    frames: Array,
    max_steps: Array,
    *,
    optimizer: str,
    tolerance: float,
) -> Candidates:
    """Minimise `residual` from each start, in the start's own frame and step budget."""
    width = min(len(starts), target.width)

    def mixture_at(point: Array) -> tuple[Array, Array]:
        values, scores = log_density_and_score(components, point[None])
        return values[0], scores[0]

    def of_pair(log_densities: Array) -> Array:
        return residual(log_densities[0], log_densities[1])

    # The chain rule is applied by hand so that the target keeps whichever mode of autodiff it
    # supports, and the mixture's loop over active blocks needs forward mode only.
    def objective(point: Array) -> tuple[Array, Array]:
        (log_p, grad_p), (log_q, grad_q) = target.value_and_grad(point), mixture_at(point)
        value, slopes = jax.value_and_grad(of_pair)(jnp.stack([log_p - peak, log_q]))
        return value, slopes[0] * grad_p + slopes[1] * grad_q

    def expand(point: Array, frame: Array) -> tuple[Array, Array]:
        log_p, grad_p, hessian_p = target.expand(point, frame, width)
        (log_q, grad_q), (_, changes) = jax.vmap(
            lambda direction: jax.jvp(mixture_at, (point,), (direction,)), out_axes=(None, 0)
        )(frame.T)
        pair, gradients = jnp.stack([log_p - peak, log_q]), jnp.stack([grad_p, grad_q @ frame])
        slopes = jax.grad(of_pair)(pair)
        curved = gradients.T @ jax.hessian(of_pair)(pair) @ gradients
        return curved + slopes[0] * hessian_p + slopes[1] * (changes @ frame), jnp.exp(
            log_q - pair[0]
        )

    def search_one(start: Array, frame: Array, steps: Array) -> Candidates:
        found = minimise_in_frame(optimizer, objective, start, frame, steps, tolerance)
        spent = jnp.where(steps > 0, found.num_evaluations + start.size, 0)
        return Candidates(found.position, found.value, *expand(found.position, frame), spent)

    return map_in_chunks(search_one, width, starts, frames, max_steps)

"""Coordinates in which the funnel of some group effects is gone, so that a mixture can fit it.

Each effect is measured from its conditional mode, in units of its conditional sd, by a Newton step
from a fixed anchor. For independent Gaussian effects that is exact. It is a change of variables
whatever the model, so a poor one can only fail the checks.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._model.program import Program, trace, types_of
from iterlap_jax._model.stack import Stack
from iterlap_jax._numerics.arrays import finite_or
from iterlap_jax._numerics.compiling import on_rows

_ANCHOR_STEPS, _MEMBERS_AT_ONCE = 12, 16
_LEAST_CURVATURE = 1e-6  # Of that at the anchor.


def _slopes_and_curvatures(density: Program, point: Array, arrays: Any, is_latent: Any) -> Any:
    """The latter are sums of the Hessian's rows: for independent effects, its diagonal."""
    slopes = jax.grad(lambda x: density(x, arrays))
    return jax.jvp(slopes, (point,), (-jnp.asarray(is_latent, point.dtype),))


def _anchors(fixed: Any, arrays: Any) -> tuple[Array, Array]:
    """For each member, near the effects' mode given the other entries of the start."""
    density, start, is_latent = fixed

    def of_member(own: Any) -> tuple[Array, Array]:
        def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            slopes, curvatures = _slopes_and_curvatures(density, state[0], own, is_latent)
            # Longer steps could overflow a link. Where the effects are Gaussian, any anchor serves.
            move = jnp.clip(finite_or(slopes / abs(curvatures), 0.0), -1, 1)
            return state[0] + jnp.where(is_latent, move, 0), abs(curvatures)

        return jax.lax.fori_loop(0, _ANCHOR_STEPS, step, (start, start))

    return jax.vmap(of_member)(arrays)


def rescaled(stack: Stack, start: Any, is_latent: np.ndarray) -> Stack:
    """The same members, with the entries that are latent in those coordinates."""
    width = min(_MEMBERS_AT_ONCE, stack.density.width)
    anchors = on_rows(_anchors, (stack.density, start, is_latent), stack.arrays, width)
    arrays = [*stack.arrays, *anchors]

    def mapped(point: Array, rows: list[Array]) -> tuple[Array, Array]:
        *own, anchor, usual = rows
        at = jnp.where(is_latent, anchor, point)
        slopes, curvatures = _slopes_and_curvatures(stack.density, at, own, is_latent)
        curvatures = jnp.where(is_latent, abs(curvatures) + _LEAST_CURVATURE * usual, 1)
        effects = anchor + slopes / curvatures + point * jax.lax.rsqrt(curvatures)
        return jnp.where(is_latent, effects, point), -0.5 * jnp.log(curvatures).sum()

    def density(point: Array, rows: list[Array]) -> Array:
        original, log_jacobian = mapped(point, rows)
        return stack.density(original, rows[:-2]) + log_jacobian

    types = start, types_of([array[0] for array in arrays])
    # Let a derivative that is lacking raise now.
    jax.eval_shape(jax.grad(density), *types)
    return Stack(
        trace(density, *types), arrays, stack.space, trace(lambda *x: mapped(*x)[0], *types)
    )

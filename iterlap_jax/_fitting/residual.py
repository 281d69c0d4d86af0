"""The paper's step: search a residual of target and mixture, and take its Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from iterlap_jax._model.target import Target
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.components import Components, log_density_and_score, log_density_hessian
from iterlap_jax._numerics.loops import in_chunks, map_in_chunks
from iterlap_jax._numerics.solvers.backends import minimise_in_frames

# Maps pairs (log q, log q~), both relative to the peak and shaped [n, 2], to the values to
# minimise [n], with their gradients [n, 2] and Hessians [n, 2, 2] in the pair.
Residual = Callable[[Array], tuple[Array, Array, Array]]


class Candidates(NamedTuple):
    """Minima of a residual. Each Hessian is in the frame of its search."""

    position: Array
    value: Array
    hessian: Array
    coverage: Array  # The mixture over the target.
    num_evaluations: Array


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
    xp, width = namespace(starts), min(len(starts), target.width)

    # The chain rule is applied by hand, so that the target keeps whichever mode of autodiff it
    # supports, and the rest needs none.
    def objective(points: Array) -> tuple[Array, Array]:
        log_p, grad_p = target.values_and_grads(points)
        log_q, grad_q = log_density_and_score(components, points)
        values, slopes, _ = residual(xp.stack([log_p - peak, log_q], axis=1))
        return values, slopes[:, :1] * grad_p + slopes[:, 1:] * grad_q

    def expand(point: Array, frame: Array, log_q: Array, grad_q: Array) -> tuple[Array, Array]:
        log_p, grad_p, hessian_p = target.expand(point, frame, width)
        hessian_q = log_density_hessian(components, point, grad_q, frame)
        pair, gradients = xp.stack([log_p - peak, log_q]), xp.stack([grad_p, grad_q @ frame])
        _, (slopes,), (curvature,) = residual(pair[None])
        hessian = gradients.T @ curvature @ gradients
        return hessian + slopes[0] * hessian_p + slopes[1] * hessian_q, xp.exp(log_q - pair[0])

    def search(starts: Array, frames: Array, steps: Array) -> Candidates:
        ones = xp.ones(len(starts), starts.dtype)
        found = minimise_in_frames(
            optimizer, objective, starts, frames, steps, tolerance * ones, ones
        )
        mixture = log_density_and_score(components, found.position)
        shape = map_in_chunks(expand, width, found.position, frames, *mixture)
        spent = xp.where(steps > 0, found.num_evaluations + starts.shape[1], np.int32(0))
        return Candidates(found.position, found.value, *shape, spent)

    return in_chunks(search, width, starts, frames, max_steps)

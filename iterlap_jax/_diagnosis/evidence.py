"""The derivative of the log evidence, E[∇ log p], without differentiating the search."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._model.target import Target
from iterlap_jax._numerics.loops import argmax, map_in_chunks


def with_gradient(target: Target, log_evidence: Array, points: Array, log_weights: Array) -> Array:
    """`log_evidence`, with the derivatives that it has as the target's constants change.

    They are those of reweighting the draws, so higher derivatives are right too. The density
    is evaluated again only if a derivative is asked for.
    """

    def change(constants: list[Array], points: Array, log_weights: Array) -> Array:
        # A draw without weight can have a NaN gradient, so the heaviest takes its place.
        counts = jnp.exp(log_weights) > 0
        points = jnp.where(counts[:, None], points, points[argmax(log_weights)][None])
        evaluate = jax.checkpoint(lambda point: target.evaluate(constants, point))
        values = map_in_chunks(evaluate, target.width, points)
        return jax.nn.logsumexp(log_weights + (values - lax.stop_gradient(values)))

    @jax.custom_jvp
    def attach(constants: list[Array], value: Array, points: Array, log_weights: Array) -> Array:
        return value

    @attach.defjvp
    def attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        constants, _, *draws = primals
        tangent = jax.jvp(lambda moved: change(moved, *draws), (constants,), (tangents[0],))[1]
        return attach(*primals), tangent

    return attach(target.constants, log_evidence, points, log_weights)

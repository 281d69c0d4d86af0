"""The derivative of the log evidence, E[∇ log p], without differentiating the search."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from iterlap_jax._model.program import Program
from iterlap_jax._numerics.arrays import argmax
from iterlap_jax._numerics.loops import map_in_chunks


@jax.custom_jvp
def with_gradient(
    density: Program, log_evidence: Array, points: Array, log_weights: Array
) -> Array:
    """`log_evidence`, with the derivatives that it has as the density's constants change.

    They are those of reweighting the draws, so higher derivatives are right too. The density
    is evaluated again only if a derivative is asked for.
    """
    return log_evidence


def _differentiate(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    density, _, points, log_weights = primals
    constants = jax.tree.leaves(density)
    # Only constants that move are differentiated: the slope in another, such as an exponent, can
    # be NaN, and zero times NaN would spoil the sum.
    moves = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    # A draw without weight can have a NaN gradient, so the heaviest takes its place.
    counts = jnp.exp(log_weights) > 0
    points = jnp.where(counts[:, None], points, points[argmax(log_weights)][None])

    def change(moved: dict[int, Array]) -> Array:
        changed = jax.tree.unflatten(
            jax.tree.structure(density), [moved.get(i, leaf) for i, leaf in enumerate(constants)]
        )
        evaluate = jax.checkpoint(lambda point: changed(point))
        if density.code.calls_out:
            values = lax.map(evaluate, points)
        else:
            values = map_in_chunks(evaluate, density.width, points)
        return jax.nn.logsumexp(log_weights + (values - lax.stop_gradient(values)))

    tangent = jax.jvp(change, ({index: constants[index] for index in moves},), (moves,))[1]
    return with_gradient(*primals), tangent


with_gradient.defjvp(_differentiate, symbolic_zeros=True)

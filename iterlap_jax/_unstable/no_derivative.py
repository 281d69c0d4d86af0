"""A derivative that does not exist, as a primitive of JAX's. It fails only where it is used.

Reverse mode reaches a result only if the loss depends on it, so there it raises. Forward mode
computes every derivative whether or not it is wanted, so there it is NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_MESSAGE = (
    "Of a fit, only log_evidence has a derivative with respect to the data or the model. For that "
    "of a posterior mean, use il.importance_sample(...).expectation(...). To treat the fit as a "
    "constant, wrap it in jax.lax.stop_gradient."
)

# It takes a scalar, is NaN unless that is zero, and so passes for a linear function.
_UNKNOWN = Primitive("iterlap_jax_unknown_derivative")


def _nan_unless_zero(change: Array) -> Array:
    return jnp.where(change == 0, change, np.nan)


def _transpose(cotangent: Any, _: Any) -> list[None]:
    if type(cotangent) is not ad.Zero:
        raise TypeError(_MESSAGE)
    return [None]


_UNKNOWN.def_impl(_nan_unless_zero)
_UNKNOWN.def_abstract_eval(lambda change: change)
mlir.register_lowering(_UNKNOWN, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
ad.deflinear2(_UNKNOWN, _transpose)
batching.defvectorized(_UNKNOWN)


@jax.custom_jvp
def without_derivative(results: Any, causes: Any) -> Any:
    """Return `results`, which depend on `causes` in a way that cannot be differentiated."""
    return results


def _differentiate(primals: Any, tangents: Any) -> tuple[Any, Any]:
    results, causes = primals
    changes = [x for x in jax.tree.leaves(tangents[1]) if _moves(x)]
    # Unequal weights keep the changes from cancelling.
    weighted = (
        jnp.sum(x.ravel() * jnp.sqrt(np.arange(2, 2 + x.size, dtype=x.dtype))) for x in changes
    )
    unknown = _UNKNOWN.bind(sum(x.astype(np.float32) for x in weighted)) if changes else None

    def tangent_of(result: Array, known: Any) -> Any:
        if unknown is None or not jnp.issubdtype(result.dtype, jnp.floating):
            return known
        spread = jnp.broadcast_to(unknown.astype(result.dtype), result.shape)
        return spread + known if _moves(known) else spread

    return without_derivative(results, causes), jax.tree.map(tangent_of, results, tangents[0])


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.floating)


without_derivative.defjvp(_differentiate, symbolic_zeros=True)

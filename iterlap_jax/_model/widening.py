"""Run in float64 what was traced in float32.

The user's function is never called with x64 on. That would change its random numbers and the types
of its loops. And JAX remembers the type that it gave a NumPy array, so an array that the function
closes over could break the user's own float32 programs afterwards.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from iterlap_jax._unstable.jax import (
    CUSTOM_VMAP,
    FOREIGN_CALLS,
    PLAIN_CALLS,
    TYPED_CALLS,
    bind,
    inner_jaxprs,
    interpret,
    is_jaxpr,
    like_jaxpr,
    name_of_call,
    opened,
    primitives_in,
)

_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(complex)}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}


def _eps_of_type(dtype: Any) -> Any:
    return np.finfo(dtype).eps


def _tiny_of_type(dtype: Any) -> Any:
    return np.finfo(dtype).tiny


# A `jit` that gives one scalar keeps its name in a trace, through every transformation.
_LIMITS = {one.__name__: jax.jit(one, static_argnums=0) for one in (_eps_of_type, _tiny_of_type)}


def float_limits(dtype: Any) -> tuple[Array, ...]:
    """`eps` and `tiny`. Unlike those of `finfo`, they are widened with the trace."""
    return tuple(limit(dtype) for limit in _LIMITS.values())


def _retyped(table: dict[Any, Any], leaf: Any) -> Any:
    dtype = table.get(getattr(leaf, "dtype", None))
    return leaf if dtype is None else leaf.astype(dtype)


def widen(tree: Any) -> Any:
    """`tree` with 64-bit floats for its 32-bit ones. JAX arrays need x64 to be on."""
    return jax.tree.map(functools.partial(_retyped, _WIDER), tree)


def narrow(tree: Any) -> Any:
    """`tree` with 32-bit floats for its 64-bit ones."""
    with np.errstate(over="ignore"):
        return jax.tree.map(functools.partial(_retyped, _NARROWER), tree)


def narrow_types(tree: Any) -> Any:
    """The shapes and types that `narrow` would give."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, _NARROWER.get(leaf.dtype, leaf.dtype)), tree
    )


def widened(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as it is traced without x64, for use with it. It must not be differentiated."""

    def call(*args: Any) -> Any:
        with jax.enable_x64(False):
            closed, output = jax.make_jaxpr(function, return_shape=True)(*narrow_types(args))
        results = _evaluate(closed, *widen(jax.tree.leaves(args)))
        return jax.tree.unflatten(jax.tree.structure(output), map(jnp.asarray, results))

    return call


def _evaluate(closed: Any, *inputs: Array) -> list[Array]:
    return interpret(closed, inputs, _constant, _apply)


def _constant(value: Any, _: Any) -> Any:
    # A plain copy, since JAX's subclass of NumPy's array carries its type along.
    return widen(np.array(value) if isinstance(value, np.ndarray) else value)


def _apply(equation: Any, operands: Sequence[Array]) -> list[Array]:
    name = equation.primitive.name
    if name == "jit" and name_of_call(equation) in _LIMITS:
        return [_LIMITS[name_of_call(equation)](np.dtype(np.float64))]
    if name in PLAIN_CALLS:
        # Derivatives are taken before widening, so custom rules are no longer needed.
        (body,) = inner_jaxprs(equation)
        run = functools.partial(_evaluate, body)
        is_sequential = name == CUSTOM_VMAP and primitives_in(body) & set(FOREIGN_CALLS)
        return (sequential_vmap(run) if is_sequential else run)(*operands)
    if name not in TYPED_CALLS:
        try:
            params = {key: _widen_parameter(value) for key, value in equation.params.items()}
            return widen(bind(equation.primitive, params, operands))
        except (TypeError, ValueError):
            pass  # Another library's primitive can hold its types where we cannot see them.
    return widen(bind(equation.primitive, equation.params, narrow(operands)))


def _widen_parameter(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return _WIDER.get(value, value)
    if is_jaxpr(value):
        avals = [var.aval for var in opened(value)[0].invars]
        types = [
            jax.ShapeDtypeStruct(aval.shape, _WIDER.get(aval.dtype, aval.dtype)) for aval in avals
        ]
        return like_jaxpr(jax.make_jaxpr(functools.partial(_evaluate, value))(*types), value)
    if isinstance(value, tuple) and any(map(is_jaxpr, value)):
        return getattr(value, "_make", tuple)(map(_widen_parameter, value))
    return value

"""Two rewrites of the trace of a log density, for summing out discrete variables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from iterlap_jax._unstable.jax import CUSTOM_JVP, bind, inner_jaxprs, interpret
from iterlap_jax._unstable.links import is_entrywise

_KEEPS_THE_SUM = "convert_element_type", "copy", "reshape", "squeeze"
# Their derivatives can be infinite, or meet an infinite operand.
_SINGULAR = "div", "integer_pow", "lgamma", "log", "log1p", "mul", "pow", "rsqrt", "sqrt"


class _Summed(NamedTuple):
    value: Any
    summands: list[Any] | None = None  # If it is a sum: arrays with the same total.


def summands(closed: Any, inputs: Sequence[Array]) -> tuple[list[Array], list[list[Array]]]:
    """The results, and for each some arrays with the same total, from before any final sums.

    A sum over rows ties nothing together if it is only added to the log density.
    """

    def step(equation: Any, operands: list[_Summed]) -> list[_Summed]:
        name = equation.primitive.name
        if name == "jit":
            return interpret(next(inner_jaxprs(equation)), operands, lift, step)
        values = bind(equation.primitive, equation.params, [x.value for x in operands])
        are_sums = any(x.summands for x in operands)
        is_alike = all(jnp.size(x.value) == values[0].size for x in operands)
        keeps = name in _KEEPS_THE_SUM and jnp.issubdtype(values[0].dtype, jnp.floating)
        if name == "reduce_sum" or (are_sums and is_alike and (keeps or name == "add")):
            return [_Summed(values[0], [y for x in operands for y in x.summands or [x.value]])]
        return list(map(_Summed, values))

    def lift(value: Any, _: Any) -> _Summed:
        return _Summed(value)

    results = interpret(closed, list(map(_Summed, inputs)), lift, step)
    values = [jnp.asarray(x.value) for x in results]
    return values, [list(map(jnp.asarray, x.summands or [x.value])) for x in results]


class _Traced(NamedTuple):
    value: Any
    is_moving: bool = False  # With the continuous inputs.
    is_chosen: bool = False  # By the discrete ones.


def without_singular_slopes(
    closed: Any, continuous: Sequence[Array], discrete: Sequence[Array]
) -> list[Array]:
    """The results, with no derivative through an entry that discrete values make singular.

    An empty site has a rate of 0·λ. Its log has an infinite slope, which JAX would multiply by the
    zero, or by the zero weight of an impossible value, and get NaN.
    """

    def step(equation: Any, operands: list[_Traced]) -> list[_Traced]:
        name, values = equation.primitive.name, [x.value for x in operands]
        flags = any(x.is_moving for x in operands), any(x.is_chosen for x in operands)
        if name == "jit" and all(flags):
            return interpret(next(inner_jaxprs(equation)), operands, lift, step)
        moving = [at for at, x in enumerate(operands) if x.is_moving and _is_float(x.value)]
        if all(flags) and moving and name in (*_SINGULAR, CUSTOM_JVP) and is_entrywise(equation):
            return [_Traced(_guarded(equation, values, moving), *flags)]
        return [_Traced(x, *flags) for x in bind(equation.primitive, equation.params, values)]

    def lift(value: Any, _: Any) -> _Traced:
        return _Traced(value)

    inputs = [_Traced(x, is_moving=True) for x in continuous]
    inputs += [_Traced(x, is_chosen=True) for x in discrete]
    return [jnp.asarray(x.value) for x in interpret(closed, inputs, lift, step)]


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _guarded(equation: Any, values: list[Any], moving: list[int]) -> Array:
    def compute(*moved: Array) -> Array:
        given = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
        return bind(equation.primitive, equation.params, list(given.values()))[0]

    held = [lax.stop_gradient(values[at]) for at in moving]
    value, slope = jax.jvp(compute, held, list(map(jnp.ones_like, held)))
    is_regular = jnp.isfinite(value) & jnp.isfinite(slope)

    # On the way in for reverse mode, and on the way out for forward mode.
    def shield(x: Array) -> Array:
        return jnp.where(is_regular, x, lax.stop_gradient(x)) if x.shape == value.shape else x

    # A custom rule holds only for the shapes that it was traced with.
    moved = [values[at] for at in moving]
    if equation.primitive.name != CUSTOM_JVP:
        moved = [jnp.broadcast_to(x, value.shape) for x in moved]
    return shield(compute(*map(shield, moved)))

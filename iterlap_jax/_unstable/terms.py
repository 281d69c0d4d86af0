"""Rewrites of the trace of a log density, for summing out discrete variables."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._unstable.guards import guarded
from iterlap_jax._unstable.jax import CUSTOM_JVP, bind, inner_jaxprs, interpret
from iterlap_jax._unstable.links import is_entrywise

_KEEPS_THE_SUM = "convert_element_type", "copy", "reshape", "squeeze"
# Their derivatives can be infinite, or meet an infinite operand.
_SINGULAR = "div", "integer_pow", "lgamma", "log", "log1p", "mul", "pow", "rsqrt", "sqrt"
_COSTLY = "igamma", "igammac", "lgamma", "log", "log1p", "regularized_incomplete_beta"
_MAX_CASES, _LEAST_COSTLY_SIZE = 8, 4096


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
    # If discrete inputs only choose among a few cases, which they do not change: index and cases.
    choice: tuple[Any, list["_Traced"]] | None = None


def for_enumeration(
    closed: Any, continuous: Sequence[Array], discrete: Sequence[Array], by_cases: bool
) -> list[Array]:
    """The results, in a form that suits a map over discrete values and a derivative of the sum.

    An empty site has a rate of 0·λ. Its log has an infinite slope, which JAX would multiply by that
    zero, or by the zero weight of an impossible value, and get NaN. Such entries get no derivative.

    With `by_cases`, what follows a `where` is computed for each case and chosen afterwards. So a
    change point costs two likelihoods, and not one for each place.
    """

    def step(equation: Any, operands: list[_Traced]) -> list[_Traced]:
        name, is_chosen = equation.primitive.name, any(x.is_chosen for x in operands)
        if name == "jit" and is_chosen:
            return interpret(next(inner_jaxprs(equation)), operands, lift, step)
        choice = _choice(equation, operands) if by_cases and is_chosen else None
        if choice is None:
            return _apply(equation, operands, is_chosen)
        index, cases = choice
        shape = equation.outvars[0].aval.shape
        value = lax.select_n(*(jnp.broadcast_to(x, shape) for x in (index, *_values(cases))))
        return [_Traced(value, any(x.is_moving for x in operands), True, choice)]

    def lift(value: Any, _: Any) -> _Traced:
        return _Traced(value)

    inputs = [_Traced(x, is_moving=True) for x in continuous]
    inputs += [_Traced(x, is_chosen=True) for x in discrete]
    return list(map(jnp.asarray, _values(interpret(closed, inputs, lift, step))))


def _values(items: Sequence[Any]) -> list[Any]:
    return [item.value for item in items]


def _choice(equation: Any, operands: list[_Traced]) -> Any:
    """That of the result, if it has one."""
    if not is_entrywise(equation):
        return None
    choices: list[Any] = [x.choice for x in operands if x.is_chosen]
    if all(one is not None and one[0] is choices[0][0] for one in choices):
        each = (
            [x.choice[1][at] if x.choice else x for x in operands]
            for at in range(len(choices[0][1]))
        )
        return choices[0][0], [_apply(equation, own, True)[0] for own in each]
    which, *branches = operands
    if equation.primitive.name != "select_n" or any(x.is_chosen and not x.choice for x in branches):
        return None
    indices, cases = [], list[_Traced]()
    for index, own in (x.choice or (np.int32(0), [x]) for x in branches):
        indices.append(jnp.broadcast_to(index + np.int32(len(cases)), jnp.shape(branches[0].value)))
        cases += own
    return (lax.select_n(which.value, *indices), cases) if len(cases) <= _MAX_CASES else None


def _apply(equation: Any, operands: list[_Traced], is_chosen: bool) -> list[_Traced]:
    values, is_singular = _values(operands), equation.primitive.name in (*_SINGULAR, CUSTOM_JVP)
    moving = [at for at, x in enumerate(operands) if x.is_moving and _is_float(x.value)]
    flags = any(x.is_moving for x in operands), any(x.is_chosen for x in operands)
    if is_chosen and moving and is_singular and is_entrywise(equation):
        return [_Traced(guarded(equation, values, moving), *flags)]
    return [_Traced(x, *flags) for x in bind(equation.primitive, equation.params, values)]


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


@dataclasses.dataclass
class _Part:
    value: Any
    is_moving: bool = False
    is_costly: bool = False


def with_fixed_parts(
    closed: Any, inputs: Sequence[Array], replace: Callable[[Array], Array]
) -> list[Array]:
    """The results, with `replace(part)` for each costly part that reads no input.

    Binomial coefficients are most of the work of summing over a count, and never change.
    """

    def step(equation: Any, operands: list[_Part]) -> list[_Part]:
        name, is_moving = equation.primitive.name, any(x.is_moving for x in operands)
        if name == "jit":
            return interpret(next(inner_jaxprs(equation)), operands, lift, step)
        for part in operands:
            if is_moving and part.is_costly:
                part.value, part.is_costly = replace(part.value), False
        is_large = equation.outvars and equation.outvars[0].aval.size >= _LEAST_COSTLY_SIZE
        is_costly = any(x.is_costly for x in operands) or (name in _COSTLY and bool(is_large))
        values = bind(equation.primitive, equation.params, _values(operands))
        return [_Part(value, is_moving, is_costly and not is_moving) for value in values]

    def lift(value: Any, _: Any) -> _Part:
        return _Part(value, isinstance(value, jax.core.Tracer))

    return _values(interpret(closed, [_Part(x, True) for x in inputs], lift, step))

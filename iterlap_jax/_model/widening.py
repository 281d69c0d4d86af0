"""Run in float64 what was traced in float32.

The user's function is never called with x64 on. That would change its random numbers and the types
of its loops. And JAX remembers the type that it gave a NumPy array, so an array that the function
closes over could break the user's own float32 programs afterwards.

More digits must not change the model. In float64, 6 / 10 is less than a 0.6 that was rounded to
float32. So what does not depend on the position is also computed in float32, and that value decides
each comparison, ranking and rounding.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from iterlap_jax._unstable.control_flow import OPENERS, RUNNERS
from iterlap_jax._unstable.jax import (
    CUSTOM_VMAP,
    FOREIGN_CALLS,
    PLAIN_CALLS,
    TYPED_CALLS,
    Literal,
    bind,
    equations_in,
    inner_jaxprs,
    interpret,
    is_decision,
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


class _Value(NamedTuple):
    wide: Any
    narrow: Any = None  # As the user's function computes it. None if it depends on the position.


def widened(function: Callable[..., Any], num_data: int = 0) -> Callable[..., Any]:
    """Return `function` as it is traced without x64, for use with it.

    Its first `num_data` arguments hold data, and the others the position.
    It must not be differentiated.
    """

    def call(*args: Any) -> Any:
        with jax.enable_x64(False):
            closed, output = jax.make_jaxpr(function, return_shape=True)(*narrow_types(args))
        inputs = [_Value(widen(leaf), narrow(leaf)) for leaf in jax.tree.leaves(args[:num_data])]
        inputs += map(_Value, widen(jax.tree.leaves(args[num_data:])))
        results = [jnp.asarray(result.wide) for result in _evaluate(closed, *inputs)]
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return call


def _evaluate(closed: Any, *inputs: _Value) -> list[_Value]:
    deciding = _deciding(closed, inputs)

    def apply(equation: Any, operands: list[_Value]) -> list[_Value]:
        is_wanted = id(equation) in deciding
        return _apply(equation, operands if is_wanted else [_Value(x.wide) for x in operands])

    return interpret(closed, inputs, _constant, apply)


def _deciding(closed: Any, inputs: Sequence[_Value]) -> set[int]:
    """Give the ids of the equations whose float32 values may decide something.

    Computing the others twice would add a twentieth to the time of a first batch.
    """
    jaxpr = opened(closed)[0]
    varying = {var for var, x in zip(jaxpr.invars, inputs, strict=True) if x.narrow is None}
    candidates = []
    for equation in jaxpr.eqns:
        # A call may also have results that do not vary.
        if any(inner_jaxprs(equation)) or varying.isdisjoint(_variables(equation.invars)):
            candidates.append(equation)
        else:
            varying.update(equation.outvars)
    found, wanted = set(), set(_variables(jaxpr.outvars))
    for equation in reversed(candidates):
        inner = [x for body in inner_jaxprs(equation) for x in equations_in(body)]
        decides = any(is_decision(x) or x.primitive.name in TYPED_CALLS for x in (equation, *inner))
        if decides or not wanted.isdisjoint(equation.outvars):
            found.add(id(equation))
            wanted.update(_variables(equation.invars))
    return found


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _evaluate_wide(closed: Any, *inputs: Array) -> list[Array]:
    return [result.wide for result in _evaluate(closed, *map(_Value, inputs))]


def _constant(value: Any, _: Any) -> _Value:
    # A plain copy, since JAX's subclass of NumPy's array carries its type along.
    plain = np.array(value) if isinstance(value, np.ndarray) else value
    return _Value(widen(plain), plain)


def _apply(equation: Any, operands: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    if name == "jit" and name_of_call(equation) in _LIMITS:
        limit = _LIMITS[name_of_call(equation)]
        return [_Value(limit(np.dtype(np.float64)), limit(np.dtype(np.float32)))]
    if name in PLAIN_CALLS:
        # Derivatives are taken before widening, so custom rules are no longer needed.
        (body,) = inner_jaxprs(equation)
        run = functools.partial(_evaluate, body)
        is_sequential = name == CUSTOM_VMAP and primitives_in(body) & set(FOREIGN_CALLS)
        return (sequential_vmap(run) if is_sequential else run)(*operands)
    if name in _CONTROL and (parts := OPENERS[name](equation)):
        return _CONTROL[name](parts[0], operands, **parts[1])

    is_fixed = _is_fixed(operands) and not equation.effects
    if not is_fixed:
        return list(map(_Value, _apply_wide(equation, [x.wide for x in operands])))
    results = bind(equation.primitive, equation.params, [x.narrow for x in operands])
    has_floats = any(getattr(x, "dtype", None) in _WIDER for x in results)
    if is_decision(equation) or name in TYPED_CALLS or not has_floats:
        return [_Value(widen(result), result) for result in results]
    return list(map(_Value, _apply_wide(equation, [x.wide for x in operands]), results))


def _apply_wide(equation: Any, operands: Sequence[Array]) -> list[Array]:
    if equation.primitive.name not in TYPED_CALLS:
        try:
            params = {key: _widen_parameter(value) for key, value in equation.params.items()}
            return widen(bind(equation.primitive, params, operands))
        except (TypeError, ValueError):
            pass  # Another library's primitive can hold its types where we cannot see them.
    return widen(bind(equation.primitive, equation.params, narrow(operands)))


def _is_fixed(values: Sequence[_Value]) -> bool:
    return all(value.narrow is not None for value in values)


def _kept(values: Sequence[_Value], are_fixed: Sequence[bool]) -> list[_Value]:
    """Drop the float32 values that are not flagged. A loop's state must keep its structure."""
    flags = [*are_fixed, *[True] * (len(values) - len(are_fixed))]
    return [x if is_fixed else _Value(x.wide) for x, is_fixed in zip(values, flags, strict=True)]


def _fixed_results(closed: Any, are_fixed: Sequence[bool]) -> list[bool]:
    def step(equation: Any, operands: list[bool]) -> list[bool]:
        return [all(operands) and not equation.effects] * len(equation.outvars)

    return interpret(closed, are_fixed, lambda *_: True, step)


def _fixed_state(body: Any, inputs: Sequence[_Value], state: slice) -> list[bool]:
    """Tell which parts of a loop's state never come to depend on the position."""
    flags = [value.narrow is not None for value in inputs]
    while True:
        results = _fixed_results(body, flags)
        following = [old and new for old, new in zip(flags[state], results, strict=False)]
        if following == flags[state]:
            return following
        flags[state] = following


def _body(closed: Any, are_fixed: Sequence[bool]) -> Callable[..., Any]:
    return lambda *inputs: _kept(_evaluate(closed, *inputs), are_fixed)


def _scan(bodies: Sequence[Any], operands: list[Any], **options: Any) -> list[Any]:
    end = len(operands) - options["num_stacked"]
    state = slice(end - options["num_carried"], end)
    are_fixed = _fixed_state(bodies[0], operands, state)
    operands[state] = _kept(operands[state], are_fixed)
    return RUNNERS["scan"]([_body(bodies[0], are_fixed)], operands, **options)


def _while(bodies: Sequence[Any], operands: list[Any], **options: Any) -> list[Any]:
    first = options["cond_nconsts"]
    start = first + options["body_nconsts"]
    are_fixed = _fixed_state(bodies[1], operands[first:], slice(start - first, None))
    operands[start:] = _kept(operands[start:], are_fixed)

    def goes_on(*inputs: _Value) -> list[Any]:
        return [_evaluate(bodies[0], *inputs)[0].wide]

    return RUNNERS["while"]([goes_on, _body(bodies[1], are_fixed)], operands, **options)


def _cond(branches: Sequence[Any], operands: list[Any]) -> list[Any]:
    choice, *rest = operands
    flags = [value.narrow is not None for value in rest]
    by_branch = [_fixed_results(branch, flags) for branch in branches]
    are_fixed = [_is_fixed([choice]) and all(own) for own in zip(*by_branch, strict=True)]
    return RUNNERS["cond"]([_body(x, are_fixed) for x in branches], [choice.wide, *rest])


_CONTROL: dict[str, Callable[..., list[Any]]] = {"cond": _cond, "scan": _scan, "while": _while}


def _widen_parameter(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return _WIDER.get(value, value)
    if is_jaxpr(value):
        avals = [var.aval for var in opened(value)[0].invars]
        types = [
            jax.ShapeDtypeStruct(aval.shape, _WIDER.get(aval.dtype, aval.dtype)) for aval in avals
        ]
        return like_jaxpr(jax.make_jaxpr(functools.partial(_evaluate_wide, value))(*types), value)
    if isinstance(value, tuple) and any(map(is_jaxpr, value)):
        return getattr(value, "_make", tuple)(map(_widen_parameter, value))
    return value

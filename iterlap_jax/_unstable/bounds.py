"""What is known of an array, and how each operation maps the bounds of its operands."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Bounds = tuple[float, float]
UNBOUNDED = -math.inf, math.inf


class Range(NamedTuple):
    """What is known of all entries of one array."""

    low: float = -math.inf
    high: float = math.inf
    varies: bool = False  # Whether it depends on the position.
    # Whether some entry may be exactly zero, or if it varies, may be the same at every position.
    is_stuck: bool = False
    has_poles: bool = False  # Whether some entry may be infinite or NaN at every position.
    is_whole: bool = False
    is_given: bool = False  # Whether its entries are data, not results of arithmetic.
    sources: frozenset[int] = frozenset()  # Its data, as places in `Analysis.data`.
    columns: tuple["Range", ...] = ()  # Of an index with several columns.
    by_member: Any = None  # The values of a batch's input, with a leading axis of members.


def kind_of(atom: Any) -> str:
    """Give NumPy's letter for the type of a value, or nothing for a type of JAX's own."""
    return getattr(getattr(atom.aval, "dtype", None), "kind", "")


def _product(one: Bounds, other: Bounds) -> Bounds:
    corners = [a * b if a and b else 0.0 for a in one for b in other]
    return min(corners), max(corners)


def _size(x: Range) -> Bounds:
    return max(x.low, -x.high, 0), max(x.high, -x.low)


def _power(x: Range, exponent: int) -> Bounds:
    low, high = (x.low, x.high) if exponent % 2 else _size(x)
    if exponent < 0:
        return (0, math.inf) if low >= 0 else UNBOUNDED
    with np.errstate(over="ignore"):
        return float(np.float64(low) ** exponent), float(np.float64(high) ** exponent)


def _quotient(a: Range, b: Range) -> Bounds:
    if b.low > 0 or b.high < 0:
        return _product(a[:2], (1 / b.high, 1 / b.low))
    return (0, math.inf) if a.low >= 0 and b.low >= 0 else UNBOUNDED


def _less(a: Range, b: Range) -> Bounds:
    return float(a.high < b.low), float(a.low < b.high)


def _negated(bounds: Bounds) -> Bounds:
    return 1 - bounds[1], 1 - bounds[0]


def _equal(a: Range, b: Range) -> Bounds:
    return float(a.low == a.high == b.low == b.high), float(a.low <= b.high and b.low <= a.high)


def _exp(value: float) -> float:
    return math.exp(value) if value < 700 else math.inf


_BOUNDS: dict[str, Callable[..., Bounds]] = {
    "abs": _size,
    "add": lambda a, b: (a.low + b.low, a.high + b.high),
    "ceil": lambda a: (a.low, a.high + 1),
    "clamp": lambda low, x, high: (min(max(x.low, low.low), high.low), high.high),
    "eq": _equal,
    "exp": lambda a: (_exp(a.low), _exp(a.high)),
    "floor": lambda a: (a.low - 1, a.high),
    "ge": lambda a, b: _negated(_less(a, b)),
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _negated(_less(b, a)),
    "logistic": lambda _: (0, 1),
    "lt": _less,
    "max": lambda a, b: (max(a.low, b.low), max(a.high, b.high)),
    "min": lambda a, b: (min(a.low, b.low), min(a.high, b.high)),
    "mul": lambda a, b: _product(a[:2], b[:2]),
    "ne": lambda a, b: _negated(_equal(a, b)),
    "neg": lambda a: (-a.high, -a.low),
    "pow": lambda a, b: (1, math.inf) if a.low >= 1 and b.low >= 0 else UNBOUNDED,
    "rem": lambda a, b: (max(min(a.low, 0), -_size(b)[1]), min(max(a.high, 0), _size(b)[1])),
    "round": lambda a: (a.low - 1, a.high + 1),
    "sign": lambda a: (float(np.sign(a.low)), float(np.sign(a.high))),
    "sqrt": lambda a: (math.sqrt(max(a.low, 0)), math.sqrt(max(a.high, 0))),
    "square": lambda a: _power(a, 2),
    "sub": lambda a, b: (a.low - b.high, a.high - b.low),
}


def bounds_of(equation: Any, operands: list[Range]) -> Bounds:
    """Give bounds on the result of an equation, in exact arithmetic."""
    name, params = equation.primitive.name, equation.params
    shapes = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
    kind = kind_of(equation.outvars[0]) if equation.outvars else ""
    if name == "rem" and kind != "f" and operands[1].low > 0:
        return _BOUNDS[name](operands[0], operands[1]._replace(low=0, high=operands[1].high - 1))
    if name in _BOUNDS:
        return _BOUNDS[name](*operands)
    match name:
        case "convert_element_type" if kind == "b":
            return 0, 1
        case "convert_element_type" | "div":
            low, high = _quotient(*operands) if name == "div" else operands[0][:2]
            return (low, high) if kind == "f" else (float(np.trunc(low)), float(np.trunc(high)))
        case "and" if kind == "b":
            return min(x.low for x in operands), min(x.high for x in operands)
        case "integer_pow":
            return _power(operands[0], params["y"])
        case "iota":
            return 0, params["shape"][params["dimension"]] - 1
        case "argmax" | "argmin":
            return 0, shapes[0][params["axes"][0]] - 1
        case "reduce_sum":
            count = math.prod(shapes[0][axis] for axis in params["axes"])
            return _product(operands[0][:2], (count, count))
        case "cumsum":
            return _product(operands[0][:2], (1, shapes[0][params["axis"]]))
        case "dot_general":
            count = math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0])
            return _product(_product(operands[0][:2], operands[1][:2]), (count, count))
        case "scatter-add":
            low, high = _product(operands[2][:2], (0, math.prod(shapes[2])))
            return operands[0].low + low, operands[0].high + high
    return UNBOUNDED

"""Interval analysis of a trace: bounds on every value, from the least and greatest of its data.

It takes milliseconds and compiles nothing. Its bounds are never too narrow, so it can clear a trace
of a fault, but can only suspect one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from iterlap_jax._unstable.bounds import UNBOUNDED, Bounds, Range, bounds_of, kind_of
from iterlap_jax._unstable.control_flow import OPENERS
from iterlap_jax._unstable.jax import (
    PLAIN_CALLS,
    Literal,
    inner_jaxprs,
    interpret,
    name_of_call,
    opened,
)

_ROUNDING = 1e-6  # Some ten last digits of a float32.
# The entries of the result are those of the first operand, in other places.
_MOVES = frozenset(
    """broadcast_in_dim copy cummax cummin dynamic_slice gather reduce_max reduce_min reshape rev
    slice split squeeze stage stop_gradient tile transpose unstack""".split()  # noqa: SIM905
)
# For operations that join several arrays, the places of those among the operands.
_JOINS = {
    "concatenate": slice(None),
    "dynamic_update_slice": slice(2),
    "pad": slice(None),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
    "stack": slice(None),
}
_KEEP_WHOLE = frozenset(
    "abs add convert_element_type cumsum max min mul neg reduce_sum rem square sub".split()  # noqa: SIM905
)
_KEEP_ZEROS = frozenset("abs cbrt convert_element_type integer_pow neg sqrt square".split())  # noqa: SIM905
# For each operation with an infinite slope: the operand, and the values of it where that is so.
_SINGULAR_AT: dict[str, tuple[int, tuple[int, ...]]] = {
    **dict.fromkeys(("cbrt", "digamma", "lgamma", "log", "pow", "rsqrt", "sqrt"), (0, (0,))),
    **dict.fromkeys(("atan2", "div", "igamma", "igammac"), (1, (0,))),
    **dict.fromkeys(("acos", "acosh", "asin", "atanh", "erf_inv"), (0, (-1, 1))),
    "integer_pow": (0, (0,)),
    "log1p": (0, (-1,)),
    "regularized_incomplete_beta": (2, (0, 1)),
}
_POLES = "atanh", "digamma", "div", "erf_inv", "integer_pow", "lgamma", "log", "log1p", "rsqrt"


VARYING = Range(varies=True)


class Visit(NamedTuple):
    """One equation, with the ranges of its operands, and that of its result before any overflow."""

    equation: Any
    operands: list[Range]
    result: Range


class Analysis:
    """The ranges in a trace whose last inputs are data, and whose others are the position.

    Args:
        closed: The trace.
        rows: The values of those data inputs, each with a leading axis of members.
        follows_floats: False is quicker, and says nothing of floats that vary.

    Attributes:
        visits: The equations at any depth.
        data: The `rows`, and then the arrays among the constants.
    """

    def __init__(self, closed: Any, rows: Sequence[Any] = (), follows_floats: bool = True) -> None:
        self.visits: list[Visit] = []
        self.data: list[Any] = []
        self._follows_floats = follows_floats
        inputs = [VARYING] * (len(opened(closed)[0].invars) - len(rows))
        inputs += [self._of_data(values)._replace(by_member=values) for values in rows]
        self._run(closed, inputs)

    def _run(self, closed: Any, inputs: Sequence[Range]) -> list[Range]:
        return interpret(closed, inputs, self._of_data, self._step)

    def _of_data(self, values: Any, _: Any = None) -> Range:
        if not np.ndim(values):
            return _range_of(values)
        self.data.append(values)
        return _range_of(values)._replace(sources=frozenset([len(self.data) - 1]))

    def _step(self, equation: Any, operands: list[Range]) -> list[Range]:
        name = equation.primitive.name
        if name == "jit" and name_of_call(equation) == "searchsorted":
            size = equation.invars[0].aval.size
            found = [_mixed(operands)._replace(low=0, high=size, is_whole=True)]
        elif name in PLAIN_CALLS:
            found = self._run(next(inner_jaxprs(equation)), operands)
        elif name in _CONTROL and (parts := OPENERS[name](equation)):
            return _CONTROL[name](self, parts[0], operands, **parts[1])
        elif not self._follows_floats and _is_varying_float(equation, operands):
            found = [VARYING] * len(equation.outvars)
        elif name == "sort":
            varies = any(x.varies for x in operands)
            found = [x._replace(varies=varies, by_member=None, columns=()) for x in operands]
        else:
            found = [_result(equation, operands)] * len(equation.outvars)
        if found:
            self.visits.append(Visit(equation, operands, found[0]))
        return [_in_type(x, var.aval) for x, var in zip(found, equation.outvars, strict=True)]

    def _cond(self, branches: Sequence[Any], operands: list[Range]) -> list[Range]:
        choice, *rest = operands
        results = [self._run(branch, rest) for branch in branches]
        return [_chosen_by(choice, _joined(own)) for own in zip(*results, strict=True)]

    def _scan(
        self, bodies: Sequence[Any], operands: list[Range], num_carried: int, **options: Any
    ) -> list[Range]:
        end = len(operands) - options["num_stacked"]
        first = end - num_carried
        carried = []
        for place, initial in enumerate(operands[first:end]):
            increment = _increment(bodies[0], first + place, place)
            carried.append(_counted(initial, increment, options["length"]))

        def body(state: list[Range]) -> list[Range]:
            return self._run(bodies[0], [*operands[:first], *state, *operands[end:]])

        results = self._settle(body, carried)
        pairs = zip(operands[first:end], results, strict=False)
        return [*map(_joined, pairs), *results[num_carried:]]

    def _while(
        self, bodies: Sequence[Any], operands: list[Range], cond_nconsts: int, body_nconsts: int
    ) -> list[Range]:
        start = cond_nconsts + body_nconsts

        def body(state: list[Range]) -> list[Range]:
            (goes_on,) = self._run(bodies[0], [*operands[:cond_nconsts], *state])
            results = self._run(bodies[1], [*operands[cond_nconsts:start], *state])
            return [_chosen_by(goes_on, result) for result in results]

        results = self._settle(body, [_counted(x, None, 0) for x in operands[start:]])
        return list(map(_joined, zip(operands[start:], results, strict=True)))

    def _settle(
        self, body: Callable[[list[Range]], list[Range]], state: list[Range]
    ) -> list[Range]:
        """Run a loop's body until the flags of its state stop changing. Its bounds stay."""
        num_visits = len(self.visits)
        # The body's own constants are noted anew in each run.
        earlier = frozenset(range(len(self.data)))
        while True:
            results = body(state)
            following = []
            for old, new in zip(state, results, strict=False):
                both = _joined([old, new])
                sources = both.sources & earlier
                both = both._replace(is_stuck=old.is_stuck or new.is_stuck, sources=sources)
                following.append(both._replace(low=old.low, high=old.high))
            if following == state:
                return results
            state = following
            del self.visits[num_visits:]


_CONTROL: dict[str, Callable[..., list[Range]]] = {
    "cond": Analysis._cond,
    "scan": Analysis._scan,
    "while": Analysis._while,
}


def is_singular(equation: Any, operands: list[Range]) -> bool:
    """Tell whether the data may hold an operand just where the operation's slope is infinite."""
    name = equation.primitive.name
    if name not in _SINGULAR_AT or (name == "integer_pow" and equation.params["y"] >= 0):
        return False
    place, points = _SINGULAR_AT[name]
    operand = operands[place]
    return any(
        operand.low <= point <= operand.high
        and (operand.is_stuck or (point != 0 and not operand.varies))
        for point in points
    )


def _is_varying_float(equation: Any, operands: list[Range]) -> bool:
    return any(x.varies for x in operands) and all(kind_of(x) == "f" for x in equation.outvars)


def _range_of(values: Any) -> Range:
    is_known = not isinstance(values, jax.core.Tracer) and isinstance(values.dtype, np.dtype)
    if not is_known or values.dtype.kind not in "biuf":
        return Range(is_stuck=True, is_given=True)
    values = np.asarray(values)
    if not values.size:
        return Range(0, 0, is_whole=True, is_given=True)
    if values.ndim:
        low, high = float(values.min()), float(values.max())
    else:
        low = high = float(values)
    # A lone infinity mostly rules values out, or starts a maximum. `_result` sees if it is more.
    has_poles = math.isnan(low) or bool(values.ndim and not math.isfinite(low + high))
    if math.isnan(low):
        low, high = UNBOUNDED
    has_zero = low <= 0 <= high and not values.all()
    is_whole = values.dtype.kind != "f" or (low % 1 == 0 and (values == np.floor(values)).all())
    if values.ndim and not is_whole:
        low, high = _with_rounding(low, high)
    return Range(low, high, False, has_zero, has_poles, is_whole, is_given=True)


def _with_rounding(low: float, high: float) -> Bounds:
    """Widen bounds by what rounding to float32 can add. Their signs stay."""
    return low * (1 - math.copysign(_ROUNDING, low)), high * (1 + math.copysign(_ROUNDING, high))


def _in_type(found: Range, aval: Any) -> Range:
    """Widen a range of integers that may have wrapped around to all that their type holds."""
    kind = getattr(getattr(aval, "dtype", None), "kind", "f")
    if kind not in "biu":
        return found
    limits = (0, 1) if kind == "b" else (np.iinfo(aval.dtype).min, np.iinfo(aval.dtype).max)
    if not limits[0] <= found.low <= found.high <= limits[1]:
        found = found._replace(low=limits[0], high=limits[1])
    if found.is_whole and not found.has_poles:
        return found
    return found._replace(is_whole=True, has_poles=False)


def _mixed(operands: Sequence[Range]) -> Range:
    """Give the flags of a result in which all operands meet, without bounds."""
    varies = any(x.varies for x in operands)
    return Range(
        varies=varies,
        is_stuck=any(x.has_poles or (x.varies and x.is_stuck) for x in operands),
        has_poles=any(x.has_poles for x in operands),
        sources=frozenset().union(*(x.sources for x in operands)),
    )


def _joined(parts: Sequence[Range]) -> Range:
    """Give the range of an array whose entries each come from one of the parts."""
    mixed = _mixed(parts)
    return mixed._replace(
        low=min(x.low for x in parts),
        high=max(x.high for x in parts),
        is_stuck=any(x.is_stuck or (x.varies != mixed.varies and _may_be_unit(x)) for x in parts),
        is_whole=all(x.is_whole for x in parts),
        is_given=all(x.is_given for x in parts),
    )


def _may_be_unit(found: Range) -> bool:
    """Tell whether an entry may be 1 or -1. With 0, those are where slopes are infinite."""
    return found.low <= 1 <= found.high or found.low <= -1 <= found.high


def _chosen_by(choice: Range, found: Range) -> Range:
    if choice.varies and not found.varies:
        return found._replace(varies=True, is_given=False)
    return found


def _increment(body: Any, input_place: int, output_place: int) -> float | None:
    """Find the constant that each step of a loop adds to one part of its state, if there is one."""
    jaxpr = opened(body)[0]
    before, after = jaxpr.invars[input_place], jaxpr.outvars[output_place]
    if after is before:
        return 0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "add" and equation.outvars[0] is after:
            left, right = equation.invars
            if left is before and isinstance(right, Literal) and kind_of(right) == "i":
                return float(right.val)
    return None


def _counted(initial: Range, increment: float | None, length: int) -> Range:
    """Give the range of a part of a loop's state, over all of its steps."""
    low, high = UNBOUNDED
    if increment is not None:
        total = increment * max(length - 1, 0)
        low, high = initial.low + min(total, 0), initial.high + max(total, 0)
    is_stuck = initial.is_stuck or (not initial.varies and _may_be_unit(initial))
    return _joined([initial])._replace(low=low, high=high, is_stuck=is_stuck)


def _result(equation: Any, operands: list[Range]) -> Range:
    name = equation.primitive.name
    if name in _MOVES:
        return _moved(equation, operands)
    if name in _JOINS:
        return _placed(equation, operands)
    mixed = _mixed(operands)
    if name in ("ceil", "floor"):
        # As for the exponent of a norm, by which `expm` scales. Every product would be guarded.
        mixed = mixed._replace(has_poles=False)
    # As where an upper limit is np.inf. A flag times inf only chooses.
    meets_a_float = any(x.varies and not x.is_whole for x in operands)
    if name in ("add", "div", "mul", "sub") and meets_a_float and any(map(_is_infinite, operands)):
        mixed = mixed._replace(has_poles=True)
    low, high = bounds_of(equation, operands)
    if not low <= high:
        low, high = UNBOUNDED
    is_whole = name in _KEEP_WHOLE and all(x.is_whole for x in operands)
    if not is_whole and equation.outvars and kind_of(equation.outvars[0]) == "f":
        low, high = _with_rounding(low, high)
    return mixed._replace(
        low=low,
        high=high,
        is_stuck=mixed.has_poles or _is_stuck(name, operands, mixed.varies, (low, high)),
        has_poles=mixed.has_poles or (name in _POLES and is_singular(equation, operands)),
        is_whole=is_whole or name in ("ceil", "floor", "iota", "round", "sign"),
        is_given=name == "convert_element_type" and operands[0].is_given,
    )


def _is_infinite(found: Range) -> bool:
    return not found.varies and found.low == found.high and math.isinf(found.low)


def _moved(equation: Any, operands: list[Range]) -> Range:
    source, *indices = operands
    params = equation.params
    if equation.primitive.name == "slice" and source.by_member is not None:
        cuts = map(slice, params["start_indices"], params["limit_indices"])
        return _range_of(source.by_member[:, *cuts])._replace(sources=source.sources)
    found = source._replace(by_member=None, columns=())
    if not indices:
        return found
    if params.get("mode") == jax.lax.GatherScatterMode.FILL_OR_DROP:
        sizes = [equation.invars[0].aval.shape[at] for at in params["dimension_numbers"][2]]
        if indices[0].low < 0 or indices[0].high >= min(sizes, default=math.inf):
            found = found._replace(low=-math.inf, high=math.inf)
    return _chosen_by(_mixed(indices), found)


def _placed(equation: Any, operands: list[Range]) -> Range:
    name = equation.primitive.name
    parts = operands[_JOINS[name]]
    if name == "select_n":
        choice = operands[0]
        # A literal -inf or NaN is how a density rules values out.
        parts = [x if x.sources or x.varies else x._replace(has_poles=False) for x in parts]
        if choice.low == choice.high and 0 <= choice.low < len(parts):
            parts = [parts[int(choice.low)]]
        elif choice.varies:
            # Of the constants that the position chooses, only zero is no harmless stand-in.
            parts = [x._replace(varies=True) for x in parts]
    found = _chosen_by(_mixed(operands), _joined(parts))
    if name != "concatenate" or equation.outvars[0].aval.shape[-1] != len(parts):
        return found
    are_columns = all(atom.aval.shape[-1] == 1 for atom in equation.invars)
    return found._replace(columns=tuple(parts) if are_columns else ())


def _is_stuck(name: str, operands: list[Range], varies: bool, bounds: Bounds) -> bool:
    if name in ("mul", "dot_general", "pow"):
        return any(x.is_stuck for x in operands)
    if name == "div":
        return operands[0].is_stuck
    if varies:
        return all(x.is_stuck for x in operands if x.varies)
    if name in _KEEP_ZEROS:
        return operands[0].is_stuck
    return not name.startswith("reduce_") and bounds[0] <= 0 <= bounds[1]

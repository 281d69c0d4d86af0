"""Which members of `fit_each` may share a trace, in which their numbers are arguments.

In a single fit NumPy and Python compute with the data, in 64 bits or exactly. In a shared trace JAX
does. That is the same model only while no integer wraps around, no index is out of range, and no
comparison or rounding turns on a last digit.
"""

from typing import Any

import numpy as np

from iterlap_jax._model.narrowing import loss_from_narrowing
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._unstable.bounds import Range, kind_of
from iterlap_jax._unstable.integers import find_suspects
from iterlap_jax._unstable.jax import is_decision
from iterlap_jax._unstable.ranges import Analysis, Visit

# A single float has no spread by which to judge its rounding. This large, it may be a timestamp.
_LARGEST_SCALAR = 2**15
# Bounds that are closer than this, relative to their size, may cross by rounding.
_MARGIN = 1e-4
_COMPARISONS = "eq", "ge", "gt", "le", "lt", "ne"


def can_share(closed: Any, inputs: list[np.ndarray], size: int) -> np.ndarray:
    """Tell for each of `size` members whether the trace computes what a single fit would.

    The `inputs` are the trace's last, each with a leading axis of members.
    """
    is_safe = np.ones(size, bool)
    for values in [] if has_x64() else inputs:
        is_safe &= _survives_narrowing(values)
    if _is_exact(closed, inputs):
        return is_safe
    for member in np.flatnonzero(is_safe):
        is_safe[member] = size > 1 and _is_exact(closed, [x[member, None] for x in inputs])
    return is_safe


def _survives_narrowing(values: np.ndarray) -> np.ndarray:
    if values.ndim == 1 and values.dtype.kind == "f":
        return ~(abs(values) > _LARGEST_SCALAR)
    if not loss_from_narrowing(values):
        return np.ones(len(values), bool)
    return np.array([not loss_from_narrowing(own) for own in values])


def _is_exact(closed: Any, inputs: list[np.ndarray]) -> bool:
    analysis = Analysis(closed, inputs, follows_floats=False)
    if find_suspects(analysis):
        return False
    own_data = set(range(len(inputs)))
    return not any(
        _may_differ(visit)
        for visit in analysis.visits
        if not visit.result.varies and not own_data.isdisjoint(visit.result.sources)
    )


def _may_differ(visit: Visit) -> bool:
    """Tell whether NumPy may have another result than JAX, for an operation on the data."""
    equation, operands, _ = visit
    name = equation.primitive.name
    if name in ("div", "rem") and kind_of(equation.outvars[0]) in ("i", "u"):
        return operands[1].low <= 0 <= operands[1].high
    if not is_decision(equation):
        return False
    exact_up_to = 2.0 ** (np.finfo(equation.invars[0].aval.dtype).nmant + 1)
    data = [x for x in operands if x.sources]
    if all(x.is_whole and max(-x.low, x.high) <= exact_up_to for x in data):
        return False
    if name in _COMPARISONS:
        is_test_of_nan = equation.invars[0] is equation.invars[1]
        return not (is_test_of_nan or _is_clear(*operands) or _is_clear(*operands[::-1]))
    # Rounding keeps the signs and the order of given numbers.
    keeps_order = name in ("argmax", "argmin", "sign", "sort", "top_k")
    is_test_of_zero = name == "convert_element_type" and kind_of(equation.outvars[0]) == "b"
    return not (operands[0].is_given and (keeps_order or is_test_of_zero))


def _is_clear(one: Range, other: Range) -> bool:
    """Tell whether rounding cannot change how two operands compare."""
    if other.low == other.high and np.isinf(other.low):
        return True
    if other.low == other.high == 0:
        return one.is_given or one.low >= 0 or one.high <= 0
    return other.low - one.high > _MARGIN * abs(other.low)

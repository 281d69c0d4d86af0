"""Integers that overflow, and indices out of range. JAX passes over both in silence."""

import functools
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._unstable.bounds import Range, kind_of
from iterlap_jax._unstable.control_flow import OPENERS, RUNNERS
from iterlap_jax._unstable.jax import PLAIN_CALLS, bind, inner_jaxprs, interpret, place_of
from iterlap_jax._unstable.ranges import Analysis, Visit

_ENTRYWISE = "add", "convert_element_type", "integer_pow", "mul", "neg", "square", "sub"
_TOTALS = "cumprod", "cumsum", "dot_general", "reduce_prod", "reduce_sum", "scatter-add"
# Random numbers and hashes wrap these around on purpose, entry by entry.
_WRAPPING_TYPES = np.uint32, np.uint64
_SOLVER_PACKAGES = frozenset({"diffrax", "equinox"})
ALL_SUSPECTS, NO_SUSPECT = -1, -2


def find_suspects(analysis: Analysis) -> list[Visit]:
    """List the equations whose ranges leave room for an overflow or an index out of range."""
    found = [visit for visit in analysis.visits if may_overflow(visit) or _may_leave_range(visit)]
    # No bound is known on a solver's counters, and checking them would compile the solver again.
    return [visit for visit in found if not _is_solvers_counter(visit)]


def _is_solvers_counter(visit: Visit) -> bool:
    """Tell whether a suspect is a solver's own work on integers that have no known bound."""
    integers = visit.operands if may_overflow(visit) else index_ranges(visit)
    has_no_bound = any(x.high - x.low >= np.iinfo(np.uint32).max for x in integers)
    folders = PurePath(place_of(visit.equation).file_name).parts
    return has_no_bound and not _SOLVER_PACKAGES.isdisjoint(folders)


def may_overflow(visit: Visit) -> bool:
    """Tell whether arithmetic on the data may give an integer that its type cannot hold."""
    equation, operands, result = visit
    output = equation.outvars[0]
    name = equation.primitive.name
    if name not in _ENTRYWISE + _TOTALS or kind_of(output) not in ("i", "u") or result.varies:
        return False
    if name in _ENTRYWISE and output.aval.dtype in _WRAPPING_TYPES:
        return False
    limits = np.iinfo(output.aval.dtype)
    if not (result.sources or output.aval.shape) and operands[0][:2] == (limits.min, limits.max):
        return False  # These are the bits of a float, as in JAX's special functions.
    return result.low < limits.min or result.high > limits.max


def index_limits(equation: Any) -> list[int]:
    """Give the greatest value that each column of an equation's index may have."""
    name, params = equation.primitive.name, equation.params
    shape = equation.invars[0].aval.shape
    if name == "gather":
        axes = params["dimension_numbers"].start_index_map
        return [shape[axis] - params["slice_sizes"][axis] for axis in axes]
    if name == "dynamic_slice":
        return [size - part for size, part in zip(shape, params["slice_sizes"], strict=True)]
    return [shape[axis] - 1 for axis in params["dimension_numbers"].scatter_dims_to_operand_dims]


def index_ranges(visit: Visit) -> Sequence[Range]:
    """Give the range of each column of an equation's index."""
    if visit.equation.primitive.name == "dynamic_slice":
        return visit.operands[1:]
    index = visit.operands[1]
    return index.columns or [index] * len(index_limits(visit.equation))


def _may_leave_range(visit: Visit) -> bool:
    equation = visit.equation
    name = equation.primitive.name
    if not name.startswith(("dynamic_slice", "gather", "scatter")):
        return False
    pairs = zip(index_ranges(visit), index_limits(equation), strict=True)
    columns = [(index, limit) for index, limit in pairs if not index.varies]
    if name.startswith("scatter"):
        # Dropping such writes is a common idiom, so only data that count from 1 are suspect.
        is_open = any(x.sources and (x.low, x.high) == (1, limit + 1) for x, limit in columns)
    else:
        is_open = any(index.low < 0 or index.high > limit for index, limit in columns)
    return is_open and not _is_provided_for(equation)


def _is_provided_for(equation: Any) -> bool:
    """Tell whether an index out of range is provided for, or shows itself as NaN."""
    mode = equation.params["mode"] if equation.primitive.name == "gather" else None
    if mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return False
    if mode == lax.GatherScatterMode.FILL_OR_DROP:
        # Integers have no NaN, so `jnp.take` gives the least of them.
        output = equation.outvars[0]
        is_signed = kind_of(output) == "i"
        return not is_signed or equation.params["fill_value"] != np.iinfo(output.aval.dtype).min
    # The others do not record whether their mode was asked for. `vmap` makes `x[index]` clip.
    return place_of(equation).is_deliberate


def run_disturbed(closed: Any, suspects: list[Visit], which: Array, *inputs: Array) -> list[Array]:
    """Run a trace, with other values in the entries where a suspect does go wrong.

    The results change only if such an entry is used. `which` is a place among the `suspects`,
    `ALL_SUSPECTS` or `NO_SUSPECT`.
    """
    by_result = {visit.equation.outvars[0]: (place, visit) for place, visit in enumerate(suspects)}

    def run(closed: Any, *inputs: Array) -> list[Array]:
        return interpret(closed, inputs, lambda value, _: value, step)

    def step(equation: Any, operands: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if name in PLAIN_CALLS:
            return run(next(inner_jaxprs(equation)), *operands)
        if name in OPENERS and (parts := OPENERS[name](equation)):
            bodies = [functools.partial(run, body) for body in parts[0]]
            return RUNNERS[name](bodies, operands, **parts[1])
        results = bind(equation.primitive, equation.params, operands)
        if not results or equation.outvars[0] not in by_result:
            return results
        place, visit = by_result[equation.outvars[0]]
        find = _has_overflowed if may_overflow(visit) else _is_out_of_range
        is_wrong = find(equation, operands, results[0]) & (
            (which == place) | (which == ALL_SUSPECTS)
        )
        return [jnp.where(is_wrong, _another(results[0]), results[0])]

    return run(closed, *inputs)


def _has_overflowed(equation: Any, operands: list[Array], result: Array) -> Array:
    """Compare with the same arithmetic in floats, which are coarse but do not wrap around."""
    name, params = equation.primitive.name, equation.params
    floats = [jnp.asarray(operand, np.float32) for operand in operands]
    if name == "scatter-add":
        rough = lax.scatter_add(floats[0], operands[1], floats[2], params["dimension_numbers"])
    else:
        types = {key: floats[0].dtype for key, x in params.items() if isinstance(x, np.dtype)}
        (rough,) = bind(equation.primitive, params | types, floats)
    return abs(rough - result.astype(np.float32)) > np.iinfo(result.dtype).max / 64


def _is_out_of_range(equation: Any, operands: list[Array], result: Array) -> Array:
    name = equation.primitive.name
    index = jnp.stack(operands[1:]) if name == "dynamic_slice" else jnp.asarray(operands[1])
    limits = np.broadcast_to(np.array(index_limits(equation), np.int32), index.shape)
    is_outside = ((index < 0) | (index > limits)).any(axis=-1)
    if name == "gather":
        spread = jnp.expand_dims(is_outside, equation.params["dimension_numbers"].offset_dims)
        return jnp.broadcast_to(spread, result.shape)
    return is_outside.any()


def _another(values: Array) -> Array:
    """Give other values that keep within the usual supports, such as that of a probability."""
    if values.dtype == bool:
        return ~values
    if jnp.issubdtype(values.dtype, jnp.integer):
        return jnp.where(values == 0, 1, values // 2).astype(values.dtype)
    return jnp.where(values == 0, 0.1, 0.9 * values)

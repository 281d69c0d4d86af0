"""JAX's primitives on arrays that are longer than their true sizes.

Along every axis, the padding repeats the last true entry. So most operations need no change, and
none meets a value that the true data would not have given it. Sums leave the padding out, and
whatever moves entries restores it. A primitive without a rule here runs only at its true shapes.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._unstable.control_flow import RUNNERS
from iterlap_jax._unstable.jax import bind

# An int if it is that of the padded array. Sizes that are equal for all members are one object.
Size = Any

ENTRYWISE = frozenset(
    """abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e bitcast_convert_type cbrt ceil clamp clz complex conj
    convert_element_type copy copy_p cos cosh cospi digamma div eq eq_to erf erf_inv erfc exp
    exp2 exp2m1 expm1 floor fma fmuladd ge gt igamma igammac imag integer_pow is_finite le le_to
    lgamma log log1p log2 log2p1 logistic lt lt_to max min mul mulhi ne neg nextafter not
    one_minus_square or polygamma polynomial population_count pow real reduce_precision
    regularized_incomplete_beta rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sinpi sqrt square stage stop_gradient sub tan tanh tanpi
    xor zeta
    """.split()  # noqa: SIM905
)
_BLIND_TO_REPEATS = (
    *("argmax", "argmin", "reduce_and", "reduce_max", "reduce_min", "reduce_or"),
    *("squeeze", "stack", "transpose", "unstack"),
)


class Padded(NamedTuple):
    """One equation of a trace at the padded shapes, with its operands and the true sizes."""

    equation: Any
    operands: list[Any]
    shapes: list[tuple[Size, ...]]
    result_shapes: list[tuple[Size, ...]]
    offsets: tuple[Size, ...]

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    def plainly(self, *operands: Any, **changes: Any) -> list[Array]:
        """As it was traced, but for these changes."""
        return bind(self.equation.primitive, self.params | changes, operands or self.operands)


class Rule(NamedTuple):
    """Equations with equal `form` differ only in sizes, which `run` takes into account."""

    form: Callable[[Any], Hashable]
    run: Callable[[Padded], list[Array]] = Padded.plainly
    offsets: Callable[[Any], Sequence[int]] = lambda _: ()


def _all_but(*names: str) -> Callable[[Any], Hashable]:
    return lambda equation: tuple(x for name, x in equation.params.items() if name not in names)


def _ragged(shape: Sequence[Size], axes: Sequence[int] | None = None) -> list[int]:
    return [
        at for at in (range(len(shape)) if axes is None else axes) if type(shape[at]) is not int
    ]


def _places(length: int, size: Size) -> Any:
    return jnp.minimum(np.arange(length, dtype=np.int32), size - 1)


def _take(values: Array, places: Any, axis: int) -> Array:
    return jnp.take(values, places, axis=axis, mode="clip")


def _masked(values: Array, shape: Sequence[Size], axes: Sequence[int] | None, filler: Any) -> Array:
    for axis in _ragged(shape, axes):
        is_true = lax.broadcasted_iota(np.int32, np.shape(values), axis) < shape[axis]
        values = lax.select(is_true, values, lax.full_like(values, filler))
    return values


def _refilled(values: Array, shape: Sequence[Size], axes: Sequence[int] | None = None) -> Array:
    for axis in _ragged(shape, axes):
        values = _take(values, _places(values.shape[axis], shape[axis]), axis)
    return values


def _flipped(values: Array, shape: Sequence[Size], axes: Sequence[int]) -> Array:
    for axis in axes:
        values = _take(values, shape[axis] - 1 - _places(values.shape[axis], shape[axis]), axis)
    return values


def _reduce(identity: int, step: Padded) -> list[Array]:
    return step.plainly(_masked(step.operands[0], step.shapes[0], step.params["axes"], identity))


def _multiply(step: Padded) -> list[Array]:
    parts = zip(step.operands, step.shapes, step.params["dimension_numbers"][0], strict=True)
    return step.plainly(*(_masked(*part, 0) for part in parts))


def _accumulate(step: Padded) -> list[Array]:
    (shape,), axes = step.shapes, [step.params["axis"]]
    if not (step.params["reverse"] and _ragged(shape, axes)):
        return [_refilled(step.plainly()[0], shape, axes)]
    (sums,) = step.plainly(_flipped(step.operands[0], shape, axes), reverse=False)
    return [_flipped(sums, shape, axes)]


def _count(step: Padded) -> list[Array]:
    (values,), size = step.plainly(), step.result_shapes[0][step.params["dimension"]]
    return [jnp.minimum(values, jnp.asarray(size - 1, values.dtype))]


def _window(step: Padded, starts: Sequence[Size], strides: Any = None, part: int = 0) -> Array:
    values, lengths = step.operands[0], step.equation.outvars[part].aval.shape
    axes = zip(starts, strides or itertools.repeat(1), step.result_shapes[part], strict=False)
    for axis, (start, stride, size) in enumerate(axes):
        if type(start) is int and type(size) is int:
            values = lax.slice_in_dim(
                values, start, start + max(0, (size - 1) * stride + 1), stride, axis
            )
        elif size is not step.shapes[0][axis]:
            values = _take(values, start + stride * _places(lengths[axis], size), axis)
    return values


def _slice_at(step: Padded) -> list[Array]:
    limits = zip(step.operands[1:], step.shapes[0], step.result_shapes[0], strict=True)
    starts = [jnp.clip(jnp.asarray(at, np.int32), 0, whole - size) for at, whole, size in limits]
    return [_window(step, starts)]


def _split(step: Padded) -> list[Array]:
    axis, starts, parts = step.params["axis"], [0] * len(step.shapes[0]), []
    for part, shape in enumerate(step.result_shapes):
        parts.append(_window(step, starts, part=part))
        starts[axis] += shape[axis]
    return parts


def _concatenate(step: Padded) -> list[Array]:
    (whole,), axis = step.plainly(), step.params["dimension"]
    if not _ragged(step.result_shapes[0], [axis]):
        return [whole]
    places = sources = _places(whole.shape[axis], step.result_shapes[0][axis])
    ends = itertools.accumulate(shape[axis] for shape in step.shapes)
    for part, shape, end in zip(step.operands, step.shapes, ends, strict=True):
        sources = sources + jnp.where(places >= end, np.shape(part)[axis] - shape[axis], 0)
    return [_take(whole, sources, axis)]


def _reshape(step: Padded) -> list[Array]:
    (old,), (new,), lengths = step.shapes, step.result_shapes, step.params["new_sizes"]
    kept = [[x if type(x) is int else [id(x)] for x in shape] for shape in (old, new)]
    if [x for x in kept[0] if x != 1] == [x for x in kept[1] if x != 1]:
        return step.plainly()
    flat: Any = 0
    for axis, size in enumerate(new):
        flat = flat * size + jnp.minimum(lax.broadcasted_iota(np.int32, lengths, axis), size - 1)
    index = []
    for size in reversed(old):
        flat, place = jnp.divmod(flat, size)
        index.append(place)
    return [jnp.asarray(step.operands[0])[*reversed(index)]]


def _sort(step: Padded) -> list[Array]:
    (shape, *_), axis = step.shapes, step.params["dimension"]
    is_padding = _masked(jnp.zeros(np.shape(step.operands[0]), np.int32), shape, [axis], 1)
    found = step.plainly(is_padding, *step.operands, num_keys=step.params["num_keys"] + 1)
    return [_refilled(values, shape, [axis]) for values in found[1:]]


def _shapes_of(equation: Any) -> list[tuple[int, ...]]:
    return [atom.aval.shape for atom in equation.invars]


def _gather_form(equation: Any) -> Hashable:
    params, numbers = equation.params, equation.params["dimension_numbers"]
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def of_axis(axis: int, window: int, size: int) -> Hashable:
        if axis in numbers.start_index_map:
            # An index past the end gives the last entry, as the padding does, unless it `fills`.
            return (window, size) if fills or window != 1 else None
        is_whole = window == size or axis in numbers.operand_batching_dims
        return None if is_whole else (window, size)

    axes = map(of_axis, itertools.count(), params["slice_sizes"], _shapes_of(equation)[0])
    return numbers, params["mode"], repr(params["fill_value"]), *axes


def _scatter_form(equation: Any) -> Hashable:
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    shape, _, updates = _shapes_of(equation)
    single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    axes = [axis for axis in range(len(shape)) if axis not in single]
    windows = [
        None
        if shape[axis] == updates[own] and axis not in numbers.scatter_dims_to_operand_dims
        else (shape[axis], updates[own])
        for axis, own in zip(axes, numbers.update_window_dims, strict=True)
    ]
    return numbers, mode, mode == lax.GatherScatterMode.CLIP and shape, *windows


def _scatter(adds: bool, step: Padded) -> list[Array]:
    values, places, updates = step.operands
    updates = _masked(updates, step.shapes[2], None, 0) if adds else updates
    changes = {"unique_indices": False, "indices_are_sorted": False}
    return [_refilled(step.plainly(values, places, updates, **changes)[0], step.shapes[0])]


def _pad_form(equation: Any) -> Hashable:
    pairs = zip(equation.params["padding_config"], _shapes_of(equation)[0], strict=True)
    return tuple((edges, (edges[0] < 0 or any(edges[1:])) and size) for edges, size in pairs)


def _matrix_form(equation: Any) -> Hashable:
    return _all_but()(equation), _shapes_of(equation)[0][-2:]


def scan(
    bodies: list[Any], operands: list[Array], steps: Size, options: dict[str, Any]
) -> list[Array]:
    """Run a scan whose further steps repeat a true one, and so meet no new values."""
    count = options["num_carried"]
    stacked = options["num_stacked"]

    def body(*inputs: Array) -> list[Array]:
        """The state comes twice: as the next step takes it, and as the last step left it."""
        *given, advances = inputs
        end = len(given) - stacked
        held = given[end - 2 * count : end - count]
        results = bodies[0](*given[: end - count], *given[end:])
        following = [jnp.where(advances, *pair) for pair in zip(results, held, strict=False)]
        return [*following, *results]

    # In reverse the padding comes first, and repeats the first true step.
    advances = np.arange(options["length"], dtype=np.int32) < steps - (not options["reverse"])
    end = len(operands) - stacked
    doubled = [*operands[:end], *operands[end - count :], advances]
    sizes = {"num_carried": 2 * count, "num_stacked": stacked + 1}
    found = RUNNERS["scan"]([body], doubled, **options | sizes)[count:]
    return [*found[:count], *(_refilled(rows, [steps]) for rows in found[count:])]


_CUMULATIVE = ("cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum")
RULES: dict[str, Rule] = {
    **dict.fromkeys((*ENTRYWISE, *_BLIND_TO_REPEATS), Rule(_all_but())),
    **dict.fromkeys(_CUMULATIVE, Rule(_all_but(), _accumulate)),
    **dict.fromkeys(("cholesky", "triangular_solve"), Rule(_matrix_form)),
    "broadcast_in_dim": Rule(_all_but("shape")),
    "concatenate": Rule(_all_but(), _concatenate),
    "dot_general": Rule(_all_but(), _multiply),
    "dynamic_slice": Rule(_all_but("slice_sizes"), _slice_at),
    "gather": Rule(_gather_form, lambda step: step.plainly(unique_indices=False)),
    "iota": Rule(_all_but("shape"), _count),
    "pad": Rule(_pad_form),
    "reduce_prod": Rule(_all_but(), functools.partial(_reduce, 1)),
    "reduce_sum": Rule(_all_but(), functools.partial(_reduce, 0)),
    "reshape": Rule(
        lambda x: x.params["dimensions"] and (x.params["dimensions"], *_shapes_of(x)), _reshape
    ),
    "rev": Rule(
        _all_but(), lambda x: [_flipped(x.operands[0], x.shapes[0], x.params["dimensions"])]
    ),
    "scatter": Rule(_scatter_form, functools.partial(_scatter, False)),
    "scatter-add": Rule(_scatter_form, functools.partial(_scatter, True)),
    "slice": Rule(
        _all_but("start_indices", "limit_indices"),
        lambda step: [_window(step, step.offsets, step.params["strides"])],
        lambda equation: equation.params["start_indices"],
    ),
    "sort": Rule(_all_but(), _sort),
    "split": Rule(_all_but("sizes"), _split),
}

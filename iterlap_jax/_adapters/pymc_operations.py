"""The operations that have no JAX form in PyTensor, or one that falls short of PyMC's own."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special, stats

from iterlap_jax._checks import is_traced
from iterlap_jax._unstable.pytensor import ASSERTIONS, INDEXING, name_of


def _erfcx(x: Array) -> Array:
    # In jax 0.12.1, the second derivative of `special.erfcx` fails for arrays.
    return 2 * jnp.exp(x**2 + special.log_ndtr(-(2**0.5) * x))


@jax.custom_jvp
def _betainc(a: Array, b: Array, x: Array) -> Array:
    return special.betainc(a, b, x)


@functools.partial(_betainc.defjvp, symbolic_zeros=True)
def _betainc_change(inputs: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    """JAX has no derivative in `a` or `b`, which a hurdle negative binomial or a censored t needs.

    Central differences serve, since gradients only shape the proposal and values weigh it.
    """
    value = _betainc(*inputs)
    a, b, x = jnp.broadcast_arrays(*(jnp.asarray(part, value.dtype) for part in inputs))
    step = float(np.finfo(value.dtype).eps) ** 0.25
    factors = np.array([1 + step, 1 - step], value.dtype).reshape(2, *[1] * value.ndim)
    slopes = (
        lambda: jnp.subtract(*_betainc(a[None] * factors, b[None], x[None])) / (2 * step * a),
        lambda: jnp.subtract(*_betainc(a[None], b[None] * factors, x[None])) / (2 * step * b),
        lambda: stats.beta.pdf(x, a, b),
    )
    pairs = zip(slopes, changes, strict=True)
    terms = (slope() * change for slope, change in pairs if not isinstance(change, SymbolicZero))
    return value, sum(terms, jnp.zeros_like(value)).astype(value.dtype)


@jax.custom_jvp
def _hyp2f1(*inputs: Array) -> Array:
    """Call SciPy, as PyTensor does. JAX cuts the series short, and is 63% low at z = 0.999."""
    dtype = jnp.result_type(*inputs, float)
    inputs = tuple(jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in inputs)))

    def compute(*arrays: Any) -> np.ndarray:
        return np.asarray(scipy.special.hyp2f1(*map(np.asarray, arrays)), dtype)

    return jax.pure_callback(compute, inputs[0], *inputs, vmap_method="broadcast_all")


@functools.partial(_hyp2f1.defjvp, symbolic_zeros=True)
def _hyp2f1_change(inputs: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    """The slope in z is exact, and those in the parameters are central differences."""
    value = _hyp2f1(*inputs)
    a, b, c, z = inputs
    step = float(np.finfo(value.dtype).eps) ** 0.25

    def slope(place: int) -> Array:
        if place == 3:
            return a * b / c * _hyp2f1(a + 1, b + 1, c + 1, z)
        ends = [
            _hyp2f1(*inputs[:place], inputs[place] + x, *inputs[place + 1 :]) for x in (step, -step)
        ]
        return (ends[0] - ends[1]) / (2 * step)

    terms = (slope(at) * x for at, x in enumerate(changes) if not isinstance(x, SymbolicZero))
    return value, sum(terms, jnp.zeros_like(value)).astype(value.dtype)


def _is_positive_definite(matrix: Array) -> Array:
    return jnp.isfinite(jnp.linalg.cholesky(matrix)).all(axis=(-2, -1))


_OWN_FORMS: dict[str, Callable[..., Array]] = {
    "BetaInc": _betainc,
    "Erfcx": _erfcx,
    "Hyp2F1": _hyp2f1,
    # PyTensor's has a NaN gradient near zero, as in the survival function of a censored law.
    "Log1mexp": lambda x: jax.nn.log1mexp(-x),
    "PosDefMatrix": _is_positive_definite,
    "Softplus": jax.nn.softplus,
    "ZeroGrad": jax.lax.stop_gradient,
}


def jax_form(operation: Any, node: Any = None, **options: Any) -> Callable[..., Any]:
    """Like PyTensor's `jax_funcify`."""
    from pytensor.link.jax.dispatch import jax_funcify

    if name_of(operation) in _OWN_FORMS:
        return _OWN_FORMS[name_of(operation)]
    if name_of(operation) in ASSERTIONS and _reads_values(node.inputs[1:]):
        return functools.partial(_asserting, operation.exc_type, operation.msg)
    if name_of(operation) == "SplineWrapper":
        return _linear_spline(operation.spline)
    if name_of(operation) == "UnravelIndex" and operation.order == "F":
        return lambda indices, dims: jnp.unravel_index(indices, tuple(dims)[::-1])[::-1]
    if getattr(operation, "ignore_duplicates", False) and not operation.set_instead_of_inc:
        return _adding_once(operation, node, **options)
    function = jax_funcify(operation, node=node, **options)
    return _with_checked_indices(function, node) if name_of(operation) in INDEXING else function


def _linear_spline(spline: Any) -> Callable[[Array], Array]:
    """Give the form of the density of `pm.Interpolated`, which is zero beyond its points."""
    knots, heights = spline.get_knots(), spline.get_coeffs()
    if len(knots) != len(heights) or spline(knots[-1] + 1) != 0:
        raise NotImplementedError("Only the linear splines of pm.Interpolated have one")
    return lambda x: jnp.interp(x, knots, heights, left=0, right=0)


def _adding_once(operation: Any, node: Any, **options: Any) -> Callable[..., Array]:
    """Give the form of NumPy's `x[index] += y`, in which an index that repeats counts once."""
    setting = copy.copy(operation)
    setting.set_instead_of_inc = True
    put = jax_form(setting, node, **options)
    return lambda x, *rest: x + put(jnp.zeros_like(x), *rest)


def numpy_or_jax_form(operation: Any, node: Any = None, **options: Any) -> Callable[..., Any]:
    """For a graph whose shapes follow from its inputs. What is known must stay so, for JAX."""
    in_jax = functools.cache(lambda: jax_form(operation, node, **options))

    def compute(*inputs: Any) -> Any:
        if name_of(operation) in ("Shape", "Shape_i"):
            inputs = (np.broadcast_to(0.0, np.shape(inputs[0])),)
        elif name_of(operation) in ASSERTIONS and not is_traced(inputs[1:]):
            operation.perform(node, [None, *inputs[1:]], [[None]])
            return inputs[0]
        elif name_of(operation) == "Reshape" and is_traced(inputs[0]):
            return inputs[0].reshape(tuple(map(int, inputs[1])))
        if is_traced(inputs):
            # NumPy's own methods do not take a traced index.
            is_indexed = name_of(operation) in INDEXING
            return in_jax()(jnp.asarray(inputs[0]) if is_indexed else inputs[0], *inputs[1:])
        results: list[list[Any]] = [[None] for _ in node.outputs]
        with np.errstate(all="ignore"):
            operation.perform(node, jax.device_get(list(inputs)), results)
        return results[0][0] if len(results) == 1 else [result for (result,) in results]

    return compute


def _reads_values(conditions: list[Any]) -> bool:
    """Whether they depend on the values of a graph's inputs. Shapes are constants by now."""
    from pytensor.graph import Constant, graph_inputs

    return not all(isinstance(source, Constant) for source in graph_inputs(conditions))


def _asserting(kind: type[Exception], message: str, value: Array, *conditions: Array) -> Array:
    """PyTensor's form drops an assertion. This one raises, and so counts as a solver that fails."""

    def check(holds: Any) -> np.float32:
        if not np.all(holds):
            raise kind(message)
        return np.float32(0)

    holds = jnp.stack([jnp.all(condition) for condition in conditions]).all()
    zero = jax.pure_callback(
        check, jax.ShapeDtypeStruct((), np.float32), holds, vmap_method="sequential"
    )
    return value + zero.astype(jnp.result_type(value))


def _with_checked_indices(function: Callable[..., Any], node: Any) -> Callable[..., Any]:
    """Raise for an index out of range, as when groups count from 1. JAX would take the nearest."""
    num_arrays = 2 if "Inc" in name_of(node.op) else 1

    def checked(*inputs: Any) -> Any:
        arrays, indices = inputs[:num_arrays], inputs[num_arrays:]
        if not is_traced(indices):
            blanks = [np.zeros(np.shape(array), np.int8) for array in arrays]
            node.op.perform(node, [*blanks, *jax.device_get(indices)], [[None]])
        return function(*inputs)

    return checked


def shield_branches(graph: Any) -> None:
    """Let no gradient leave a branch of a `switch` where the other branch is taken.

    PyMC computes both, as for the two tails of a truncated normal. Where the unused one overflows,
    JAX's gradient is 0·∞. Shapes within a branch may grow, so `graph` is good for JAX alone.
    """
    import pytensor.tensor as pt
    from pytensor.gradient import zero_grad
    from pytensor.graph import Constant

    for switch in filter(_is_choice, graph.toposort()):
        for side in (1, 2):
            inside = _own_nodes(graph, switch, side)
            for node in inside:
                for slot, source in enumerate(list(node.inputs)):
                    is_float = np.dtype(source.dtype).kind == "f"
                    if is_float and source.owner not in inside and not isinstance(source, Constant):
                        pair = [source, zero_grad(source)][:: 1 if side == 1 else -1]
                        shielded = pt.switch(switch.inputs[0], *pair)
                        graph.change_node_input(node, slot, shielded, check=False)


def _is_choice(node: Any) -> bool:
    """Whether it is a switch, but for one that rules out parameters: they need no gradient."""
    from pytensor.graph import Constant

    if name_of(node.op) != "Switch":
        return False
    condition, *branches = node.inputs
    rules_out = any(isinstance(x, Constant) and np.all(x.data == -np.inf) for x in branches)
    return isinstance(condition, Constant) or not rules_out


def _own_nodes(graph: Any, switch: Any, side: int) -> dict[Any, None]:
    """The elementwise nodes that serve one branch and nothing else, in a fixed order."""
    from pytensor.tensor.elemwise import Elemwise

    inside: dict[Any, None] = {}
    waiting = [switch.inputs[side]]
    while waiting:
        node = waiting.pop().owner
        if node is None or node in inside or not isinstance(node.op, Elemwise):
            continue
        clients = [client for output in node.outputs for client in graph.clients[output]]
        if all(user in inside or (user, slot) == (switch, side) for user, slot in clients):
            inside[node] = None
            waiting += node.inputs
    return inside

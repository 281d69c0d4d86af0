"""JAX's traces, the names of its primitives and of their parameters, and XLA's options."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxpr_as_fun
from jax.extend.source_info_util import user_context

__all__ = ["Literal", "jaxpr_as_fun", "user_context"]

T = TypeVar("T")

# Calls that need not have a rule for `vmap`.
FOREIGN_CALLS = ("pure_callback", "ffi_call")
CUSTOM_JVP, CUSTOM_VJP, CUSTOM_VMAP = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
# Each calls the one trace among its parameters.
PLAIN_CALLS = ("jit", "remat2", CUSTOM_JVP, CUSTOM_VJP, CUSTOM_VMAP)
# What they compute depends on the width of their operands.
TYPED_CALLS = (*FOREIGN_CALLS, "io_callback", "debug_callback", "bitcast_convert_type")
INDEXING = ("dynamic_slice", "dynamic_update_slice")
PRODUCTS = ("dot_general", "conv_general_dilated")
LOOP = "while"
# Their results jump, so the last digit of an operand can change them wholly.
_DECISIONS = frozenset(
    "argmax argmin ceil eq eq_to floor ge gt le le_to lt lt_to ne rem round sign top_k".split()  # noqa: SIM905
)
# Forward mode through a custom_vjp traces to this primitive, and fails only when compiled.
UNCOMPILABLE = "custom_lin"

WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
QUICK_COMPILING = {"xla_backend_optimization_level": 1}
UNOPTIMISED = {"xla_backend_optimization_level": 0}
ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep

# Those of `x[index]` for a constant and a tracer, of `x.at[index]`, and of `segment_sum`.
_INDEXING_FILES = "array.py", "array_methods.py", "scatter.py"


def skips_optimisations() -> bool:
    """Whether the user has told JAX to compile quickly."""
    return jax.config.values["jax_disable_most_optimizations"]


def is_jaxpr(item: Any) -> bool:
    """Whether `item` is a trace, with its constants or without."""
    return hasattr(item, "eqns")


def opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    """A trace and its constants. Before jax 0.12, one without constants has a class of its own."""
    return (closed.jaxpr, closed.consts) if hasattr(closed, "consts") else (closed, ())


def like_jaxpr(new: Any, old: Any) -> Any:
    """A result of `make_jaxpr` in the class of `old`."""
    return new if hasattr(old, "consts") else new.jaxpr


def literal_value(atom: Any) -> np.ndarray:
    """A plain copy of a `Literal`'s number."""
    return np.array(atom.val, atom.aval.dtype)


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    """The traces among an equation's parameters."""
    return _jaxprs_among(equation.params)


def _jaxprs_among(params: dict[str, Any]) -> Iterator[Any]:
    for parameter in params.values():
        yield from filter(
            is_jaxpr, parameter if isinstance(parameter, tuple | list) else [parameter]
        )


def equations_in(jaxpr: Any) -> Iterator[Any]:
    """The equations of a trace, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations_in(inner)


def primitives_in(jaxpr: Any) -> frozenset[str]:
    """The names of all that a trace computes with."""
    return frozenset(equation.primitive.name for equation in equations_in(jaxpr))


def bind(primitive: Any, params: dict[str, Any], operands: Sequence[Any]) -> list[Array]:
    """The results of one equation."""
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    closed: Any,
    inputs: Sequence[T],
    lift: Callable[[Any, Any], T],
    step: Callable[[Any, list[T]], Sequence[T]],
    equations: Sequence[Any] | None = None,
) -> list[T]:
    """Run a trace on values of any kind: `lift(constant, type)`, and `step(equation, operands)`.

    If `equations` are given, only those are run.
    """
    jaxpr, constants = opened(closed)
    values = {var: lift(x, var.aval) for var, x in zip(jaxpr.constvars, constants, strict=True)}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> T:
        return lift(literal_value(atom), atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns if equations is None else equations:
        with user_context(traceback_of(equation)):
            results = step(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def traceback_of(equation: Any) -> Any:
    """Give the calls that made an equation. Within `user_context`, new equations inherit them."""
    return equation.source_info.traceback


class Place(NamedTuple):
    """Where an equation was written."""

    text: str  # As " in f (model.py, line 3)", or empty.
    # Whether the code there calls one of the indexing functions of `lax`, or names a mode.
    is_deliberate: bool
    file_name: str = ""


def place_of(equation: Any) -> Place:
    """Find the innermost caller of an equation that is no part of JAX."""
    traceback = traceback_of(equation)
    if traceback is None:
        return Place("", False)
    called = ""
    for frame, code in zip(traceback.frames, traceback.raw_frames()[0], strict=True):
        if is_in_jax(frame.file_name):
            called = frame.file_name
            continue
        text = f" in {code.co_name} ({os.path.basename(frame.file_name)}, line {frame.line_num})"
        names_mode = any(isinstance(x, tuple) and "mode" in x for x in code.co_consts)
        is_deliberate = names_mode or not called.endswith(_INDEXING_FILES)
        return Place(text, is_deliberate, frame.file_name)
    # It lies within one of JAX's own compiled functions.
    return Place("", True)


def is_in_jax(file_name: str) -> bool:
    """Tell whether a source file is one of JAX's."""
    return file_name.startswith(_JAX_FOLDER)


def is_jaxs_own(equation: Any) -> bool:
    """Whether JAX defines both a function and its custom rules, as for `logaddexp`."""
    parts = [opened(value)[0] for value in equation.params.values()]
    places = [part.debug_info.func_src_info or "" for part in parts if hasattr(part, "debug_info")]
    return all(_JAX_FOLDER in place and "custom_derivatives" not in place for place in places)


def is_decision(equation: Any) -> bool:
    """Tell whether an equation compares, ranks or rounds floats."""
    name = equation.primitive.name
    if name == "convert_element_type":
        jumps = equation.params["new_dtype"].kind in "biu"
    else:
        jumps = name in _DECISIONS or (name == "sort" and len(equation.invars) > 1)
    return jumps and any(getattr(x.aval.dtype, "kind", "") == "f" for x in equation.invars)


def num_constants(equation: Any) -> int:
    """How many of the first operands of a call with a custom rule were closed over."""
    return equation.params["num_consts"]


def name_of_call(equation: Any) -> str:
    """That of the function which a `jit` calls."""
    return equation.params["name"]


def depends_on_platform(equation: Any) -> bool:
    """Whether a `cond` is JAX's `platform_dependent`."""
    return equation.params.get("branches_platforms") is not None


def without_callback(equation: Any, is_meant: Callable[[Any], bool]) -> dict[str, Any]:
    """An equation's parameters, less its pure callback if that `is_meant`."""
    if equation.primitive.name == "pure_callback" and is_meant(equation.params["callback"]):
        return equation.params | {"callback": None}
    return equation.params


def order_of_log_gamma(equation: Any) -> int | None:
    """Which derivative of the log gamma function an equation takes, if at most the second."""
    if equation.primitive.name == "polygamma":
        order = equation.invars[0]
        return 2 if isinstance(order, Literal) and order.val == 1 else None
    return {"lgamma": 0, "digamma": 1}.get(equation.primitive.name)


def as_call(equation: Any, function: Callable[..., Array]) -> Any:
    """An equation with the same operands and result, which calls `function` on those."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def with_equations(item: Any, change: Callable[[Any], Any]) -> Any:
    """A trace with `change(equation)` for each of its equations, at any depth."""
    if type(item) in (tuple, list):
        return type(item)(with_equations(part, change) for part in item)
    if not is_jaxpr(item):
        return item
    if opened(item)[0] is not item:
        return item.replace(jaxpr=with_equations(item.jaxpr, change))

    def rewrite(equation: Any) -> Any:
        params = {name: with_equations(value, change) for name, value in equation.params.items()}
        return change(equation.replace(params=params))

    return item.replace(eqns=list(map(rewrite, item.eqns)))


def with_present_precision(primitive: Any, params: dict[str, Any]) -> dict[str, Any]:
    """An equation's parameters, with all products in the precision that is asked for now."""
    setting = jax.config.jax_default_matmul_precision
    wanted = (jax.lax.Precision(setting),) * 2 if setting in ("default", "highest") else None

    def is_stale(primitive: Any, params: dict[str, Any]) -> bool:
        return primitive.name in PRODUCTS and wanted not in (None, params["precision"])

    def renew(equation: Any) -> Any:
        if not is_stale(equation.primitive, equation.params):
            return equation
        return equation.replace(params=equation.params | {"precision": wanted})

    if is_stale(primitive, params):
        return params | {"precision": wanted}
    inner = (one for jaxpr in _jaxprs_among(params) for one in equations_in(jaxpr))
    if any(is_stale(one.primitive, one.params) for one in inner):
        return {name: with_equations(value, renew) for name, value in params.items()}
    return params


def rewritten(
    function: Callable[..., Any], rewrite: Callable[[Any], Any], *examples: Any
) -> Callable[..., Any]:
    """`function` of arguments like `examples`, with `rewrite(trace)` in place of its trace."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*examples)
    run, structure = jaxpr_as_fun(rewrite(closed)), jax.tree.structure(output)
    return lambda *args: jax.tree.unflatten(structure, run(*jax.tree.leaves(args)))


def with_callbacks(closed: Any, wrap: Callable[[Any, tuple[Any, ...]], Any]) -> Any:
    """A trace with `wrap(callback, result_types)` for each of its pure callbacks."""

    def change(equation: Any) -> Any:
        if equation.primitive.name != "pure_callback":
            return equation
        callback = wrap(equation.params["callback"], equation.params["result_avals"])
        return equation.replace(params=equation.params | {"callback": callback})

    return with_equations(closed, change)

"""JAX's primitives as the named operations of a saved file.

The names and their settings are the file format. If JAX renames a primitive or a parameter,
`describe` must change, and `OPERATIONS` must not.
"""

import enum
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._unstable.control_flow import OPENERS
from iterlap_jax._unstable.equinox import is_runtime_check
from iterlap_jax._unstable.jax import (
    PLAIN_CALLS,
    depends_on_platform,
    inner_jaxprs,
    jaxpr_as_fun,
    primitives_in,
)

_AS_IN_LAX = """abs acos acosh add asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac
    imag is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter polygamma pow real
    rem rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt
    square stop_gradient sub tan tanh zeta""".split()  # noqa: SIM905


def _in_lax(name: str) -> Callable[..., Any]:
    """Look a function up only when it is called, so that its removal breaks nothing else."""
    return lambda *args, **options: operator.attrgetter(name)(lax)(*args, **options)


def _type(name: str | None) -> Any:
    return name and jax.dtypes.canonicalize_dtype(np.dtype(name))


def _gather(x: Array, at: Array, numbers: Any, sizes: Any, mode: str, fill: Any) -> Array:
    numbers = lax.GatherDimensionNumbers(*numbers)
    return lax.gather(x, at, numbers, sizes, mode=lax.GatherScatterMode[mode], fill_value=fill)


def _scatter(function: Any, x: Array, at: Array, new: Array, numbers: Any, mode: str) -> Array:
    numbers = lax.ScatterDimensionNumbers(*numbers)
    return function(x, at, new, numbers, mode=lax.GatherScatterMode[mode])


def _dynamic_slice(x: Array, *rest: Any) -> Array:
    # A negative index has been counted from the end already.
    return lax.dynamic_slice(x, rest[:-1], rest[-1], allow_negative_indices=False)


def _dynamic_update_slice(x: Array, new: Array, *at: Array) -> Array:
    return lax.dynamic_update_slice(x, new, at, allow_negative_indices=False)


def _convolve(x: Array, kernel: Array, *settings: Any) -> Array:
    given = dict(zip(_CONVOLUTION.split(), settings, strict=True))
    given["dimension_numbers"] = lax.ConvDimensionNumbers(*given["dimension_numbers"])
    return lax.conv_general_dilated(x, kernel, **given)


def _solve(a: Array, b: Array, *flags: bool) -> Array:
    return lax.linalg.triangular_solve(a, b, **dict(zip(_SOLVE_FLAGS, flags, strict=True)))


def _svd(a: Array, is_full: bool, has_vectors: bool) -> Any:
    found: Any = lax.linalg.svd(a, full_matrices=is_full, compute_uv=has_vectors)
    return (found[1], found[0], found[2]) if has_vectors else found


_SOLVE_FLAGS = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
_CONVOLUTION = "window_strides padding lhs_dilation rhs_dilation dimension_numbers "
_CONVOLUTION += "feature_group_count batch_group_count"
_SCATTERS = "scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"

# By name: a function of the operands and then the settings, and the names of those settings.
OPERATIONS: dict[str, tuple[Callable[..., Any], str]] = {
    **{name: (_in_lax(name), "") for name in _AS_IN_LAX},
    **{name: (_in_lax(f"bitwise_{name}"), "") for name in ("and", "not", "or", "xor")},
    **{
        f"reduce_{kind}": (_in_lax(f"reduce_{kind}"), "axes")
        for kind in ("and", "max", "min", "or", "prod", "sum", "xor")
    },
    **{
        f"cum{kind}": (_in_lax(f"cum{kind}"), "axis reverse")
        for kind in ("logsumexp", "max", "min", "prod", "sum")
    },
    **{
        name: (
            functools.partial(_scatter, _in_lax(name.replace("-", "_"))),
            "dimension_numbers mode",
        )
        for name in _SCATTERS
    },
    "add_any": (_in_lax("add"), ""),
    "copy": (jnp.asarray, ""),
    "log2": (jnp.log2, ""),
    "regularized_incomplete_beta": (_in_lax("betainc"), ""),
    # In these orders NaN is last.
    "eq_to": (lambda a, b: (a == b) | (jnp.isnan(a) & jnp.isnan(b)), ""),
    "le_to": (lambda a, b: (a <= b) | jnp.isnan(b), ""),
    "lt_to": (lambda a, b: (a < b) | (~jnp.isnan(a) & jnp.isnan(b)), ""),
    "integer_pow": (_in_lax("integer_pow"), "y"),
    "round": (lambda x, way: lax.round(x, lax.RoundingMethod[way]), "rounding_method"),
    "convert_element_type": (lambda x, to: lax.convert_element_type(x, _type(to)), "new_dtype"),
    "bitcast_convert_type": (lambda x, to: lax.bitcast_convert_type(x, _type(to)), "new_dtype"),
    "iota": (lambda to, *rest: lax.broadcasted_iota(_type(to), *rest), "dtype shape dimension"),
    "empty": (lambda shape, to: jnp.zeros(shape, _type(to)), "shape dtype"),
    "broadcast_in_dim": (_in_lax("broadcast_in_dim"), "shape broadcast_dimensions"),
    "reshape": (_in_lax("reshape"), "new_sizes dimensions"),
    "squeeze": (_in_lax("squeeze"), "dimensions"),
    "transpose": (_in_lax("transpose"), "permutation"),
    "rev": (_in_lax("rev"), "dimensions"),
    "tile": (jnp.tile, "reps"),
    "pad": (_in_lax("pad"), "padding_config"),
    "slice": (_in_lax("slice"), "start_indices limit_indices strides"),
    "split": (_in_lax("split"), "sizes axis"),
    "unstack": (lambda x, axis: jnp.unstack(x, axis=axis), "axis"),
    "stack": (lambda *given: jnp.stack(given[:-1], given[-1]), "axis"),
    "concatenate": (lambda *given: lax.concatenate(given[:-1], given[-1]), "dimension"),
    "dynamic_slice": (_dynamic_slice, "slice_sizes"),
    "dynamic_update_slice": (_dynamic_update_slice, ""),
    "gather": (_gather, "dimension_numbers slice_sizes mode fill_value"),
    "argmax": (lambda x, axes, to: lax.argmax(x, axes[0], _type(to)), "axes index_dtype"),
    "argmin": (lambda x, axes, to: lax.argmin(x, axes[0], _type(to)), "axes index_dtype"),
    "sort": (lambda *given: lax.sort(given[:-3], *given[-3:]), "dimension is_stable num_keys"),
    "top_k": (lambda x, k, axis: lax.top_k(x, k, axis=axis), "k axis"),
    "dot_general": (
        lambda a, b, numbers, to: lax.dot_general(a, b, numbers, "highest", _type(to)),
        "dimension_numbers preferred_element_type",
    ),
    "conv_general_dilated": (_convolve, _CONVOLUTION),
    "fft": (
        lambda x, kind, lengths: lax.fft(x, lax.FftType[kind], lengths),
        "fft_type fft_lengths",
    ),
    "cholesky": (functools.partial(_in_lax("linalg.cholesky"), symmetrize_input=False), ""),
    "triangular_solve": (_solve, " ".join(_SOLVE_FLAGS)),
    "lu": (_in_lax("linalg.lu"), ""),
    "eigh": (lambda a, lower: lax.linalg.eigh(a, lower=lower, symmetrize_input=False), "lower"),
    "qr": (
        lambda a, pivots, is_full: lax.linalg.qr(a, pivoting=pivots, full_matrices=is_full),
        "pivoting full_matrices",
    ),
    "svd": (_svd, "full_matrices compute_uv"),
}
# These have inner formulas, and their settings go by name.
_CONTROL = "cond", "scan", "while"
# Parameters that change no value. An operation with any other that is set cannot be stored.
_HINTS = frozenset(
    """accuracy algorithm indices_are_sorted input_dtype out_sharding precision sharding
    unique_indices update_consts use_magma weak_type""".split()  # noqa: SIM905
)
_USUAL = ("sort_eigenvalues", True), ("is_stable", True)


def _sinpi(x: Array) -> Array:
    whole = jnp.round(x)
    return (1 - 2 * (whole % 2)) * jnp.sin(np.pi * (x - whole))


def _cospi(x: Array) -> Array:
    whole = jnp.round(x)
    return (1 - 2 * (whole % 2)) * jnp.sin(np.pi * (0.5 - abs(x - whole)))


def _polynomial(x: Array, *coefficients: Array) -> Array:
    return functools.reduce(lambda total, own: total * x + own, coefficients[::-1], 0 * x)


def _bits_of(x: Array) -> list[Array]:
    """Give `x` shifted by each number of its bits."""
    return [lax.shift_right_logical(x, x.dtype.type(at)) for at in range(8 * x.dtype.itemsize)]


# Newer primitives are stored as older ones, so that every release of JAX can read them.
_IN_OLDER_TERMS: dict[str, Callable[..., Any]] = {
    "acospi": lambda x: jnp.arccos(x) / np.pi,
    "asinpi": lambda x: jnp.arcsin(x) / np.pi,
    "atan2pi": lambda y, x: jnp.arctan2(y, x) / np.pi,
    "atanpi": lambda x: jnp.arctan(x) / np.pi,
    "clz": lambda x: sum((bits == 0).astype(x.dtype) for bits in _bits_of(x)),
    "cospi": _cospi,
    "exp2m1": lambda x: jnp.expm1(math.log(2) * x),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "log2p1": lambda x: jnp.log1p(x) / math.log(2),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": _polynomial,
    "population_count": lambda x: sum(bits & 1 for bits in _bits_of(x)),
    "sinpi": _sinpi,
    "tanpi": lambda x: _sinpi(x) / _cospi(x),
    **dict.fromkeys(
        ("device_put", "name", "optimization_barrier", "sharding_constraint", "stage"), lambda *x: x
    ),
}


class NotArithmeticError(Exception):
    """Its text names an operation that a file cannot hold, such as a call to Python."""


def describe(equation: Any) -> tuple[Any, Sequence[Any]] | None:
    """An equation's settings and its inner traces, or None if it is no operation of a file."""
    name = equation.primitive.name
    if name in OPERATIONS:
        stored = OPERATIONS[name][1].split()
        for key, value in equation.params.items():
            if key not in stored and not _is_implied(name, key, value):
                raise NotArithmeticError(f"{name} with {key}")
        return [_plain(equation.params[key]) for key in stored], ()
    opened = OPENERS[name](equation) if name in _CONTROL else None
    return opened and ({key: _plain(value) for key, value in opened[1].items()}, opened[0])


def _is_implied(name: str, key: str, value: Any) -> bool:
    """Tell whether a parameter that a file does not store is as its reader will have it."""
    if value is None or key in _HINTS:
        return True
    # A plain scatter has a function only from `x.at[index].apply`.
    return name != "scatter" if key == "update_jaxpr" else (key, value) in _USUAL


def _plain(setting: Any) -> Any:
    if isinstance(setting, tuple | list | range):
        return list(map(_plain, setting))
    if isinstance(setting, enum.Enum | np.dtype):
        return setting.name
    return setting.item() if isinstance(setting, np.generic | np.ndarray) else setting


def spelt_out(equation: Any) -> Any:
    """A trace that gives the values of an equation by simpler operations."""
    name, params = equation.primitive.name, equation.params
    if name in PLAIN_CALLS:
        return next(inner_jaxprs(equation))

    def simpler(*operands: Any) -> Any:
        if name in _IN_OLDER_TERMS:
            return _IN_OLDER_TERMS[name](*operands)
        if name == "cond" and depends_on_platform(equation):
            # The last branch is the one for any platform.
            return jaxpr_as_fun(params["branches"][-1])(*operands[1:])
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            own = *operands[first : first + lengths.solve], *operands[sum(lengths) :]
            return jaxpr_as_fun(params["jaxprs"].solve)(*own)
        if name == "platform_index" or (
            name == "pure_callback" and is_runtime_check(params["callback"])
        ):
            return [_unknown(var.aval) for var in equation.outvars]
        if name == "call_hi_primitive":
            return params["_prim"].expand(*params["_prim"].in_tree.unflatten(operands))
        # Other libraries' primitives, such as Equinox's, are written in JAX.
        return equation.primitive.impl(*operands, **params)

    try:
        found = jax.make_jaxpr(simpler)(*(atom.aval for atom in equation.invars))
    except Exception as error:
        raise NotArithmeticError(name) from error
    if name != "cond" and name in primitives_in(found):
        raise NotArithmeticError(name)
    return found


def _unknown(aval: Any) -> Array:
    return jnp.full(
        aval.shape, np.nan if jnp.issubdtype(aval.dtype, np.floating) else 0, aval.dtype
    )

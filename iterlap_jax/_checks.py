"""Checks of arguments, with errors that name the argument, what came and what is expected."""

import importlib
import math
import numbers
from collections.abc import Collection
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# What JAX raises when code asks for the value of a traced array.
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class AlteredModelError(ValueError):
    """JAX would compute another model than the one that the user wrote."""


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a transformation, and so has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether the caller is inside `jit`, `scan` or the like, where even a constant is traced."""
    return is_traced(jax.device_put(0))


def inside_transformation(*trees: Any) -> bool:
    """Whether a computation on `trees` would be traced."""
    return is_traced(trees) or is_staged()


def check_integer(name: str, value: Any, least: int) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, allow_low: bool = False
) -> float:
    """`value` as a float above `low` and below `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, got {value!r}")
    number = float(value)
    if not (low < number < high or (allow_low and number == low)):
        raise ValueError(
            f"{name} must be in {'[' if allow_low else '('}{low}, {high}), got {value}"
        )
    return number


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def check_callable(name: str, value: Any) -> None:
    """Require a function."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {type(value).__name__}")


def check_args(args: Any) -> tuple[Any, ...]:
    """Require a tuple of data."""
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one argument write args=(data,)"
        )
    return args


def check_key(key: Any) -> None:
    """Require one typed or legacy key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        is_one_key = key.shape == ()
    else:
        is_one_key = dtype == jnp.uint32 and key.ndim == 1 and len(key) > 1
    if not is_one_key:
        came = repr(key) if dtype is None else f"an array of {dtype} with shape {key.shape}"
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), got {came}")


def key_data(key: Any) -> Array:
    """The words of one typed or legacy key."""
    check_key(key)
    return key if key.dtype == jnp.uint32 else jax.random.key_data(key)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say what to install."""
    library = module.partition(".")[0]
    try:
        # ArviZ 1 registers NumPyro lazily. Importing a submodule first would then run it twice.
        vars(importlib.import_module(library))
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {library}: run `pip install {library}`, or install iterlap_jax with its "
            f"extra, as iterlap_jax[{extra}]"
        ) from error

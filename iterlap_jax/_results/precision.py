"""float64 fits in a process that has x64 off, as that of a PyMC user usually has.

Such a fit holds and returns NumPy arrays, since JAX would round its own at their next use.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from iterlap_jax._checks import inside_transformation
from iterlap_jax._numerics.compiling import has_x64

P = ParamSpec("P")
T = TypeVar("T")
X64_ADVICE = 'enable x64 with jax.config.update("jax_enable_x64", True)'
# The fields of a `Fit` that its pytree lacks.
DROPPED = "_record", "_tried", "_circumstances", "_left_out"


@contextlib.contextmanager
def local_x64(*arguments: Any) -> Iterator[None]:
    """Compute in 64 bits. JAX cannot switch to them within a transformation."""
    if not has_x64() and inside_transformation(arguments):
        raise TypeError(f"This fit is in float64. To use it under jit or vmap, {X64_ADVICE}")
    with jax.enable_x64(True):
        yield


def _in_numpy(tree: T) -> T:
    """`tree` with NumPy arrays for its JAX arrays."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def kept_in_float64(fit: T) -> T:
    """`fit` as such a fit."""
    changed: Any = _in_numpy(fit)
    dropped = {name: vars(fit)[name] for name in DROPPED}
    return dataclasses.replace(changed, _needs_x64=True, **dropped)


def lacks_x64(item: Any) -> bool:
    """Whether `item` is such a fit, or its mixture, and x64 is still off."""
    return getattr(item, "_needs_x64", False) is True and not has_x64()


def in_own_precision(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, which also takes such a fit or mixture."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not any(map(lacks_x64, (*args, *kwargs.values()))):
            return function(*args, **kwargs)
        with local_x64(args, kwargs):
            return _in_numpy(function(*args, **kwargs))

    return call

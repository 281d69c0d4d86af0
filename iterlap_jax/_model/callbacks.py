"""Functions that call back into Python, as solvers do to compute or to raise.

A search visits points far from the mass, where a solver may give up. That must cost the point its
value, and not end the fit.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from iterlap_jax._unstable.equinox import is_runtime_check
from iterlap_jax._unstable.jax import rewritten, with_callbacks


@dataclasses.dataclass(frozen=True)
class _Forgiving:
    """A callback whose results are NaN if it raises."""

    callback: Callable[..., Any]
    result_types: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        # Once its first callback has returned, a check would wait for input from the terminal.
        if not is_runtime_check(self.callback):
            try:
                return self.callback(*args)
            except Exception:
                pass
        return [
            np.full(
                kind.shape, np.nan if jnp.issubdtype(kind.dtype, jnp.inexact) else 0, kind.dtype
            )
            for kind in self.result_types
        ]


def point_by_point(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function` of arguments like `examples`, with NaN from a callback that raises.

    `vmap` loops over it, so that one point's failure spoils no other. It has no derivatives.
    """
    forgiving = rewritten(function, lambda closed: with_callbacks(closed, _Forgiving), *examples)
    return sequential_vmap(forgiving)

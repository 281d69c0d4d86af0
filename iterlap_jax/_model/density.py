"""The user's density as a frozen function of one flat unconstrained vector."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._model.arguments import Call, trace_call
from iterlap_jax._model.audit import Audited, Named, audited
from iterlap_jax._model.space import Space


def trace_density(call: Call, space: Space, start: Array, named: Named | None = None) -> Audited:
    """Trace and audit the density as it is now. `start` is a point where it should be finite.

    An error names the `named` arrays, or by default those of the call.
    """
    point = generic_point(start)

    def trace_form(form: Call) -> Audited:
        density = functools.partial(flat_log_density, form, space)
        return audited(density, point, named or call.arrays)

    def evaluate(form: Call, _: Audited) -> Array:
        return flat_log_density(form, space, jnp.asarray(point))

    return trace_call(call, trace_form, evaluate)


def generic_point(point: Any) -> Any:
    """A point nearby, where no term vanishes as a slope's does at zero."""
    offsets = np.sqrt(np.arange(2, 2 + point.size)) % 1 + 0.1
    return point + offsets.astype(point.dtype)


def flat_log_density(logdensity_fn: Any, space: Space, point: Array) -> Array:
    """The log density at an unconstrained point, with the Jacobian."""
    position, log_jacobian = space.constrain(point)
    return checked_scalar(logdensity_fn(position)).astype(point.dtype) + log_jacobian


def checked_scalar(value: Any) -> Array:
    """What a density has returned."""
    if not isinstance(value, Array | np.ndarray | np.number | float):
        raise TypeError(f"logdensity_fn must return a scalar, got {type(value).__name__}")
    if jnp.shape(value) != ():
        raise ValueError(
            f"logdensity_fn must return a scalar, got shape {jnp.shape(value)}. Sum its terms"
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(f"logdensity_fn must return a real float, got {jnp.result_type(value)}")
    return jnp.asarray(value)

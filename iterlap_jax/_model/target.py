"""The user's density as a function of one flat vector, with its derivatives."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._checks import NEEDS_VALUES
from iterlap_jax._model.closure import Closure
from iterlap_jax._model.space import Space
from iterlap_jax._numerics.loops import map_in_chunks, on_cpu

# How many intermediate numbers one chunk of evaluations may hold.
_CPU_CHUNK_ENTRIES = 2**22
_ACCELERATOR_CHUNK_ENTRIES = 2**28

_Density = Callable[[Array], Array]
_Derivative = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Target:
    """A traced log density. `constants` holds the data and whatever else it closed over."""

    evaluate: Callable[[list[Array], Array], Array]
    constants: list[Array]
    detached_constants: list[Array]
    width: int  # How many points may be evaluated at once.
    forward_gradient: bool
    reverse_hessian: bool

    def log_density(self, point: Array) -> Array:
        """The log density, cut off from outer derivatives: nothing differentiates the search."""
        return self.evaluate(self.detached_constants, point)

    def value_and_grad(self, point: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        return _value_and_grad(self.log_density, self.forward_gradient)(point)

    def values(self, points: Array) -> Array:
        """Log densities of many points. NaN counts as outside the support."""
        values = map_in_chunks(self.log_density, self.width, points)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    def values_and_grads(self, points: Array) -> tuple[Array, Array]:
        """Log densities and gradients of many points."""
        return map_in_chunks(self.value_and_grad, self.width, points)

    def expand(self, point: Array, frame: Array, lanes: int = 1) -> tuple[Array, Array, Array]:
        """Value, gradient and Hessian of `z -> log_density(point + frame @ z)` at zero.

        `lanes` says how many expansions share the memory budget.
        """
        product = _hessian_product(self.value_and_grad, self.reverse_hessian)
        width = max(1, self.width // (2 * lanes))
        values, gradients, products = map_in_chunks(lambda v: product(point, v), width, frame.T)
        hessian = products @ frame
        return values[0], gradients[0] @ frame, 0.5 * (hessian + hessian.T)


def flat_log_density(density: Closure, space: Space, point: Array) -> Array:
    """The user's log density at an unconstrained point, with the Jacobian."""
    logdensity_fn, args = density.open()
    position, log_jacobian = space.constrain(point)
    try:
        value = logdensity_fn(position, *args)
    except NEEDS_VALUES as error:
        error.add_note(
            "The position and all numbers in args are traced. Use jax.numpy and jnp.where on "
            "them, and bind sizes with functools.partial instead of passing them in args."
        )
        raise
    if not isinstance(value, Array | np.ndarray | np.number | float):
        raise TypeError(f"logdensity_fn must return a scalar, got {type(value).__name__}")
    if jnp.shape(value) != ():
        raise ValueError(
            f"logdensity_fn must return a scalar, got shape {jnp.shape(value)}. Sum its terms"
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(f"logdensity_fn must return a real float, got {jnp.result_type(value)}")
    return jnp.asarray(value).astype(point.dtype) + log_jacobian


def trace_target(log_density: _Density, point: Array) -> Target:
    """Trace `log_density` once, and find the modes of autodiff that it supports."""
    closed = jax.make_jaxpr(log_density)(point)

    @jax.jit
    def evaluate(constants: list[Array], point: Array) -> Array:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, point)[0]

    constants = list(closed.consts)
    detached = lax.stop_gradient(constants)
    modes = False, False
    if _uses(closed.jaxpr, "while", "custom_vjp_call"):
        modes = _find_modes(functools.partial(evaluate, detached), point)
    return Target(evaluate, constants, detached, chunk_width(closed.jaxpr), *modes)


def chunk_width(program: Any) -> int:
    """At how many points a traced function may be evaluated at once."""
    budget = _CPU_CHUNK_ENTRIES if on_cpu() else _ACCELERATOR_CHUNK_ENTRIES
    width = 2 ** int(math.log2(max(1, budget // max(1, _intermediate_size(program)))))
    # Too few points to fill a vector register are slower together than one by one.
    return 1 if on_cpu() and width < 8 else width


def _value_and_grad(log_density: _Density, forward: bool) -> _Derivative:
    if not forward:
        return jax.value_and_grad(log_density)

    def forward_mode(point: Array) -> tuple[Array, Array]:
        gradient, value = jax.jacfwd(lambda x: (log_density(x),) * 2, has_aux=True)(point)
        return value, gradient

    return forward_mode


def _hessian_product(value_and_grad: _Derivative, reverse: bool) -> _Derivative:
    def product(point: Array, direction: Array) -> tuple[Array, Array, Array]:
        if reverse:
            (value, gradient), pull_back = jax.vjp(value_and_grad, point)
            return value, gradient, pull_back((jnp.zeros_like(value), direction))[0]
        (value, gradient), (_, change) = jax.jvp(value_and_grad, (point,), (direction,))
        return value, gradient, change

    return product


def _find_modes(log_density: _Density, point: Array) -> tuple[bool, bool]:
    """The first workable choice of (forward-mode gradient, reverse-mode Hessian)."""
    failure = None
    for forward_gradient, reverse_hessian in ((False, False), (False, True), (True, False)):
        product = _hessian_product(_value_and_grad(log_density, forward_gradient), reverse_hessian)
        try:
            traced = jax.make_jaxpr(product)(point, point)
        except (TypeError, ValueError, NotImplementedError) as error:
            failure = error
            continue
        # Forward mode through a custom_vjp traces to this primitive, then fails to compile.
        if not _uses(traced.jaxpr, "custom_lin"):
            return forward_gradient, reverse_hessian
    raise TypeError(
        "logdensity_fn must be twice differentiable by JAX, but neither forward nor reverse "
        "mode works. A lax.while_loop allows only forward mode, and a custom_vjp (such as "
        "odeint) only reverse mode, so one density cannot use both."
    ) from failure


def _inner_programs(equation: Any) -> Iterator[Any]:
    for parameter in equation.params.values():
        for item in parameter if isinstance(parameter, tuple | list) else (parameter,):
            if hasattr(item, "eqns"):
                yield item


def _uses(program: Any, *primitives: str) -> bool:
    return any(
        equation.primitive.name in primitives
        or any(_uses(inner, *primitives) for inner in _inner_programs(equation))
        for equation in program.eqns
    )


def _intermediate_size(program: Any) -> int:
    """How many numbers one evaluation produces: a bound on what its gradient keeps."""
    total = 0
    for equation in program.eqns:
        inner = sum(map(_intermediate_size, _inner_programs(equation)))
        own = sum(getattr(output.aval, "size", 0) for output in equation.outvars)
        total += max(own, inner * equation.params.get("length", 1))
    return total

"""A density's gradient and Hessian products, by whichever modes of autodiff it supports."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from iterlap_jax._model.control_flow import inner_jaxprs

_Density = Callable[[Array], Array]


class Derivatives(NamedTuple):
    """A log density, and how to differentiate it."""

    log_density: _Density
    forward_gradient: bool = False
    reverse_hessian: bool = False

    def value_and_grad(self, point: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        if not self.forward_gradient:
            return jax.value_and_grad(self.log_density)(point)
        gradient, value = jax.jacfwd(lambda x: (self.log_density(x),) * 2, has_aux=True)(point)
        return value, gradient

    def hessian_product(self, point: Array, direction: Array) -> tuple[Array, Array, Array]:
        """The log density, its gradient, and its Hessian times `direction`."""
        if self.reverse_hessian:
            (value, gradient), pull_back = jax.vjp(self.value_and_grad, point)
            return value, gradient, pull_back((jnp.zeros_like(value), direction))[0]
        (value, gradient), (_, change) = jax.jvp(self.value_and_grad, (point,), (direction,))
        return value, gradient, change


def differentiate(log_density: _Density, point: Any) -> Derivatives:
    """The first workable choice of modes, for points like `point`."""
    if not _uses(jax.make_jaxpr(log_density)(point), "while", "custom_vjp_call"):
        return Derivatives(log_density)
    failure = None
    for modes in ((False, False), (False, True), (True, False)):
        derivatives = Derivatives(log_density, *modes)
        try:
            traced = jax.make_jaxpr(derivatives.hessian_product)(point, point)
        except (TypeError, ValueError, NotImplementedError) as error:
            failure = error
            continue
        # Forward mode through a custom_vjp traces to this primitive, then fails to compile.
        if not _uses(traced, "custom_lin"):
            return derivatives
    raise TypeError(
        "logdensity_fn must be twice differentiable by JAX, but neither forward nor reverse "
        "mode works. A lax.while_loop allows only forward mode, and a custom_vjp (such as "
        "odeint) only reverse mode, so one density cannot use both."
    ) from failure


def _uses(jaxpr: Any, *primitives: str) -> bool:
    return any(
        equation.primitive.name in primitives
        or any(_uses(inner, *primitives) for inner in inner_jaxprs(equation))
        for equation in jaxpr.eqns
    )

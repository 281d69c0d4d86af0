"""A density's gradient and Hessian products, by whichever means it supports."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from iterlap_jax._model.callbacks import point_by_point
from iterlap_jax._model.program import Program, types_of
from iterlap_jax._model.widening import narrow_types, widened
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.compiling import Recent, signature
from iterlap_jax._unstable.jax import CUSTOM_VJP, FOREIGN_CALLS, LOOP, UNCOMPILABLE, primitives_in

# A direction is about one sd long, or else far longer.
_LONGEST_STEP = 0.05
_CHOICES = Recent(16)


class Derivatives(NamedTuple):
    """Functions of a density and a point."""

    value: Callable[..., Array]
    value_and_grad: Callable[..., tuple[Array, Array]]
    # With a direction: the value, the gradient, and the Hessian times the direction.
    hessian_product: Callable[..., tuple[Array, Array, Array]]
    is_first_order: bool = False  # Whether the products come from differences of gradients.
    is_sequential: bool = False  # Whether `vmap` only loops over the points.


def _by_forward_mode(value: Any, density: Program, point: Array) -> tuple[Array, Array]:
    gradient, result = jax.jacfwd(lambda x: (value(density, x),) * 2, has_aux=True)(point)
    return result, gradient


def _forward_over(value_and_grad: Any, density: Program, point: Array, direction: Array) -> Any:
    at_point = functools.partial(value_and_grad, density)
    (value, gradient), (_, change) = jax.jvp(at_point, (point,), (direction,))
    return value, gradient, change


def _reverse_over(value_and_grad: Any, density: Program, point: Array, direction: Array) -> Any:
    (value, gradient), pull_back = jax.vjp(functools.partial(value_and_grad, density), point)
    return value, gradient, pull_back((jnp.zeros_like(value), direction))[0]


def _differences_of(value_and_grad: Any, density: Program, point: Array, direction: Array) -> Any:
    together = jax.vmap(functools.partial(value_and_grad, density))
    return jax.tree.map(lambda rows: rows[0], by_differences(together, point, direction[None]))


def by_differences(values_and_grads: Any, point: Array, directions: Array) -> tuple[Array, ...]:
    """The value and the gradient as one row each, and Hessian products by central differences."""
    xp, size = namespace(point), len(directions)
    # The fourth root, not the third, leaves room for a solver's error in the gradient.
    room = float(np.finfo(point.dtype).eps) ** 0.25 * (1 + abs(point))
    steps = 1 / xp.maximum((abs(directions) / room[None]).max(axis=1), 1 / _LONGEST_STEP)[:, None]
    offsets = steps * directions
    values, gradients = values_and_grads(
        point[None] + xp.concatenate([0 * point[None], offsets, -offsets])
    )
    return (
        values[:1],
        gradients[:1],
        (gradients[1 : size + 1] - gradients[size + 1 :]) / (2 * steps),
    )


def derivatives_of(density: Program, point: Any) -> Derivatives:
    """The first workable choice of means, for points like `point`."""
    return _CHOICES.get(signature(density, point), lambda: _choose(*types_of((density, point))))


def bound_to(density: Program, point: Any) -> Derivatives:
    """The same as functions of a point alone. They are cut off from outer derivatives."""
    return _bound(derivatives_of(density, point), density)


def first_order(density: Program, point: Any) -> Derivatives:
    """Like `bound_to`, for a caller that takes no products, and so need not wait to try them."""
    key = first_order, signature(density, point)
    return _bound(
        _CHOICES.get(key, lambda: _choose(*types_of((density, point)), tries_products=False)),
        density,
    )


def _bound(found: Derivatives, density: Program) -> Derivatives:
    fixed = lax.stop_gradient(density)
    return Derivatives._make([*(functools.partial(one, fixed) for one in found[:3]), *found[3:]])


def _choose(density: Program, point: Any, *, tries_products: bool = True) -> Derivatives:
    if density.code.is_widened_by(point):
        with jax.enable_x64(False):
            found = _choose(*narrow_types((density, point)), tries_products=tries_products)
        functions = [jax.jit(widened(one, num_data=1)) for one in found[:3]]
        return Derivatives._make([*functions, *found[3:]])
    # The `jit` lets every place that evaluates the density share one trace of it.
    value = jax.jit(lambda density, point: density(point))
    gradient: Any = jax.value_and_grad(value, argnums=1)
    used = density.code.primitives
    product = functools.partial(_forward_over, gradient)
    is_plain = used.isdisjoint({LOOP, *FOREIGN_CALLS}) and not density.code.has_own_rules
    # Even JAX's own functions can lack a second derivative, as `gammainc` does in its shape.
    if is_plain and (not tries_products or _can_compile(product, density, point, point)):
        return Derivatives(value, gradient, product)

    failures = []
    for candidate in (gradient, functools.partial(_by_forward_mode, value)):
        gradient = jax.jit(candidate)
        try:
            used = used | _primitives_of(gradient, density, point)
            break
        except Exception as error:
            failures.append(error)
    else:
        raise TypeError(
            "logdensity_fn must be differentiable by JAX, but neither forward nor reverse mode "
            "works. A lax.while_loop allows only forward mode, a custom_vjp (such as odeint) only "
            "reverse mode, and a callback needs a custom_jvp or custom_vjp of its own. Reverse "
            f"mode said: {failures[0]}"
        ) from failures[-1]

    is_sequential = not used.isdisjoint(FOREIGN_CALLS)
    if is_sequential:
        value, gradient = (point_by_point(one, density, point) for one in (value, gradient))  # type: ignore[assignment]
    # Second derivatives of a solver with an adjoint compile slowly, if at all.
    elif tries_products and not used >= {LOOP, CUSTOM_VJP}:
        for mode in (_forward_over, _reverse_over):
            product = functools.partial(mode, gradient)
            if _can_compile(product, density, point, point):
                return Derivatives(value, gradient, product)
    product = functools.partial(_differences_of, gradient)
    return Derivatives(value, gradient, product, True, is_sequential)


def _can_compile(function: Callable[..., Any], *types: Any) -> bool:
    try:
        _primitives_of(function, *types)
    except Exception:
        return False
    return True


def _primitives_of(function: Callable[..., Any], *types: Any) -> frozenset[str]:
    """What `function` computes with. Raises if it could not be compiled."""
    used = primitives_in(jax.make_jaxpr(function)(*types))
    if UNCOMPILABLE in used:
        raise TypeError("forward mode cannot pass through a custom_vjp")
    return used

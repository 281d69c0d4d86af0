"""The density as the algorithms see it: inside a trace, or compiled and called from NumPy."""

import abc
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._model.derivatives import bound_to, by_differences, derivatives_of
from iterlap_jax._model.ledger import CALL_COST, Ledger, cost_of_algebra
from iterlap_jax._model.program import Program
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.compiling import compile_ahead, placed
from iterlap_jax._numerics.hardware import on_cpu, widths_for
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.loops import map_in_chunks, pad_rows


class Target(abc.ABC):
    """A log density of flat points. It is cut off from outer derivatives."""

    width: int  # How many points may be evaluated at once.
    num_searches: int  # How many searches should share each evaluation.
    cost: int  # Roughly how many numbers one evaluation computes.
    may_stall = False  # Whether it runs a solver, which far from the mass may take very long.
    gain_tolerance = 0.0  # Gains under this are noise, even if the float type can show them.

    def values(self, points: Array) -> Array:
        """Log densities of many points. NaN counts as outside the support."""
        values, xp = self._values(points), namespace(points)
        return xp.where(xp.isnan(values), -np.inf, values)

    def expect_scouts(self) -> None:  # noqa: B027
        """Told once a mode is known, and the search goes on only to look for others."""

    def expand(self, point: Array, frame: Array, lanes: int = 1) -> tuple[Array, Array, Array]:
        """Value, gradient and Hessian of `z -> log density(point + frame @ z)` at zero.

        `lanes` says how many expansions share the memory budget.
        """
        values, gradients, products = self._hessian_products(point, frame.T, lanes)
        hessian = products @ frame
        return values[0], gradients[0] @ frame, 0.5 * (hessian + hessian.T)

    @abc.abstractmethod
    def values_and_grads(self, points: Array) -> tuple[Array, Array]:
        """Log densities and gradients of many points."""

    @abc.abstractmethod
    def _values(self, points: Array) -> Array: ...

    @abc.abstractmethod
    def _hessian_products(self, point: Array, directions: Array, lanes: int) -> Any: ...


class TracedTarget(Target):
    """For a fit that is compiled whole. `point` shows the shape and type of a point."""

    def __init__(self, density: Program, point: Any) -> None:
        self._derivatives = bound_to(density, point)
        self.cost, self.may_stall = density.cost, density.may_stall
        self.width = min(density.width, widths_for(jnp).points)
        self.num_searches = min(self.width, widths_for(jnp).searches)

    def values_and_grads(self, points: Array) -> tuple[Array, Array]:
        return map_in_chunks(self._derivatives.value_and_grad, self.width, points)

    def _values(self, points: Array) -> Array:
        return map_in_chunks(self._derivatives.value, self.width, points)

    def _hessian_products(self, point: Array, directions: Array, lanes: int) -> Any:
        if self._derivatives.is_first_order:
            return by_differences(self.values_and_grads, point, directions)
        product = functools.partial(self._derivatives.hessian_product, point)
        return map_in_chunks(product, max(1, self.width // (2 * lanes)), directions)


@precise
def _values_of(density: Program, points: Array) -> tuple[Array]:
    return (jax.vmap(bound_to(density, points[0]).value)(points),)


@precise
def gradients_of(density: Program, points: Array) -> tuple[Array, Array]:
    return jax.vmap(bound_to(density, points[0]).value_and_grad)(points)


@precise
def _products_of(density: Program, point: Array, directions: Array) -> Any:
    return jax.vmap(bound_to(density, point).hessian_product, (None, 0))(point, directions)


class Programs(NamedTuple):
    """Compiled functions of NumPy rows. Each returns a sequence of arrays."""

    one_gradient: Callable[..., Any]
    gradients: Callable[..., Any]
    values: Callable[..., Any]
    products: Callable[..., Any] | None  # Of directions and a point; None for differences.


def _has_spare_lanes(density: Program) -> bool:
    """Whether many points at once take about as long as one."""
    return density.is_cheap or not on_cpu()


def compile_programs(density: Program, point: np.ndarray, *, lazily: bool = False) -> Programs:
    """Compile them on other threads while the fit starts, or else each when it is first called."""
    on_device, means = placed(density), derivatives_of(density, point)

    def prepare(function: Callable[..., Any], width: int, *fixed: Any) -> Callable[..., Any]:
        rows = np.zeros((width, point.size), point.dtype)
        start = functools.cache(lambda: compile_ahead(function, on_device, *fixed, rows))
        if not lazily:
            start()
        return functools.partial(call, start, width)

    def call(start: Callable[[], Future[Any]], width: int, rows: Array, *fixed: Array) -> Any:
        program = start().result()
        size, shared = len(rows), [array.astype(point.dtype) for array in fixed]
        rows = pad_rows(rows.astype(point.dtype), -(-size // width) * width)
        # Every chunk is sent off before the first result is awaited.
        parts = [program(on_device, *shared, rows[i : i + width]) for i in range(0, size, width)]
        parts = parts if on_cpu() else jax.device_get(parts)
        return tuple(np.concatenate(leaves)[:size] for leaves in zip(*parts, strict=True))

    width = 1 if means.is_sequential else min(density.width, widths_for(np).points)
    # A needless gradient or point may cost less than another program would.
    one_gradient = prepare(gradients_of, width if _has_spare_lanes(density) else 1)
    products = None
    if not means.is_first_order:
        products = prepare(_products_of, max(1, min(point.size, width // 2)), point)
    gradients = prepare(gradients_of, width)
    values = gradients if density.is_cheap else prepare(_values_of, width)
    return Programs(one_gradient, gradients, values, products)


class CompiledTarget(Target):
    """For a fit on NumPy. Each call's overhead is charged to the `ledger`."""

    def __init__(self, density: Program, dim: int, programs: Programs, ledger: Ledger) -> None:
        self._programs, self._ledger, self.width = programs, ledger, density.width
        self.cost, self.may_stall = density.cost, density.may_stall
        lanes = widths_for(np)
        most = min(lanes.searches, 1 + lanes.entries // dim**2)
        self.num_searches = most if _has_spare_lanes(density) else 1

    def values_and_grads(self, points: Array) -> tuple[Array, Array]:
        self._charge(points)
        programs = self._programs
        values, gradients = (programs.one_gradient if len(points) == 1 else programs.gradients)(
            points
        )
        return values, gradients

    def _values(self, points: Array) -> Array:
        self._charge(points)
        return self._programs.values(points)[0]

    def _hessian_products(self, point: Array, directions: Array, lanes: int) -> Any:
        if self._programs.products is None:
            return by_differences(self.values_and_grads, point, directions)
        self._charge(directions)
        return self._programs.products(directions, point)

    def _charge(self, rows: Array) -> None:
        # The mixture counts the evaluations that it uses. This is for idle rows, and a single core.
        each = self._ledger.gradient_cost + cost_of_algebra(rows.shape[1], 2)
        self._ledger.charge(0, CALL_COST + len(rows) * each)

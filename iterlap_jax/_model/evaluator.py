"""Gradients and Hessian products of a density at many points, each with directions of its own."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._model.derivatives import bound_to
from iterlap_jax._model.ledger import CALL_COST, Ledger
from iterlap_jax._model.program import Program
from iterlap_jax._model.target import Programs, gradients_of
from iterlap_jax._numerics.compiling import compile_ahead, placed
from iterlap_jax._numerics.hardware import on_cpu, widths_for
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.loops import map_in_chunks, put_row, repeat, take_row

_ENTRIES_PER_GROUP, _MAX_WIDTH, _MAX_DEVICE_WIDTH = 2**17, 16, 32
_INPUTS_PER_CALL, _MAX_GROUPS = 2**18, 32
_MIN_DIRECTIONS, _MAX_DIRECTIONS = 3, 16


class Evaluator(abc.ABC):
    """A log density of flat points. It is cut off from outer derivatives."""

    def __init__(self, density: Program) -> None:
        self.cost, self.may_stall = density.cost, density.may_stall

    def charge_arithmetic(self, num_operations: int) -> None:  # noqa: B027
        """Count work beside the density, such as a factorisation, if work is counted."""

    @abc.abstractmethod
    def with_data(self, density: Program) -> "Evaluator":
        """For a density that differs only in its numbers. It compiles nothing new."""

    @abc.abstractmethod
    def gradients(self, points: Array) -> tuple[Array, Array]:
        """Log densities and gradients of `points[n, d]`."""

    @abc.abstractmethod
    def products(self, points: Array, directions: Array) -> Array:
        """The Hessian at each point times that point's `directions[n, any, d]`."""


class TracedEvaluator(Evaluator):
    """For a fit that is compiled whole. `point` shows the shape and type of a point."""

    def __init__(self, density: Program, point: Any) -> None:
        super().__init__(density)
        self._derivatives, self._width = bound_to(density, point), density.width
        self._point = point

    def with_data(self, density: Program) -> "TracedEvaluator":
        return TracedEvaluator(density, self._point)

    def gradients(self, points: Array) -> tuple[Array, Array]:
        return map_in_chunks(self._derivatives.value_and_grad, self._width, points)

    def products(self, points: Array, directions: Array) -> Array:
        along = jax.vmap(self._derivatives.hessian_product, (None, 0))
        width = max(1, self._width // directions.shape[1])
        return map_in_chunks(lambda *row: along(*row)[2], width, points, directions)


def _products_of(density: Program, points: Array, directions: Array) -> tuple[Array]:
    along = jax.vmap(bound_to(density, points[0]).hessian_product, (None, 0))
    return (jax.vmap(along)(points, directions)[2],)


@precise
def _first_groups(density: Program, count: Array, *groups: Array, of_rows: Any) -> Any:
    """`of_rows` for the first `count` groups of rows. Those that are left cost nothing."""

    def results_at(index: Array) -> Any:
        return of_rows(density, *take_row(groups, index))

    # Its results have the shapes of the last input, and a gradient comes with a value.
    results: Any = (jnp.zeros_like(groups[-1]),)
    if of_rows is gradients_of:
        results = (jnp.zeros_like(groups[0][..., 0]), *results)
    return repeat(count, lambda index, done: put_row(done, results_at(index), index), results)


class _Batched:
    """One compiled function of any number of rows.

    A call costs up to a millisecond in fresh memory and threads, so each takes many rows, in a loop
    that stops at the last one. On a CPU, only a small density gains from `vmap` within it.
    """

    def __init__(self, function: Any, density: Program, *row: np.ndarray) -> None:
        cost = density.code.size * row[-1].size // row[0].size
        entries, most = _ENTRIES_PER_GROUP, _MAX_WIDTH
        if not on_cpu():
            entries, most = widths_for(jnp).entries, _MAX_DEVICE_WIDTH
        self._width = min(most, 2 ** (max(1, entries // cost).bit_length() - 1))
        num_groups = min(_MAX_GROUPS, max(1, _INPUTS_PER_CALL // (self._width * row[-1].size)))
        self._density, self._capacity = density, num_groups * self._width
        groups = [np.zeros((num_groups, self._width, *part.shape), part.dtype) for part in row]
        self._program = compile_ahead(
            _first_groups, density, np.int32(0), *groups, one_core=True, of_rows=function
        )
        self._dtype = row[0].dtype

    def __call__(self, *rows: Any) -> list[Any]:
        program, size, parts = self._program.result(), len(rows[0]), []
        for offset in range(0, size, self._capacity):
            count = np.int32(-(-min(size - offset, self._capacity) // self._width))
            groups = [self._grouped(leaf[offset : offset + self._capacity]) for leaf in rows]
            results = program(self._density, count, *groups)
            parts.append(
                [np.asarray(x).reshape(-1, *x.shape[2:])[: size - offset] for x in results]
            )
        return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))

    def _grouped(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) < self._capacity:
            padded = np.empty((self._capacity, *rows.shape[1:]), self._dtype)
            padded[: len(rows)], padded[len(rows) : len(rows) + self._width] = rows, rows[-1]
            rows = padded
        return rows.astype(self._dtype, copy=False).reshape(-1, self._width, *rows.shape[1:])


class CompiledEvaluator(Evaluator):
    """For a fit on NumPy, from any thread. It charges its work to the `ledger`."""

    def __init__(self, density: Program, point: np.ndarray, ledger: Ledger) -> None:
        super().__init__(density)
        self._density = placed(density)
        self._point, self._ledger = point, ledger
        self._products: dict[int, _Batched] = {}
        self.prepare(1)
        self._gradients = _Batched(gradients_of, self._density, point)

    def with_data(self, density: Program) -> "CompiledEvaluator":
        return CompiledEvaluator(density, self._point, self._ledger)

    def charge_arithmetic(self, num_operations: int) -> None:
        self._ledger.charge(num_operations // self._ledger.gradient_cost)

    def prepare(self, num_directions: int) -> int:
        """Start compiling products for so many directions, and tell how many go together."""
        together = -(-num_directions // -(-num_directions // _MAX_DIRECTIONS))
        # A few directions save too little by sharing a point to be worth another program.
        together = 1 if together < _MIN_DIRECTIONS else together
        if together not in self._products:
            directions = np.zeros((together, self._point.size), self._point.dtype)
            self._products[together] = _Batched(
                _products_of, self._density, self._point, directions
            )
        return together

    def gradients(self, points: Array) -> tuple[Array, Array]:
        self._ledger.charge(len(points), CALL_COST)
        values, gradients = self._gradients(points)
        return values, gradients

    def products(self, points: Array, directions: Array) -> Array:
        self._ledger.charge(directions.shape[0] * directions.shape[1], CALL_COST)
        return self._multiply(points, directions)

    def programs(self) -> Programs:
        """Those that are already compiled, for a mixture. It charges its own evaluations."""

        def products(directions: Array, point: Array) -> tuple[Array, ...]:
            repeated = np.broadcast_to(point, directions.shape)
            return *self._gradients(point[None]), self._multiply(repeated, directions[:, None])[
                :, 0
            ]

        return Programs(self._gradients, self._gradients, self._gradients, products)

    def _multiply(self, points: Any, directions: Array) -> Array:
        size, count, dim = directions.shape
        together = self.prepare(count)
        rounds = -(-count // together)
        padded: Any = directions
        if rounds * together > count:
            padded = np.pad(directions, ((0, 0), (0, rounds * together - count), (0, 0)))
        repeated = points if rounds == 1 else np.repeat(points, rounds, axis=0)
        (products,) = self._products[together](repeated, padded.reshape(-1, together, dim))
        return products.reshape(size, -1, dim)[:, :count]

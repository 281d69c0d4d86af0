"""Run the kernel for several chains: inside a trace, or compiled and called from NumPy."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax import Array

from iterlap_jax._fitting.chains.kernel import Chain, Orders, Record, Totals, advance
from iterlap_jax._fitting.chains.metric import Metric, diagonal_metric
from iterlap_jax._model.evaluator import TracedEvaluator
from iterlap_jax._model.ledger import Ledger
from iterlap_jax._model.program import Program
from iterlap_jax._numerics import sobol
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.compiling import compile_ahead, in_parallel, placed
from iterlap_jax._numerics.components import Gaussians
from iterlap_jax._numerics.hardware import on_cpu
from iterlap_jax._numerics.loops import join_parts, map_in_chunks, pad_rows, take_row

NUM_CHAINS = 4
FEWEST_DRAWS = 16  # Of each chain. ESS and R-hat need some.
_MAX_CAPACITY, _ENTRIES_PER_CALL = 256, 2**17
# In nanoseconds. Between calls the bar moves, and Ctrl-C works.
_COST_PER_CALL = 2e8


Advanced = tuple[Chain, Record, Totals]


def orders_for(
    like: Array,
    num_draws: Any,
    *,
    first: Any = 0,
    thinning: Any = 1,
    duration: Any = 0,
    max_steps: Any = 0,
    adapts: Any = False,
    is_burn_in: Any = False,
    heat: Any = (1, 0),
) -> Orders:
    """`Orders` in the library and the float type of `like`."""
    values = first, num_draws, thinning, duration, max_steps, adapts, is_burn_in, heat
    types = *[np.int32] * 3, like.dtype, np.int32, bool, bool, like.dtype
    return Orders(*map(namespace(like).asarray, values, types))


def reseeded(chains: Chain) -> Chain:
    """The chains with new random numbers, for transitions that are counted from zero again."""
    return chains._replace(seed=sobol.derive(chains.seed, -1))


def steps_per_transition(chains: Chain, duration: Array, max_steps: Array) -> Array:
    """Roughly the gradients that one transition of all chains takes."""
    xp = namespace(duration)
    return (
        1.5
        + 0.75 * xp.minimum(duration * xp.exp(-chains.log_step), max_steps.astype(duration.dtype))
    ).sum()


class Runner(abc.ABC):
    """The chains' only access to the density."""

    def __init__(self, guide: Gaussians | None, gradient_cost: int) -> None:
        self.guide, self.gradient_cost = guide, gradient_cost

    @abc.abstractmethod
    def advance(
        self,
        metric: Metric,
        orders: Orders,
        chains: Chain,
        size: int,
        *,
        keeps_gradients: bool = False,
        max_gradients: Any = math.inf,
    ) -> Advanced:
        """Results with a leading axis of chains. `size` is `orders.num_draws`, as a Python int.

        On NumPy there are fewer draws if `max_gradients` are used up.
        """

    @abc.abstractmethod
    def values_and_grads(self, points: Array) -> tuple[Array, Array]:
        """Log densities and gradients of many points."""


class TracedRunner(Runner):
    """For a fit that is compiled whole."""

    def __init__(self, density: Program, guide: Gaussians | None, gradient_cost: int) -> None:
        super().__init__(guide, gradient_cost)
        self._density = density

    def advance(
        self,
        metric: Metric,
        orders: Orders,
        chains: Chain,
        size: int,
        *,
        keeps_gradients: bool = False,
        max_gradients: Any = math.inf,
    ) -> Advanced:
        one = functools.partial(advance, self._density, metric, self.guide, orders, capacity=size)
        ends, record, totals = map_in_chunks(one, self._density.width, chains)
        return ends, record if keeps_gradients else record._replace(gradient=None), totals

    def values_and_grads(self, points: Array) -> tuple[Array, Array]:
        return TracedEvaluator(self._density, points[0]).gradients(points)


def _advance_rows(
    density: Program,
    metric: Metric,
    guide: Gaussians | None,
    orders: Orders,
    chains: Chain,
    *,
    capacity: int,
) -> Advanced:
    one = functools.partial(advance, density, metric, guide, orders, capacity=capacity)
    if len(chains.seed) > 1:
        return jax.vmap(one)(chains)
    return jax.tree.map(lambda leaf: leaf[None], one(take_row(chains, 0)))


def _at_rest(points: Any) -> tuple[Metric, Orders, Chain]:
    """The arguments of a draw that takes no step."""
    zeros: Any = np.zeros_like(points)
    chains = Chain(points, zeros, zeros[:, 0], zeros[:, 0].astype(np.uint32))
    return diagonal_metric(zeros[0], zeros[0] + 1), orders_for(points, 1), chains


def _call_shape(dim: int) -> tuple[int, int]:
    """How many chains one call of the kernel runs, and how many draws it can hold."""
    return 1 if on_cpu() else NUM_CHAINS, min(_MAX_CAPACITY, max(1, _ENTRIES_PER_CALL // dim))


def compile_kernel(density: Program, guide: Gaussians | None, point: np.ndarray) -> Future[Any]:
    """Start compiling it on another thread, unless it is cached."""
    width, capacity = _call_shape(point.size)
    metric, orders, chains = _at_rest(np.tile(point, (width, 1)))
    arguments = placed(density), metric, guide, orders, chains
    return compile_ahead(_advance_rows, *arguments, one_core=True, capacity=capacity)


class CompiledRunner(Runner):
    """For a fit on NumPy. A CPU gives each chain a thread, and an accelerator runs them in step."""

    def __init__(
        self,
        density: Program,
        guide: Gaussians | None,
        point: np.ndarray,
        ledger: Ledger,
        show: Callable[[], Any],
    ) -> None:
        super().__init__(guide, ledger.gradient_cost)
        self._density, self._ledger, self._show = placed(density), ledger, show
        self._width, self._capacity = _call_shape(point.size)
        self._program = compile_kernel(density, guide, point)

    def advance(
        self,
        metric: Metric,
        orders: Orders,
        chains: Chain,
        size: int,
        *,
        keeps_gradients: bool = False,
        max_gradients: Any = math.inf,
    ) -> Advanced:
        program, shared = self._program.result(), (self._density, *placed((metric, self.guide)))
        each = float(steps_per_transition(chains, orders.duration, orders.max_steps)) * int(
            orders.thinning
        )
        per_call = min(_COST_PER_CALL / self.gradient_cost, max_gradients / 16)
        width = int(np.clip(np.nan_to_num(per_call / each), 1, self._capacity))

        def call(orders: Orders, rows: Chain) -> Advanced:
            padded = jax.tree.map(lambda leaf: pad_rows(leaf, self._width), rows)
            found = program(*shared, orders, padded)
            ends, record, totals = jax.tree.map(lambda x: np.asarray(x)[: len(rows.seed)], found)
            record = record if keeps_gradients else record._replace(gradient=None)
            return ends, jax.tree.map(lambda x: x[:, : orders.num_draws], record), totals

        sums = []

        def records() -> Iterator[Record]:
            nonlocal chains
            spent = 0
            for offset in range(0, size, width):
                span: Any = np.array(
                    [orders.first + offset * orders.thinning, min(width, size - offset)], np.int32
                )
                own = functools.partial(call, orders._replace(first=span[0], num_draws=span[1]))
                chains, record, totals = in_parallel(own, self._width, chains)
                yield record
                sums.append(totals)
                self._ledger.charge(int(totals.num_gradients.sum()))
                self._show()
                spent += int(totals.num_gradients.sum())
                if spent > max_gradients and offset + width >= FEWEST_DRAWS:
                    return

        record = join_parts(records(), size, axis=1)
        return chains, record, jax.tree.map(lambda *parts: sum(parts), *sums)

    def values_and_grads(self, points: Array) -> tuple[Array, Array]:
        # A draw without steps only evaluates the density, so no other program is compiled.
        record = self.advance(*_at_rest(points), 1, keeps_gradients=True)[1]
        assert record.gradient is not None
        return record.value[:, 0], record.gradient[:, 0]

"""The densities of a chunk of members, and the running of stages on them.

A stage is a function `stage(densities, members, *rows)`, whose rows and results have a leading axis
like that of the indices in `members`. On a CPU it runs on NumPy, which has no idle lanes, and only
the density is compiled. On an accelerator each stage is one program, so its draws stay there.
"""

import abc
import functools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._diagnosis.rounding import shaken
from iterlap_jax._model.derivatives import first_order
from iterlap_jax._model.layout import join_rows
from iterlap_jax._model.space import Space
from iterlap_jax._model.stack import Stack
from iterlap_jax._model.symmetries import images_of
from iterlap_jax._numerics.arrays import broadcasting
from iterlap_jax._numerics.compiling import compile_ahead, placed
from iterlap_jax._numerics.hardware import on_cpu, on_host_if, widths_for
from iterlap_jax._numerics.loops import in_chunks, pad_rows, put_row, repeat, take_row

T = TypeVar("T")
GRADIENT_BLOCK, _VALUE_BLOCK = 8, 256  # Points of one member that a CPU evaluates together.
_ENTRIES_PER_CALL, _MAX_IMAGES = 2**16, 64
# In numbers computed. A call cannot be interrupted, and this takes a fraction of a second.
_WORK_PER_CALL = 2**29
# A stage's largest arrays hold about so many numbers, which keeps them in a core's cache.
_ENTRIES_ON_NUMPY = 2**19
_LEAST_WORK = 2**17  # In numbers computed at one point of each member.


class Seen(NamedTuple):
    """For each point. Its other `forms` are that in the space, if it differs, and its position."""

    values: Array
    forms: Array | None
    is_at_limits: Array | None


def _look(stack: Stack, member: Array, columns: Array) -> Seen:
    density, space = stack.member(member)
    # With the points on the last axis, a CPU sums over the data a quarter faster.
    values = jax.vmap(first_order(density, columns[:, 0]).value, 1)(columns)
    values = jnp.where(jnp.isnan(values), -np.inf, values)
    points, forms = columns.T, []
    if stack.to_space is not None:
        points = jax.vmap(stack.to_space.given(stack.take(member).arrays))(points)
        forms.append(points)
    forms += space.constrain_rows(points) if space.is_constrained else []
    is_at_limits = space.is_at_limits(points).any(axis=1) if space.is_constrained else None
    return Seen(values, join_rows(forms).T if forms else None, is_at_limits)


def _gradients(stack: Stack, member: Array, columns: Array) -> tuple[Array, Array]:
    derivatives = first_order(stack.member(member)[0], columns[:, 0])
    return jax.vmap(derivatives.value_and_grad, 1, -1)(columns)


class Densities(abc.ABC):
    """Each of `members[m]` is evaluated at its own `points[m, n, d]`."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack

    def look(self, members: Array, points: Array) -> Seen:
        """The log densities, with -inf for NaN, and the positions."""
        values, forms, is_at_limits = self._evaluate(_look, members, points.mT)
        return Seen(values, None if forms is None else forms.mT, is_at_limits)

    def gradients(self, members: Array, points: Array) -> tuple[Array, Array]:
        """The log densities and their gradients."""
        values, gradients = self._evaluate(_gradients, members, points.mT)
        return values, gradients.mT

    @abc.abstractmethod
    def images(self, members: Array, points: Array) -> Array:
        """Those of one point of each, under the symmetries that models often have."""

    @abc.abstractmethod
    def after_shake(self, shake: Array) -> "Densities":
        """With the data moved by their last digit."""

    @abc.abstractmethod
    def _evaluate(self, function: Any, members: Array, columns: Array) -> Any: ...


def _with_shaken_data(stack: Stack, shake: Array) -> Stack:
    density, arrays = shaken((stack.density, stack.arrays), shake)
    return Stack(density, arrays, stack.space, stack.to_space)


def _images(space: Space, member: Any, points: Array) -> Array:
    return images_of(jax.tree.map(lambda leaf: leaf[member], space), points, _MAX_IMAGES)


class _Traced(Densities):
    def images(self, members: Array, points: Array) -> Array:
        return jax.vmap(_images, (None, 0, 0))(self.stack.space, members, points)

    def after_shake(self, shake: Array) -> Densities:
        return _Traced(_with_shaken_data(self.stack, shake))

    def _evaluate(self, function: Any, members: Array, columns: Array) -> Any:
        def of_points(points: Array) -> Any:
            found = jax.vmap(function, (None, 0, 0))(
                self.stack, members, jnp.moveaxis(points, 0, 2)
            )
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)

        width = max(1, self.stack.density.width // len(members))
        found = in_chunks(of_points, width, jnp.moveaxis(columns, 2, 0))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), found)


@broadcasting
def _first_blocks(
    stack: Stack, count: Array, owners: Array, blocks: Array, *, of_block: Any
) -> Any:
    """`of_block` for the first `count` blocks. Those that are left cost nothing."""
    evaluate = jax.jit(lambda stack, index: of_block(stack, *take_row((owners, blocks), index)))
    types = jax.eval_shape(evaluate, stack, count)
    blank = jax.tree.map(lambda kind: jnp.zeros((len(owners), *kind.shape), kind.dtype), types)
    return repeat(count, lambda index, done: put_row(done, evaluate(stack, index), index), blank)


class _Compiled(Densities):
    """Two small programs serve any number of members and of points."""

    def __init__(
        self, stack: Stack, heed_stop: Callable[[], None], programs: dict[Any, Any] | None = None
    ) -> None:
        super().__init__(stack)
        self._heed_stop = heed_stop
        self._placed = placed(stack)
        self._programs = programs or {
            function: self._compile(function, most)
            for function, most in ((_gradients, GRADIENT_BLOCK), (_look, _VALUE_BLOCK))
        }

    def _compile(self, function: Any, most: int) -> tuple[Future[Any], int, int]:
        density, layout = self.stack.density, self.stack.space.layout
        width = 1 if density.code.calls_out else min(most, density.width)
        points = min(_ENTRIES_PER_CALL // layout.dim, 256 * most, _WORK_PER_CALL // density.cost)
        capacity = max(1, points // width)
        blocks = np.zeros(capacity, np.int32), np.zeros((capacity, layout.dim, width), layout.dtype)
        program = compile_ahead(
            _first_blocks, self._placed, np.int32(0), *blocks, one_core=True, of_block=function
        )
        return program, width, capacity

    def images(self, members: Any, points: Any) -> Any:
        space = self.stack.space
        if all((leaf[members] == leaf[members[:1]]).all() for leaf in jax.tree.leaves(space)):
            return _images(space, members[0], points)
        return np.stack([_images(space, *own) for own in zip(members, points, strict=True)])

    def after_shake(self, shake: Array) -> Densities:
        return _Compiled(_with_shaken_data(self.stack, shake), self._heed_stop, self._programs)

    def _evaluate(self, function: Any, members: Any, columns: Any) -> Any:
        (compiling, width, capacity), (size, dim, count) = self._programs[function], columns.shape
        each = -(-count // width)
        if each * width > count:
            columns = columns[..., np.minimum(np.arange(each * width), count - 1)]
        room = -(-size * each // capacity) * capacity
        owners, blocks = np.zeros(room, np.int32), np.empty((room, dim, width), columns.dtype)
        owners[: size * each] = np.repeat(members, each)
        used = blocks[: size * each].reshape(size, each, dim, width)
        used[:] = columns.reshape(size, dim, each, width).swapaxes(1, 2)

        def call(at: int) -> Any:
            self._heed_stop()
            count, own = np.int32(min(capacity, size * each - at)), slice(at, at + capacity)
            found = compiling.result()(self._placed, count, owners[own], blocks[own])
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], found)

        def by_member(*parts: Any) -> Any:
            whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
            whole = np.moveaxis(whole.reshape(size, each, *whole.shape[1:]), 1, -2)
            return whole.reshape(*whole.shape[:-2], -1)[..., :count]

        return jax.tree.map(by_member, *map(call, range(0, room, capacity)))


@broadcasting
def _run_stage(stack: Stack, rows: Any, shared: Any, *, stage: Any, **static: Any) -> Any:
    return stage(_Traced(stack), *rows, **shared, **static)


def _raise_if_set(stop: threading.Event | None) -> None:
    if stop is not None and stop.is_set():
        raise CancelledError


class Chunk:
    """Some members on one device. Its programs are those of any other of the same `capacity`.

    Once another thread has set `stop`, its next evaluation raises `CancelledError`.
    """

    def __init__(
        self,
        stack: Stack,
        size: int,
        capacity: int,
        device: Any = None,
        stop: threading.Event | None = None,
    ) -> None:
        self._heed_stop = functools.partial(_raise_if_set, stop)
        self._device = device
        self.size, self._capacity, self.layout = size, capacity, stack.space.layout
        self.stack = stack.take(np.minimum(np.arange(capacity), size - 1))
        self._on_host: Densities | None = None

    def compile(self) -> Densities:
        """Start on the programs for a CPU."""
        self._on_host = self._on_host or _Compiled(self.stack, self._heed_stop)
        return self._on_host

    @functools.cached_property
    def _on_device(self) -> Stack:
        return placed(self.stack)

    def run(
        self,
        stage: Callable[..., T],
        entries: int,
        *rows: Any,
        shared: dict[str, Any] | None = None,
        **static: Any,
    ) -> T:
        """A stage, in NumPy arrays. Its largest array has so many `entries` for each row."""
        code = self.stack.density.code
        # A few members are not worth compiling a stage for.
        with on_host_if(len(rows[0]) * code.size < _LEAST_WORK or code.calls_out):
            if on_cpu():
                on_rows = functools.partial(stage, self.compile(), **(shared or {}), **static)
                return in_chunks(on_rows, max(1, _ENTRIES_ON_NUMPY // entries), *rows)
        # A stage holds some ten such arrays, and two chunks run at once.
        width = max(1, min(self._capacity, widths_for(jnp).entries // (16 * entries)))

        def on_device(*some: Any) -> T:
            self._heed_stop()
            padded = jax.tree.map(lambda leaf: pad_rows(leaf, width), some)
            arguments = self._on_device, padded, shared or {}
            program = compile_ahead(_run_stage, *arguments, stage=stage, **static).result()
            found = jax.device_get(program(*arguments))
            return jax.tree.map(lambda leaf: leaf[: len(some[0])], found)

        with jax.default_device(self._device or jax.config.jax_default_device):
            return in_chunks(on_device, width, *rows)

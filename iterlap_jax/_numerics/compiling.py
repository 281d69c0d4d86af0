"""Compiled programs in bounded caches.

A module-level `jax.jit` keeps every program that it has compiled, each with up to a thousand
memory mappings, of which Linux allows a process 65,530. Whatever is compiled for a user's model
goes through here instead, and is freed once newer programs have pushed it out.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from iterlap_jax._checks import inside_transformation
from iterlap_jax._numerics.arrays import namespace
from iterlap_jax._numerics.gammas import has_slow_gammas, with_quick_gammas
from iterlap_jax._numerics.hardware import (
    compiler_options,
    count_cores,
    on_cpu,
    on_host_if,
    platform,
)
from iterlap_jax._numerics.linalg import precise
from iterlap_jax._numerics.loops import in_chunks, join_parts, take_block
from iterlap_jax._unstable.jax import UNOPTIMISED

T = TypeVar("T")
ROWS_AT_ONCE = 512
# Each holds a chunk in memory, and all share the interpreter between operations.
MAX_THREADS = 8


class Recent:
    """The values of the most recently used keys."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._values: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value of `key`, made now if it is not held."""
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            self._values.move_to_end(key)
            if len(self._values) > self.capacity:
                self._values.popitem(last=False)
            return self._values[key]


WHOLE_FITS = Recent(16)
SMALL_PROGRAMS = Recent(64)
_MESH = threading.Lock()


def has_x64() -> bool:
    """Whether this thread computes in 64 bits."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def signature(*args: Any) -> tuple[Any, ...]:
    """What decides whether one compiled program serves two calls."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    return structure, types, has_x64(), platform()


def jitted(
    function: Callable[..., Any],
    *args: Any,
    cache: Recent = SMALL_PROGRAMS,
    options: dict[str, Any] | None = None,
    **static: Any,
) -> Any:
    """`jax.jit` of `function` with its `static` keywords bound, for arguments like `args`."""

    def make() -> Any:
        # JAX holds its own caches weakly, by function. This one dies with its entry.
        def program(*args: Any) -> Any:
            # Only an outermost program on a CPU has options. See `precise`.
            with jax.default_matmul_precision("default") if options else contextlib.nullcontext():
                return function(*args, **static)

        program.__name__ = function.__name__
        return jax.jit(program, compiler_options=options or None)

    settings = *(options or {}).items(), *static.items()
    return cache.get((function, signature(*args), settings), make)


def bounded_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, with static keyword arguments."""

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> T:
        return jitted(function, *args, **static)(*args)

    return call


def placed(tree: T) -> T:
    """`tree` where a program that is compiled ahead expects it, however it was sharded."""
    if jax.sharding.get_abstract_mesh().empty:
        return jax.device_put(tree, jax.device_put(0).device)
    return jax.device_put(tree, jax.P())


def compile_ahead(
    function: Callable[..., Any],
    *args: Any,
    one_core: bool = False,
    as_written: bool = False,
    **static: Hashable,
) -> Future[Any]:
    """Start compiling on another thread, unless the program is cached.

    A program `as_written` runs only a few times. It keeps XLA's gamma functions, and is not tuned.
    """

    @precise
    def start() -> Future[Any]:
        program = jax.jit(lambda *args: function(*args, **static))
        traced = program.trace(*args)
        if on_cpu() and not as_written and has_slow_gammas(traced.jaxpr):
            traced = jax.jit(with_quick_gammas(program)).trace(*args)
        lowered = traced.lower()
        options = compiler_options(quickly=True, one_core=one_core)
        if as_written and on_cpu():
            options |= UNOPTIMISED
        if mesh.empty:
            return _in_background(functools.partial(lowered.compile, options))
        return _in_background(lambda: functools.partial(_in_turn, lowered.compile(options)))

    mesh = jax.sharding.get_abstract_mesh()
    sharding = getattr(jax.tree.leaves(args)[0], "sharding", None)
    placement = jax.config.jax_default_device, mesh, sharding
    settings = one_core, as_written, *static.items()
    key = compile_ahead, function, signature(*args), placement, settings
    return SMALL_PROGRAMS.get(key, start)


def _in_turn(program: Callable[..., T], *args: Any) -> T:
    """Run a program on a mesh. If several are under way, its devices can deadlock in a sum."""
    with _MESH:
        return jax.block_until_ready(program(*args))


def _in_background(task: Callable[[], T]) -> Future[T]:
    """Run `task` on a thread of its own."""
    future: Future[T] = Future()
    task = with_this_threads_settings(task)

    def run() -> None:
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future


def with_this_threads_settings(function: Callable[..., T]) -> Callable[..., T]:
    """`function` for another thread, which would not inherit JAX's local settings."""
    x64, jit_is_off, device = has_x64(), jax.config.jax_disable_jit, jax.config.jax_default_device

    def call(*args: Any) -> T:
        with jax.enable_x64(x64), jax.disable_jit(jit_is_off), jax.default_device(device):
            return function(*args)

    return call


def in_parallel(function: Callable[..., T], width: int, *rows: Any) -> T:
    """`in_chunks`, with NumPy's chunks spread over the cores. They do not depend on how many."""
    size = len(jax.tree.leaves(rows)[0])
    if namespace(rows) is not np or size <= width:
        return in_chunks(function, width, *rows)
    errors: Any = np.geterr()

    @with_this_threads_settings
    def run(offset: int) -> T:
        with np.errstate(**errors):
            return function(*take_block(rows, offset, width))

    pool = ThreadPoolExecutor(min(count_cores(), MAX_THREADS))
    try:
        return join_parts(pool.map(run, range(0, size, width)), size)
    finally:
        pool.shutdown(cancel_futures=True)


def on_rows(
    function: Callable[[Any, Any], T], fixed: Any, rows: Any, width: int, is_small: bool = True
) -> T:
    """`function(fixed, rows)`, a JAX function of a leading axis, for rows of either library.

    NumPy rows go through one compiled program, `width` at a time, whatever their number.
    """
    if namespace(rows) is not np or inside_transformation(fixed):
        return precise(function)(fixed, rows)

    @precise
    def call(chunk: Any) -> T:
        size = len(jax.tree.leaves(chunk)[0])
        padded = jax.tree.map(lambda leaf: np.resize(leaf, (width, *leaf.shape[1:])), chunk)
        results = jitted(function, fixed, padded)(fixed, padded)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:size], results)

    with on_host_if(is_small):
        # Data that are committed to a GPU would draw the program there, at the CPU's precision.
        fixed = placed(fixed)
        return in_chunks(call, width, rows)

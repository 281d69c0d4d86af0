"""One model, many data sets: chunks of vmapped fits, spread over devices and hosts."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import check_args, check_flag, check_integer, is_traced
from iterlap_jax._fitting.methods import Method
from iterlap_jax._model.closure import Closure, as_array, close_over
from iterlap_jax._model.space import describe
from iterlap_jax._model.target import chunk_width, flat_log_density
from iterlap_jax._numerics.loops import for_another_thread, map_in_chunks, on_cpu
from iterlap_jax._results import summary
from iterlap_jax._results.result import Fit
from iterlap_jax._running import pipeline
from iterlap_jax._running import progress as _progress
from iterlap_jax._running.fit import (
    DEFAULT_METHOD,
    UnreliableFitWarning,
    inside_transformation,
    prepare,
)
from iterlap_jax._running.limits import working_bytes
from iterlap_jax._running.pipeline import Inputs

_AXIS = "members"
# A chunk runs as long as its slowest member. On a CPU, chunks of 8 and 32 were no faster than
# single fits, which never wait for each other.
_ACCELERATOR_CHUNK = 1024
_CHUNK_BYTES = 2 * 10**9
# Chunks per device in one call. Between calls the bar moves and Ctrl-C works.
_CHUNKS_PER_CALL = 4


def fit_batch(
    logdensity_fn: Callable[..., Any],
    position: Any,
    *,
    args: tuple[Any, ...],
    key: Array | None = None,
    method: Method = DEFAULT_METHOD,
    starts: Any = None,
    constraints: Any = None,
    progress: bool = False,
    chunk_size: int | None = None,
) -> Fit:
    """Fit one model to many data sets, on all local devices.

    Member i is `fit` with row i of `args` and row i of `jax.random.split(key, batch_size)`. A
    member that fails gets its own `status` and `reliable`, and affects no other.

    Under `jax.distributed`, every process makes the same call. Each fits and returns its own
    consecutive share of the rows, which `batch_index` lists; nothing is communicated.

    Args:
        logdensity_fn: As in `fit`.
        position: One start, shared by all members, like `starts` and `constraints`.
        args: Every array has a leading batch axis. Python numbers are shared.
        key: As in `fit`.
        method: As in `fit`.
        starts: As in `fit`.
        constraints: As in `fit`.
        progress: Show a bar that counts finished members.
        chunk_size: How many members a device fits at once. None chooses by device and memory.

    Returns:
        A `Fit` with a leading axis. Its `summary()` lists the members that failed.
    """
    check_flag("progress", progress)
    size = _batch_size(check_args(args))
    space = describe(position, constraints)
    inputs = prepare(logdensity_fn, args, space, position, starts, key, method, None)
    # A callable pytree has arrays of its own. They come first, and are shared.
    arrays, num_own = inputs.density.arrays, len(close_over(logdensity_fn).arrays)
    mapped = tuple(i for i in range(num_own, len(arrays)) if hasattr(arrays[i], "ndim"))
    keys = jax.random.key_data(jax.random.split(jax.random.key(0) if key is None else key, size))
    members = _Members(jnp.arange(size, dtype=jnp.int32), keys, [arrays[i] for i in mapped])
    without_data = _with_arrays(inputs.density, mapped, [None] * len(mapped))
    shared = dataclasses.replace(inputs, density=without_data)
    if chunk_size is None:
        chunk_size = 1 if on_cpu() else _accelerator_chunk_size(shared, mapped, members, method)
    chunk_size = min(check_integer("chunk_size", chunk_size, 1), size)

    if inside_transformation(shared, members):
        result = _fit_members(shared, members, mapped, chunk_size)
    else:
        result = _fit_on_devices(shared, members, mapped, chunk_size, progress)
    spaces = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (len(result.status), *jnp.shape(leaf))), space
    )
    result = dataclasses.replace(result, _space=spaces)
    if not is_traced(result) and not np.all(result.reliable):
        warnings.warn(summary.describe_batch(result), UnreliableFitWarning, stacklevel=2)
    return result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Members:
    """What differs between members, on a leading axis."""

    index: Array
    key_data: Array
    arrays: list[Array]


def _batch_size(args: tuple[Any, ...]) -> int:
    shapes = {
        f"args{jax.tree_util.keystr(path)}": array.shape
        for path, leaf in jax.tree.leaves_with_path(args)
        if hasattr(array := as_array(leaf), "ndim")
    }
    sizes = {shape[:1] for shape in shapes.values()}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            "every array of args must have the same leading batch axis, not empty; got the "
            f"shapes {shapes}. Let logdensity_fn close over data that all members share"
        )
    return sizes.pop()[0]


def _with_arrays(density: Closure, slots: tuple[int, ...], arrays: list[Any]) -> Closure:
    replacements = dict(zip(slots, arrays, strict=True))
    return dataclasses.replace(
        density, arrays=[replacements.get(i, array) for i, array in enumerate(density.arrays)]
    )


@functools.partial(jax.jit, static_argnums=2)
def _density_of_first(shared: Inputs, arrays: list[Array], mapped: tuple[int, ...]) -> Array:
    density = _with_arrays(shared.density, mapped, arrays)
    return flat_log_density(density, shared.space, shared.space.unconstrain(shared.position))


def _accelerator_chunk_size(
    shared: Inputs, mapped: tuple[int, ...], members: _Members, method: Method
) -> int:
    rows = [
        jax.ShapeDtypeStruct(array.shape[1:], jax.dtypes.canonicalize_dtype(array.dtype))
        for array in members.arrays
    ]
    width = chunk_width(_density_of_first.trace(shared, rows, mapped).jaxpr)
    # Each member may fill the evaluation budget, so heavy densities get small chunks.
    by_density = max(1, 8 * width // method.diagnostic_draws)
    by_mixture = max(1, _CHUNK_BYTES // working_bytes(shared.space.layout, method, 1))
    return min(_ACCELERATOR_CHUNK, by_density, by_mixture)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _fit_members(
    shared: Inputs, members: _Members, mapped: tuple[int, ...], chunk_size: int
) -> Fit:
    def fit_one(member: _Members) -> Fit:
        density = _with_arrays(shared.density, mapped, member.arrays)
        result = pipeline.run(
            dataclasses.replace(shared, density=density, key_data=member.key_data)
        )
        return dataclasses.replace(result, batch_index=member.index)

    # Without vmap, a loop that has finished or a branch that is not taken costs nothing.
    if chunk_size == 1:
        return jax.lax.map(fit_one, members)
    return map_in_chunks(fit_one, chunk_size, members)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _fit_sharded(
    shared: Inputs,
    members: _Members,
    mapped: tuple[int, ...],
    chunk_size: int,
    mesh: jax.sharding.Mesh,
) -> Fit:
    # With shard_map each device runs its own loops, so none waits for another at each step.
    return jax.shard_map(
        functools.partial(_fit_members, mapped=mapped, chunk_size=chunk_size),
        mesh=mesh,
        in_specs=(jax.P(), jax.P(_AXIS)),
        out_specs=jax.P(_AXIS),
        check_vma=False,
    )(shared, members)


def _fit_on_devices(
    shared: Inputs, members: _Members, mapped: tuple[int, ...], chunk_size: int, progress: bool
) -> Fit:
    """Fit this process's share, in calls of one fixed size: any batch size reuses the program."""
    size, devices = len(members.index), jax.local_devices()
    if size < jax.process_count():
        raise ValueError(f"args has {size} rows, fewer than the {jax.process_count()} processes")
    rows = np.array_split(np.arange(size), jax.process_count())[jax.process_index()]
    mesh = jax.sharding.Mesh(np.array(devices), (_AXIS,))
    call_size = len(devices) * chunk_size * _CHUNKS_PER_CALL
    shared, members = jax.device_get((shared, members))

    def padded_from(offset: int) -> _Members:
        wanted = np.resize(rows[offset : offset + call_size], call_size)
        return jax.tree.map(lambda leaf: leaf[wanted], members)

    lowered = _fit_sharded.lower(shared, padded_from(0), mapped, chunk_size, mesh)
    program = for_another_thread(lowered.compile())

    def fit_from(offset: int) -> Fit:
        result = program(shared, padded_from(offset))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(rows) - offset], result)

    # One fit keeps only one core busy, so a CPU takes several calls at once.
    num_threads = max(1, _count_cores() // len(devices)) if on_cpu() else 1
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(_progress.new_bar(len(rows), "fits")) if progress else None
        pool = ThreadPoolExecutor(num_threads)
        stack.callback(pool.shutdown, cancel_futures=True)
        parts = []
        for part in pool.map(fit_from, range(0, len(rows), call_size)):
            parts.append(part)
            if bar is not None:
                bar.update(len(part.status))
    return jax.device_put(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))


def _count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""The front door for one model and many data sets."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import (
    check_args,
    check_callable,
    check_integer,
    inside_transformation,
    is_traced,
)
from iterlap_jax._fitting.method import Method
from iterlap_jax._model.arguments import Call, map_named, named_arrays, trace_call
from iterlap_jax._model.audit import Audited, audited
from iterlap_jax._model.density import flat_log_density, generic_point
from iterlap_jax._model.narrowing import ADVICE, in_jax_type, loss_from_narrowing
from iterlap_jax._model.oracle import Oracle
from iterlap_jax._model.program import Program
from iterlap_jax._model.space import Space, describe
from iterlap_jax._model.stack import Stack, for_each
from iterlap_jax._numerics import threefry
from iterlap_jax._numerics.hardware import widths_for
from iterlap_jax._results.advice import Circumstances
from iterlap_jax._results.findings import Findings
from iterlap_jax._results.result import Account, Fit, UnreliableFitWarning, whole_fit
from iterlap_jax._running import tiers
from iterlap_jax._running.choice import Names, read_latent
from iterlap_jax._running.driver import for_tracing
from iterlap_jax._running.execution import run_batch
from iterlap_jax._running.fit import DEFAULT_METHOD, gather, read_starts
from iterlap_jax._running.gathering import Gathered
from iterlap_jax._running.inputs import Inputs, Options, read_options
from iterlap_jax._running.limits import working_bytes
from iterlap_jax._running.members import Batch, Members
from iterlap_jax._running.meshes import gathered, on_one_device, outside_meshes
from iterlap_jax._running.progress import showing

_CHUNK_BYTES = 2 * 10**9
_CHECKED_AT_ONCE = 2048  # Members. The check holds several copies of their data.


def fit_batch(
    logdensity_fn: Callable[..., Any],
    position: Any,
    *,
    args: tuple[Any, ...],
    key: Array | None = None,
    method: Method = DEFAULT_METHOD,
    starts: Any = None,
    constraints: Any = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
    latent: Iterable[str] | None = None,
    chains: bool | None = None,
    max_evaluations: int | None = None,
) -> Fit:
    """Fit one model to many data sets, on all local devices.

    Member i is the posterior given row i of `args`, and passes the same checks as a single fit. A
    member that fails gets its own `status` and `reliable`, and affects no other.

    Under `jax.distributed`, every process makes the same call. Each fits and returns its own
    consecutive share of the rows, which `batch_index` lists; nothing is communicated.

    Args:
        logdensity_fn: As in `fit`.
        position: One start, shared by all members, like `starts` and `constraints`.
        args: Every array has a leading batch axis, and reaches the function as a JAX array.
            Python numbers are shared.
        key: As in `fit`.
        method: As in `fit`.
        starts: As in `fit`.
        constraints: As in `fit`.
        progress: As in `fit`. The bar counts finished members.
        chunk_size: How many members a device fits at once. None chooses by device and memory.
        latent: As in `fit`, for at most 500 latent parameters.
        chains: As in `fit`, for each member.
        max_evaluations: As in `fit`, for each member.

    Returns:
        A `Fit` with a leading axis. Its `summary()` has the estimates and the failures.

    Raises:
        ValueError: If, without x64, an array has integers that 32 bits cannot hold. A column of
            floats whose spread they would lose gives a warning.
    """
    options = read_options(None, progress, chains, max_evaluations)
    check_callable("logdensity_fn", logdensity_fn)
    with outside_meshes(even_automatic=True):
        call, key = gathered(Call(logdensity_fn, check_args(args))), on_one_device(key)
        arrays = named_arrays(args=call.args)
        size, space = _batch_size(arrays), describe(position, constraints)
        points = read_starts(space, position, starts, method)
        names = read_latent(() if latent is None else latent, space.layout)
        density, as_written = _trace_member(call, arrays, space, points[0])
        _check_narrowing(arrays, density)
        shared, rows = gather(density, space, points, key, method), list(arrays.values())
        if chunk_size is not None:
            check_integer("chunk_size", chunk_size, 1)
        if inside_transformation(shared, rows):
            keys = jax.random.split(jax.random.key(0) if key is None else key, size)
            members = Members(jnp.arange(size, dtype=jnp.int32), jax.random.key_data(keys), rows)
            found = run_batch(_compiled(shared, members, names, options, chunk_size))
        else:
            with showing(progress):
                found = _fit_plainly(shared, as_written, rows, names, options, chunk_size)
        known = Circumstances(names_latent=bool(names), limits_work=max_evaluations is not None)
        result = whole_fit(
            found, for_each(space, len(found.status)), Account(method, circumstances=known)
        )
    warn_of_failures(result)
    return result


def warn_of_failures(fits: Fit) -> None:
    """For the caller of a front door."""
    if not is_traced(fits) and not np.asarray(fits.reliable).all():
        warnings.warn(fits._describe(max_rows=0), UnreliableFitWarning, stacklevel=3)


def _compiled(
    shared: Inputs, members: Members, names: Names, options: Options, chunk_size: int | None
) -> Batch:
    chunk_size = chunk_size or _default_chunk_size(shared.density, shared.space, shared.method)
    return Batch(for_tracing(shared, names, options), members, min(chunk_size, len(members.index)))


def _fit_plainly(
    shared: Inputs,
    as_written: Program,
    arrays: list[Any],
    names: Names,
    options: Options,
    chunk_size: int | None,
) -> Findings:
    """This process's share of the members."""
    size, shared = len(arrays[0]), jax.device_get(shared)
    share = tiers.own_share(size)
    arrays = [x[share[0] : share[-1] + 1] for x in jax.device_get(arrays)]
    arrays = [in_jax_type(x) for x in arrays]
    stack = Stack(shared.density, arrays, for_each(shared.space, len(share)))
    key_data: Any = threefry.split(shared.key_data, size)[share]
    job = tiers.Job([tiers.Group(stack, np.arange(len(share)))], key_data, shared, options, names)
    advance = tiers.counting(len(share))
    if job.suits_lock_step:
        results = tiers.nothing_yet(job)
        tiers.run_in_lock_step(job, results, chunk_size, advance)
    else:
        batch = _compiled(shared, Members(share, key_data, arrays), names, options, chunk_size)  # type: ignore[arg-type]
        results = Gathered(run_batch(batch, lambda x: advance(int(sum(~tiers.needs_more(job, x))))))
    results.findings.batch_index[:] = share  # type: ignore[index]
    tiers.run_alone(job, results, advance)
    # No member is padded, so all share their rewrites, and one can speak for them.
    oracle = Oracle(as_written.given([x[0] for x in arrays]))
    label = f"Member {share[0]}"
    tiers.check_member(job, results, 0, lambda _: contextlib.nullcontext(oracle), label, chunk_size)
    return jax.device_put(results.finished())


def _batch_size(arrays: dict[str, Any]) -> int:
    shapes = {name: array.shape for name, array in arrays.items()}
    sizes = {shape[:1] for shape in shapes.values()}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            "every array of args must have the same leading batch axis, not empty; got the "
            f"shapes {shapes}. Let logdensity_fn close over data that all members share"
        )
    return sizes.pop()[0]


def _trace_member(call: Call, arrays: dict[str, Any], space: Space, start: Array) -> Audited:
    """Trace and audit the density of a point and of one row of each of `arrays`."""

    def with_leaves(args: tuple[Any, ...], leaves: dict[str, Any]) -> tuple[Any, ...]:
        return map_named(leaves.get, "args", args)

    def trace_form(form: Call) -> Audited:
        def density(point: Array, rows: list[Array]) -> Array:
            own = with_leaves(form.args, dict(zip(arrays, rows, strict=True)))
            return flat_log_density(dataclasses.replace(form, args=own), space, point)

        return audited(density, generic_point(start), lambda: arrays, list(arrays.values()))

    placeholders = with_leaves(call.args, dict.fromkeys(arrays, "a member's row"))
    return trace_call(Call(call.function, placeholders), trace_form)


def _check_narrowing(arrays: dict[str, Any], density: Program) -> None:
    for slot, (name, array) in enumerate(arrays.items(), 1):
        parts = (
            []
            if isinstance(array, Array)
            else np.array_split(array, -(-len(array) // _CHECKED_AT_ONCE))
        )
        if density.code.reads(slot) and (
            loss := next(filter(None, map(loss_from_narrowing, parts)), None)
        ):
            message = f"{name} {loss}, and fit_batch must pass it as a JAX array. {ADVICE}."
            if array.dtype.kind in "iu":
                raise ValueError(message)
            warnings.warn(message, stacklevel=3)


def _default_chunk_size(density: Program, space: Space, method: Method) -> int:
    # Each member may fill the evaluation budget, so heavy densities get small chunks.
    by_density = 8 * density.width // method.diagnostic_draws
    by_mixture = _CHUNK_BYTES // working_bytes(space.layout, method, 1)
    return max(1, min(widths_for(jnp).members, by_density, by_mixture))

"""The members of a batch: chunks of compiled fits, spread over cores, devices and hosts."""

import contextlib
import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._model.program import trace
from iterlap_jax._model.widening import narrow, widen
from iterlap_jax._numerics.compiling import WHOLE_FITS, jitted, with_this_threads_settings
from iterlap_jax._numerics.hardware import compiler_options, count_cores, on_cpu
from iterlap_jax._numerics.loops import map_in_chunks
from iterlap_jax._results.findings import Findings
from iterlap_jax._running.inputs import Inputs
from iterlap_jax._running.pipeline import fit_traced

_AXIS = "members"
# Chunks per device in one call. Between calls the bar moves and Ctrl-C works.
_CHUNKS_PER_CALL = 4
# For single cheap fits, the call itself would otherwise take a tenth of the time.
_CHEAP_FITS_PER_CALL = 16
_PADDING = -1  # The index of a member that only fills a call.


class Members(NamedTuple):
    """What differs between members, on a leading axis."""

    index: Array  # type: ignore[assignment]
    key_data: Array
    arrays: list[Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    """Many fits. The density of `shared` takes a member's arrays after the point."""

    shared: Inputs
    members: Members
    chunk_size: int = dataclasses.field(metadata={"static": True})


def fit_members(batch: Batch) -> Findings:
    """Trace the fits of all members."""
    shared = batch.shared

    def fit_one(member: Members) -> Findings:
        origin = shared.space.layout.origin
        is_narrow = shared.density.code.is_narrow
        with jax.enable_x64(not is_narrow):
            density = trace(
                lambda point: shared.density(point, member.arrays),
                narrow(origin) if is_narrow else origin,
            )
        density = widen(density) if density.code.is_widened_by(origin) else density
        # Without a finite start, a fit ends at once.
        starts = jnp.where(member.index == _PADDING, np.nan, shared.starts)
        found = fit_traced(
            dataclasses.replace(shared, density=density, starts=starts, key_data=member.key_data)
        )
        return dataclasses.replace(found, batch_index=member.index)

    # Without vmap, a loop that has finished or a branch that is not taken costs nothing.
    if batch.chunk_size == 1:
        return jax.lax.map(fit_one, batch.members)
    return map_in_chunks(fit_one, batch.chunk_size, batch.members)


def _fit_sharded(batch: Batch, mesh: jax.sharding.Mesh) -> Findings:
    # With shard_map each device runs its own loops, so none waits for another at each step.
    return jax.shard_map(
        lambda shared, members: fit_members(Batch(shared, members, batch.chunk_size)),
        mesh=mesh,
        in_specs=(jax.P(), jax.P(_AXIS)),
        out_specs=jax.P(_AXIS),
        check_vma=False,
    )(batch.shared, batch.members)


def fit_on_devices(batch: Batch, report: Callable[[Findings], Any]) -> Findings:
    """In calls of one fixed size, so any batch size reuses the program. Each is `report`ed."""
    rows, devices = np.arange(len(batch.members.index)), jax.local_devices()
    if jax.config.jax_default_device is not None:
        devices = [jax.device_put(0).device]
    mesh = jax.sharding.Mesh(np.array(devices), (_AXIS,))
    is_cheap = batch.shared.density.is_cheap
    per_device = max(batch.chunk_size * _CHUNKS_PER_CALL, _CHEAP_FITS_PER_CALL if is_cheap else 0)
    call_size = len(devices) * per_device
    # One fit keeps only one core busy, so a CPU takes several calls at once.
    num_threads = max(1, count_cores() // len(devices)) if on_cpu() else 1
    shares = np.array_split(rows, max(min(num_threads, len(rows)), -(-len(rows) // call_size)))
    # Members are dealt to the devices in turn, so that a call with room to spare uses them all.
    slots = np.arange(call_size).reshape(len(devices), per_device).T.ravel()
    batch = jax.device_get(batch)

    def padded(share: np.ndarray) -> Batch:
        index = np.full(call_size, _PADDING, np.int32)
        index[slots[: len(share)]] = share
        members = jax.tree.map(lambda leaf: leaf[index], batch.members)
        return dataclasses.replace(batch, members=members._replace(index=index))

    first = padded(shares[0])
    options = compiler_options(one_core=is_cheap)
    sharded = jitted(_fit_sharded, first, cache=WHOLE_FITS, options=options, mesh=mesh)
    program = sharded.lower(first).compile()

    @with_this_threads_settings
    def fit_share(share: np.ndarray) -> Findings:
        found = program(padded(share))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[slots[: len(share)]], found)

    with contextlib.ExitStack() as stack:
        pool = ThreadPoolExecutor(num_threads)
        stack.callback(pool.shutdown, cancel_futures=True)
        parts = []
        for part in pool.map(fit_share, shares):
            parts.append(part)
            report(part)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

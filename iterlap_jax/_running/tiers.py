"""A plain batch, tier by tier. Members that fail one are gathered for the next.

| tier | for |
|---|---|
| mixtures in lock step | all members, with the default method |
| the same, with group effects rescaled | members of `fit_each` that are left, if it has such |
| one compiled fit, member after member | all members of `fit_batch`, with other options |
| a plain call of its own | each member that is left, with every route up to chains |
"""

import contextlib
import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from iterlap_jax._checks import AlteredModelError
from iterlap_jax._diagnosis.status import CANNOT_START, RUNNING
from iterlap_jax._fitting.lockstep.densities import Chunk
from iterlap_jax._fitting.lockstep.rescaling import rescaled
from iterlap_jax._fitting.lockstep.rounds import MOST_ENTRIES
from iterlap_jax._fitting.refined.method import sizes_by_round
from iterlap_jax._model.oracle import Oracle
from iterlap_jax._model.space import Space
from iterlap_jax._model.stack import Stack
from iterlap_jax._numerics.blas import one_blas_thread
from iterlap_jax._numerics.compiling import MAX_THREADS, has_x64, with_this_threads_settings
from iterlap_jax._numerics.hardware import count_cores, on_cpu, on_host_if, own_devices, widths_for
from iterlap_jax._results.by_member import Alone
from iterlap_jax._results.findings import Findings
from iterlap_jax._running import progress
from iterlap_jax._running.choice import Guess, Names, latent_mask
from iterlap_jax._running.cross_check import is_sharp_in_float32, mismatch_in
from iterlap_jax._running.driver import drive_plainly
from iterlap_jax._running.gathering import Gathered, blank_findings
from iterlap_jax._running.inputs import Inputs, Options
from iterlap_jax._running.limits import count_latent
from iterlap_jax._running.lockstep import fit_in_lock_step
from iterlap_jax._running.precision import should_widen, widen_stack
from iterlap_jax._running.situation import is_tailored

# Lock step never spends more than half of this on a member, so it need not look at a higher limit.
_LEAST_LIMIT = 100_000
_DATA_BYTES, _MIXTURE_ENTRIES = 2**27, 2**20

Advance = Callable[[int], Any]  # Told how many more members have finished.


class Group(NamedTuple):
    """Members that share a program, and their rows in the result."""

    stack: Stack
    rows: np.ndarray


class Job(NamedTuple):
    """A batch. The density and the space of `shared` stand for those of each member."""

    groups: list[Group]
    key_data: np.ndarray  # For each row.
    shared: Inputs
    options: Options
    latent: Names | Guess

    @property
    def _is_usual(self) -> bool:
        options, is_small = self.options, 2 * self.shared.space.layout.dim <= MOST_ENTRIES
        has_room = (options.max_evaluations or _LEAST_LIMIT) >= _LEAST_LIMIT
        return is_small and has_room and not (options.chains or is_tailored(self.shared))

    @property
    def suits_lock_step(self) -> bool:
        """A funnel does not: a mixture can pass its checks and never have entered the neck."""
        latent = self.latent
        return self._is_usual and not (latent.is_centred if isinstance(latent, Guess) else latent)

    @property
    def rescalable(self) -> Names:
        """The parameters that the second tier rescales, if it applies."""
        latent, layout = self.latent, self.shared.space.layout
        names = next(iter(latent.choices), ()) if isinstance(latent, Guess) else latent
        return names if self._is_usual and count_latent(layout, names) < layout.dim else ()


def own_share(size: int) -> np.ndarray:
    """The rows of a batch that this process fits."""
    if size < jax.process_count():
        raise ValueError(
            f"there are {size} members, fewer than the {jax.process_count()} processes"
        )
    return np.array_split(np.arange(size, dtype=np.int32), jax.process_count())[jax.process_index()]


def counting(total: int) -> Advance:
    """What moves the bar of a batch on by some finished members."""
    bar, done = progress.current(), [0]
    bar.begin(total, "fits")

    def advance(count: int) -> None:
        done[0] += count
        bar.show(done[0])

    return advance


def nothing_yet(job: Job, max_dim: float = np.inf) -> Gathered:
    """Room for the members. With a `max_dim` for their mixtures, large ones keep few components."""
    layout, capacity = job.shared.space.layout, job.shared.method.max_components
    max_rounds = len(sizes_by_round(capacity))
    if max_dim < np.inf and not job.suits_lock_step:
        capacity = min(capacity, -(-_MIXTURE_ENTRIES // layout.dim**2)) * (layout.dim <= max_dim)
    return Gathered(blank_findings(len(job.key_data), layout, capacity, max_rounds))


# JAX refuses to call a compiled program while the user has turned `jit` off.
@jax.disable_jit(False)
def run_in_lock_step(
    job: Job, gathered: Gathered, chunk_size: int | None, advance: Advance, latent: Names = ()
) -> None:
    """Fit chunks on all cores or devices. Members that need more are left blank."""
    devices, widens = own_devices(), should_widen()
    # While one thread waits for an accelerator, another keeps the records.
    num_threads = min(count_cores(), MAX_THREADS) if on_cpu() else 2 * len(devices)
    chunks, stop = [], threading.Event()
    for stack, rows in job.groups:
        capacity = chunk_size or _capacity(stack)
        count = max(-(-len(rows) // capacity), min(num_threads // len(job.groups), len(rows) // 32))
        chunks += [(stack, rows, x, capacity) for x in np.array_split(np.arange(len(rows)), count)]

    @with_this_threads_settings
    def fit_chunk(number: int) -> int:
        stack, rows, members, capacity = chunks[number]
        rows, num_done = rows[members], 0
        with jax.enable_x64(widens or has_x64()), np.errstate(all="ignore"):
            stack = widen_stack(stack.take(members)) if widens else stack.take(members)
            chunk = Chunk(stack, len(members), capacity, devices[number % len(devices)], stop)
            for done, findings in fit_in_lock_step(
                chunk, job.shared, job.key_data[rows], widens, latent
            ):
                if latent:
                    gathered.put_one(rows[done], Alone(findings, ()))
                else:
                    gathered.put(rows[done], findings)
                num_done += np.size(done)
        return num_done

    with contextlib.ExitStack() as exits:
        exits.enter_context(one_blas_thread())
        pool = ThreadPoolExecutor(num_threads)
        exits.callback(pool.shutdown, cancel_futures=True)
        # After Ctrl-C, a chunk that has begun would hold the call for many seconds.
        exits.callback(stop.set)
        for num_done in pool.map(fit_chunk, range(len(chunks))):
            advance(num_done)


@jax.disable_jit(False)
def run_rescaled(job: Job, gathered: Gathered, chunk_size: int | None, advance: Advance) -> None:
    """The second tier, for the members that are left."""
    is_left, groups = needs_more(job, gathered.findings), []
    is_latent = latent_mask(job.shared.space.layout, job.rescalable)
    for stack, rows in job.groups if job.rescalable else ():
        members, density = np.flatnonzero(is_left[rows]), stack.density
        # It takes third derivatives, which solvers lack, and so do a few of JAX's own functions.
        if len(members) and not (density.may_stall or density.code.has_own_rules):
            with contextlib.suppress(NotImplementedError):
                own = rescaled(stack.take(members), job.shared.starts[0], is_latent)
                groups.append(Group(own, rows[members]))
    if groups:
        run_in_lock_step(job._replace(groups=groups), gathered, chunk_size, advance, job.rescalable)


@jax.disable_jit(False)
def start_compiling(groups: list[Group], chunk_size: int | None) -> None:
    """What lock step will need on the host, for these groups or for larger ones like them."""
    widens = should_widen()
    with jax.enable_x64(widens or has_x64()):
        for stack, rows in groups if on_cpu() else ():
            capacity = chunk_size or _capacity(stack)
            Chunk(widen_stack(stack) if widens else stack, len(rows), capacity).compile()


def _capacity(stack: Stack) -> int:
    """It must not follow from the size of the batch, or a new size would compile."""
    widths, dim = widths_for(jnp), stack.space.layout.dim
    by_data = _DATA_BYTES // max(1, stack.member_bytes)
    return max(
        1,
        min(
            widths.chunk,
            by_data,
            4 * widths.entries // stack.density.cost,
            widths.entries // (16 * dim**2),
        ),
    )


def needs_more(job: Job, found: Findings) -> np.ndarray:
    """For each member, whether a plain call of its own may still give it an answer."""
    may_go_on = job.options.chains is None and job.shared.method._chooses_route
    is_poor = ~np.asarray(found.reliable) & ~np.isin(found.status, CANNOT_START)
    return (np.asarray(found.status) == RUNNING) | (is_poor & may_go_on)


@jax.disable_jit(False)
def check_member(
    job: Job,
    gathered: Gathered,
    row: int,
    oracle_of: Callable[[Space], AbstractContextManager[Oracle]],
    label: str,
    chunk_size: int | None,
) -> None:
    """Compare the density that was fitted for one member with that member's own.

    Raises:
        AlteredModelError: If they differ.
    """
    stack, rows = next(group for group in job.groups if row in group.rows)
    stack = stack.take(np.flatnonzero(rows == row))
    widens, findings = should_widen(), gathered.member(row)
    with oracle_of(stack.member(0)[1]) as oracle, on_host_if(stack.density.is_small):
        oracle.start()
        with jax.enable_x64(widens or has_x64()):
            # It shares the programs of lock step.
            chunk = Chunk(
                widen_stack(stack) if widens else stack, 1, chunk_size or _capacity(stack)
            )

            def evaluate(points: Any) -> Any:
                return chunk.compile().gradients(np.zeros(1, np.int32), points[None])  # type: ignore[arg-type]

            start = job.shared.starts[0].astype(chunk.layout.dtype)
            mismatch = mismatch_in(findings, start, oracle, evaluate)
        if mismatch is None:
            return
        if widens and not is_sharp_in_float32(stack.member(0)[0], findings, mismatch):
            return
        raise AlteredModelError(
            f"{label} cannot be fitted in a batch, so fit each member by itself. "
            + mismatch.describe(oracle)
        )


def run_alone(job: Job, gathered: Gathered, advance: Advance) -> None:
    """Members of one group still share their compiled programs."""
    is_left, options = needs_more(job, gathered.findings), job.options._replace(progress=False)
    for stack, rows in job.groups:
        for member in np.flatnonzero(is_left[rows]).tolist():
            row = rows[member]
            density, space = stack.member(member)
            own = {"density": density, "space": space, "key_data": job.key_data[row]}
            inputs = dataclasses.replace(job.shared, **own)
            with progress.showing(False):
                gathered.put_one(row, Alone(*drive_plainly(inputs, options, job.latent, None)))
            advance(1)

"""Where work runs, and how much of it is done together there."""

import contextlib
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from iterlap_jax._numerics.arrays import Namespace
from iterlap_jax._unstable.jax import ONE_CORE, QUICK_COMPILING, WIDE_VECTORS, skips_optimisations


class Widths(NamedTuple):
    """The most of each thing that is processed at once."""

    components: int  # Whose densities are evaluated.
    components_at_many_points: int
    points: int  # At which the density is evaluated.
    moves: int  # Components that take a refinement step.
    searches: int
    entries: int  # Intermediate numbers in a chunk of evaluations.
    members: int  # Of a batch, whose whole fits are compiled.
    chunk: int  # Members in lock step.


# NumPy pays for every operation, so it takes many lanes at once. Compiled CPU code prefers
# narrow blocks to idle lanes: chunks of 8 and 32 members were no faster than single fits.
_NUMPY = Widths(
    components=8,
    components_at_many_points=4,
    points=32,
    moves=32,
    searches=32,
    entries=2**22,
    members=1,
    chunk=256,
)
_CPU = Widths(
    components=8,
    components_at_many_points=2,
    points=256,
    moves=1,
    searches=4,
    entries=2**22,
    members=1,
    chunk=256,
)
_ACCELERATOR = Widths(
    components=32,
    components_at_many_points=32,
    points=2**20,
    moves=32,
    searches=256,
    entries=2**28,
    members=1024,
    chunk=4096,
)

# An evaluation that computes fewer numbers takes a CPU about as long as a round trip to a GPU does.
LEAST_FOR_A_DEVICE = 2**20


def platform() -> str:
    """That on which compiled programs run, here and now."""
    chosen = jax.config.jax_default_device
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def on_cpu() -> bool:
    """Whether that is the CPU."""
    return platform() == "cpu"


def on_host_if(is_small: bool) -> contextlib.AbstractContextManager[Any]:
    """Keep small work off an accelerator, unless the user has said where work runs."""
    is_chosen = jax.config.jax_default_device or not jax.sharding.get_abstract_mesh().empty
    has_host = "cpu" in (jax.config.jax_platforms or "cpu")
    if is_small and has_host and not (is_chosen or on_cpu()):
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def own_devices() -> list[Any]:
    """The accelerators that a batch is dealt to. None stands for the default device."""
    is_settled = on_cpu() or jax.config.jax_default_device or jax.local_device_count() == 1
    return [None] if is_settled else list(jax.local_devices())


def has_float64() -> bool:
    """Whether the default device computes in 64 bits. A TPU does not."""
    return platform() in ("cpu", "gpu", "cuda", "rocm")


def widths_for(xp: Namespace) -> Widths:
    """The widths that suit an array library, on the default device."""
    return _NUMPY if xp is np else _CPU if on_cpu() else _ACCELERATOR


def compiler_options(*, quickly: bool = False, one_core: bool = False) -> dict[str, Any]:
    """XLA's options for an outermost program; no other may have any.

    `quickly` is for a large program that may run only once. `one_core` is for one that runs on
    several threads at once, which leaves no core for its kernels to spread to.
    """
    if not on_cpu():
        return {}
    # Where the CPU has vectors this wide, a batch of regressions ran a fifth faster.
    options: dict[str, Any] = dict(WIDE_VECTORS)
    if quickly and not skips_optimisations():
        # This level compiled 6 to 24% faster on three posteriors, and ran as fast.
        options |= QUICK_COMPILING
    if one_core:
        options |= ONE_CORE
    return options


def count_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""Timing and tables for all benchmarks."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax

import iterlap_jax as il


class Runs(NamedTuple):
    """Results for several keys. Compile time is the first call's less a later call's."""

    results: list[Any]
    first_seconds: float
    run_seconds: float

    @property
    def compile_seconds(self) -> float:
        return max(0.0, round(self.first_seconds - self.run_seconds, 1))


def configure(x64: bool = True, quiet: bool = False) -> None:
    """Set the precision, turn the disk cache off, and name the device."""
    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", il.UnreliableFitWarning)
    device = jax.devices()[0]
    if quiet:
        return
    print(
        f"{jax.device_count()} x {device.device_kind} ({os.cpu_count()} CPU cores), "
        f"jax {jax.__version__}, Python {platform.python_version()}, float{64 if x64 else 32}\n"
    )


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The finished result of a call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - start


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """The result of a call in a process that has compiled nothing, and may start others."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def run_keys(function: Callable[[jax.Array], Any], num_keys: int = 5) -> Runs:
    """Call once to compile, then once per key. The run time is the median."""
    return run_in_turns([function], num_keys)[0]


def run_in_turns(functions: list[Callable[[jax.Array], Any]], num_keys: int) -> list[Runs]:
    """`run_keys` for each. They take turns, so that a slow spell of the machine meets all."""
    keys = [jax.random.key(seed) for seed in (0, *range(num_keys))]
    turns = [[timed(function, key) for function in functions] for key in keys]
    return [
        Runs([result for result, _ in later], first[1], median(seconds for _, seconds in later))
        for first, *later in zip(*turns, strict=True)
    ]


def median(values: Iterable[Any]) -> float:
    return statistics.median(map(float, values))


def peak_gigabytes() -> float:
    """The most memory held so far: on the accelerator if there is one, else by the process."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def header(*titles: str) -> None:
    """Start a Markdown table."""
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: Any) -> None:
    texts = [
        f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in cells
    ]
    print(f"| {' | '.join(texts)} |", flush=True)

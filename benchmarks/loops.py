"""A long loop of plain calls, each with a new closure over new data: time, memory and mappings."""

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax import Array

import iterlap_jax as il
from benchmarks import batch, common, peers


def closure_over(features: np.ndarray, outcomes: np.ndarray) -> Callable[[Array], Array]:
    return lambda coefficients: batch.logistic(coefficients, (features, outcomes))


def footprint() -> tuple[float, int]:
    """Resident megabytes and memory mappings, from Linux's /proc."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    mappings = Path("/proc/self/maps").read_text().count("\n")
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6, mappings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--new-shapes", action="store_true", help="so that every fit compiles")
    options = parser.parse_args()
    common.configure()
    common.header("fits so far", "ms a fit since the row above", "memory, MB", "mappings")
    stride, key, start = options.size // 5, jax.random.key(0), time.perf_counter()
    for index in range(1, options.size + 1):
        data = batch.simulate(1, 100 + options.new_shapes * index, seed=index)
        density = closure_over(*(np.asarray(leaf)[0] for leaf in data))
        il.fit(density, batch.START).sample(key, peers.NUM_DRAWS).block_until_ready()
        if index % stride == 0:
            common.row(index, 1000 * (time.perf_counter() - start) / stride, *footprint())
            start = time.perf_counter()


if __name__ == "__main__":
    main()

"""A first call in a new process: one robust regression in each of 300 groups of 3 to 300 rows.

Each side gives 4,000 draws for every group. Imports, and making the data, are not timed. NUTS gets
a density that is written and padded by hand, and runs one group at a time on each core.
"""

import argparse
import functools
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

import iterlap_jax as il
from benchmarks import common, peers
from benchmarks.each_models import (
    by_hand,
    exact_moments,
    numpyro_model,
    padded,
    pymc_model,
    simulate,
)
from iterlap_jax._numerics.hardware import compiler_options, count_cores


def ours(model: Any, groups: Any, key: Array) -> tuple[Any, float]:
    fits = il.fit_each(model, groups, key=key)
    draws = fits.sample(key, peers.NUM_DRAWS)
    return np.stack([draws[name] for name in ("level", "slope", "scale")], -1), fits.reliable.mean()


def nuts(shares: tuple[int, ...], groups: Any, key: Array) -> tuple[Any, float]:
    lengths = [max(len(group["y"]) for group in groups.values()) // share for share in shares]

    def to_next_length(x: Any, y: Any) -> Any:
        return padded(x, y, min(length for length in lengths if length >= len(y)))

    sample, rows = peers.nuts(by_hand, 3), [to_next_length(**group) for group in groups.values()]
    sample = jax.jit(sample, compiler_options=compiler_options(one_core=True) or None)
    keys = list(jax.random.split(key, len(rows)))
    with ThreadPoolExecutor(count_cores()) as pool:
        kinds = {len(row[0]): row for row in rows}
        compiled = dict(
            zip(
                kinds,
                pool.map(lambda row: sample.lower(key, row).compile(), kinds.values()),
                strict=True,
            )
        )
        draws = np.array(
            list(pool.map(lambda k, row: np.asarray(compiled[len(row[0])](k, row)), keys, rows))
        )
    draws[..., 2] = np.exp(draws[..., 2])
    return draws, np.nan


SAMPLERS = {
    "fit_each, NumPyro": lambda groups: functools.partial(ours, numpyro_model),
    "fit_each, PyMC": lambda groups: functools.partial(ours, pymc_model(**groups["group 0"])),
    "NUTS, padded to one length": lambda groups: functools.partial(nuts, (1,)),
    "NUTS, padded to two": lambda groups: functools.partial(nuts, (8, 1)),
}


def measure(name: str, size: int, longest: int, seed: int, x64: bool) -> tuple[float, Any, float]:
    common.configure(x64, quiet=True)
    groups, key = simulate(size, longest, seed), jax.random.key(seed)
    sampler, start = SAMPLERS[name](groups), time.perf_counter()
    draws, share = sampler(groups, key)
    return time.perf_counter() - start, np.stack([draws.mean(1), draws.std(1)], 1), float(share)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=300)
    parser.add_argument("--longest", type=int, default=300, help="the most rows of a group")
    parser.add_argument("--keys", type=int, default=3, help="each with data of its own")
    parser.add_argument("--x64", action="store_true")
    options = parser.parse_args()
    common.configure(options.x64)
    runs = []
    for seed in range(options.keys):
        found = [
            common.in_new_process(measure, name, options.size, options.longest, seed, options.x64)
            for name in SAMPLERS
        ]
        pairs = zip(
            simulate(options.size, options.longest, seed).values(), found[-1][1], strict=True
        )
        exact = np.array([exact_moments(**group, rough=rough) for group, rough in pairs])
        errors = [(abs(moments - exact) / exact[:, 1:]).max(axis=2) for _, moments, _ in found]
        runs.append(
            [
                [x[0], *np.median(own, axis=0), own.max(), x[2]]
                for x, own in zip(found, errors, strict=True)
            ]
        )
    medians = np.median(runs, axis=0)
    common.header(
        "",
        "first call, s",
        "÷ best NUTS",
        "mean error, sd",
        "sd error",
        "worst of any group",
        "reliable",
    )
    for name, (seconds, of_mean, of_sd, worst, share) in zip(
        SAMPLERS, medians.tolist(), strict=True
    ):
        figures = (
            f"{of_mean:.3f}",
            f"{of_sd:.1%}",
            f"{worst:.2f}",
            "" if np.isnan(share) else f"{share:.1%}",
        )
        common.row(name, seconds, seconds / medians[2:, 0].min(), *figures)


if __name__ == "__main__":
    main()

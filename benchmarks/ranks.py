"""Simulation-based calibration (Talts and others 2018) of default fits of multilevel models.

Parameters and data come from each model's own prior. So a true value's rank among right draws is
uniform, and central intervals cover it as often as they claim. Each fit gives one rank of each kind
of quantity, which makes the counts binomial.
"""

import argparse
import collections
import functools
import multiprocessing
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import iterlap_jax as il
from benchmarks import common, multilevel

LEVELS = (0.5, 0.9, 0.99)
NUM_DRAWS = 2000
NARROWING = 0.85
# Of one count. A table of right fits then has a mark about once in 50 runs.
_SURPRISE = 0.001
_FITS_PER_PROCESS = 25


class Result(NamedTuple):
    """The ranks are shares of the draws, by kind of quantity."""

    number: int
    design: str
    drawn_by: str
    reliable: bool
    seconds: float
    ranks: dict[str, float]
    narrowed_ranks: dict[str, float]
    verdict: str


def simulate(seed: int, number: int) -> tuple[multilevel.Design, Any, dict[str, Any]]:
    """A design, its data, and the true parameters."""
    random = np.random.default_rng([seed, number])
    design, simulator = multilevel.draw_design(random, number), multilevel.Simulator(random)
    y = multilevel.write(design, simulator)
    return design, y, {name: x for name, x in simulator.truth.items() if name != "y"}


def fit(design: multilevel.Design, y: Any, **options: Any) -> il.Fit:
    if design.library == "NumPyro":
        return il.fit_numpyro(
            lambda: multilevel.write(design, multilevel.InNumPyro(), y), **options
        )
    writer = multilevel.InPyMC()
    with writer.pm.Model():
        multilevel.write(design, writer, y)
        return il.fit_pymc(**options)


def quantities(draws: dict[str, Any], random: np.random.Generator) -> dict[str, Any]:
    """Of draws on a leading axis."""
    effects = draws["effect"].reshape(len(draws["effect"]), -1)
    one, other = random.choice(effects.shape[1], 2, replace=False)
    found = {
        "a coefficient": draws[random.choice(["intercept", "slope"])],
        "a group-level scale": draws["scale"],
        "the noise or dispersion": draws.get("noise"),
        "a latent value": effects[:, one],
        "a sum of latents": effects.sum(axis=1),
        "a contrast of latents": effects[:, one] - effects[:, other],
    }
    return {kind: values for kind, values in found.items() if values is not None}


def rank_of(truth: float, draws: Any, narrowing: float = 1) -> float:
    """The share of draws under the truth, once `narrowing` has drawn them to their median."""
    centre = np.median(draws)
    return ((centre + narrowing * (draws - centre) < truth).sum() + 0.5) / (len(draws) + 1)


def run(seed: int, number: int, **options: Any) -> Result:
    design, y, truth = simulate(seed, number)
    key, start = jax.random.key(number), time.perf_counter()
    try:
        found = fit(design, y, key=key, **options)
    except ValueError as error:
        seconds = time.perf_counter() - start
        return Result(number, str(design), "nothing", False, seconds, {}, {}, str(error))
    draws = jax.device_get(found.sample(key, NUM_DRAWS))
    seconds = time.perf_counter() - start
    rows = {name: np.append([x], draws[name], axis=0) for name, x in truth.items()}
    columns = quantities(rows, np.random.default_rng([seed, number, 1]))
    ranks = (
        {kind: rank_of(values[0], values[1:], share) for kind, values in columns.items()}
        for share in (1, NARROWING)
    )
    verdict = "" if found.reliable else " ".join(found.summary().split("\n\n")[-1].split())
    verdict = "; ".join([*found._tried, verdict])
    return Result(
        number, str(design), found.drawn_by, bool(found.reliable), seconds, *ranks, verdict
    )


def coverage(ranks: list[float], level: float) -> tuple[float, bool]:
    """The share of ranks in the central interval, and whether that is beyond sampling error."""
    count = int((abs(np.array(ranks) - 0.5) < level / 2).sum())
    return count / len(ranks), bool(stats.binomtest(count, len(ranks), level).pvalue < _SURPRISE)


def report(results: list[Result]) -> None:
    common.header("drawn by", "fits", "reliable", "median, s", "95th percentile, s", "worst, s")
    for name in [*sorted({result.drawn_by for result in results}), "all"]:
        own = [result for result in results if name in ("all", result.drawn_by)]
        times = np.quantile([result.seconds for result in own], [0.5, 0.95, 1]).tolist()
        count = sum(result.reliable for result in own)
        common.row(name, len(own), f"{count} ({count / len(own):.1%})", *times)
    print()

    ranks: dict[str, list[tuple[float, float]]] = collections.defaultdict(list)
    for result in results:
        for kind in result.ranks if result.reliable else ():
            ranks[kind].append((result.ranks[kind], result.narrowed_ranks[kind]))
    titles = [f"{level:.0%}{note}" for note in ("", ", narrowed") for level in LEVELS]
    common.header("quantity", "fits", *titles)
    for kind, pairs in ranks.items():
        cells = [coverage(side, level) for side in zip(*pairs, strict=True) for level in LEVELS]
        common.row(kind, len(pairs), *(f"{x:.1%}{' (!)' * is_off}" for x, is_off in cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=539, help="how many fits")
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the fits to run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--x64", action="store_true")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--verbose", action="store_true", help="describe each fit")
    options = parser.parse_args()
    common.configure(options.x64)

    results, context, settings = [], multiprocessing.get_context("spawn"), (options.x64, True)
    with context.Pool(options.processes, common.configure, settings, _FITS_PER_PROCESS) as pool:
        one = functools.partial(run, options.seed)
        for result in pool.imap_unordered(one, options.only or range(options.size)):
            results.append(result)
            if options.verbose:
                print(*result[:4], f"{result.seconds:.1f}", result.verdict, sep=" | ", flush=True)
    report(results)


if __name__ == "__main__":
    main()

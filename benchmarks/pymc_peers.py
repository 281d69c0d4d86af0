"""`fit_pymc` against nutpie, and against pymc-extras' Laplace and Pathfinder.

Every measurement gets a new process, and ends with 4,000 draws. Imports, and building the model,
are not timed. A pilot chooses each peer's settings, and the form of the model, on a key of its own.
It also fills the disk caches, which PyTensor uses by default and JAX only when asked.
"""

import argparse
import functools
import itertools
import logging
import os
import statistics
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import nutpie
import pymc_extras

import iterlap_jax as il
from benchmarks import common, pymc_models

NUM_DRAWS, NUM_CHAINS = 4000, 2
PILOT_SEED = 100
OURS, OURS_CACHED, NUTPIE_UNCACHED = "ours", "ours, JAX's cache", "nutpie, empty cache"
# The pilot takes the fastest settings whose errors are this small, or near the least of all.
GOOD_ERROR, NEAR = 0.1, 1.25


def ours(model: Any, seed: int, disk_cache: str | None = None) -> tuple[Any, bool]:
    if disk_cache:
        jax.config.update("jax_enable_compilation_cache", True)
        jax.config.update("jax_compilation_cache_dir", disk_cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    key = jax.random.key(seed)
    fit = il.fit_pymc(model, key=key)
    return fit.sample(key, NUM_DRAWS), bool(fit.reliable)


def _as_draws(data: Any) -> tuple[Any, bool]:
    return {name: np.concatenate(x.values) for name, x in data.posterior.data_vars.items()}, True


def with_nutpie(model: Any, seed: int, backend: str, adaptation: str) -> tuple[Any, bool]:
    gradients = "jax" if backend == "jax" else "pytensor"
    # It need not store the mean of every row, which Bambi records as `mu`.
    names = [variable.name for variable in model.unobserved_RVs if variable.name != "mu"]
    compiled = nutpie.compile_pymc_model(
        model, backend=backend, gradient_backend=gradients, var_names=names
    )
    sizes = {"draws": NUM_DRAWS // NUM_CHAINS, "chains": NUM_CHAINS, "save_warmup": False}
    return _as_draws(
        nutpie.sample(compiled, seed=seed, adaptation=adaptation, progress_bar=False, **sizes)
    )


def with_laplace(model: Any, seed: int, mode: str, optimizer: str) -> tuple[Any, bool]:
    options = {"compile_kwargs": {"mode": mode}, "progressbar": False, "random_seed": seed}
    gradients = "jax" if mode == "JAX" else "pytensor"
    return _as_draws(
        pymc_extras.fit_laplace(
            optimizer, model=model, draws=NUM_DRAWS, gradient_backend=gradients, **options
        )
    )


def with_pathfinder(model: Any, seed: int, mode: str, num_paths: int) -> tuple[Any, bool]:
    options = {"compile_kwargs": {"mode": mode}, "progressbar": False, "random_seed": seed}
    sizes = {"num_draws": NUM_DRAWS, "num_paths": num_paths}
    # On two cores, starting other processes costs more than it saves.
    return _as_draws(pymc_extras.fit_pathfinder(model, parallel=False, **sizes, **options))


PEERS: dict[str, tuple[Any, list[tuple[Any, ...]]]] = {
    "nutpie": (with_nutpie, [("numba", "diag"), ("numba", "low_rank"), ("jax", "diag")]),
    "Laplace": (with_laplace, [("NUMBA", "BFGS"), ("JAX", "BFGS"), ("JAX", "trust-exact")]),
    "Pathfinder": (with_pathfinder, [("NUMBA", 4), ("NUMBA", 16), ("JAX", 4)]),
}


class Measurement(NamedTuple):
    seconds: float
    mean_error: float
    sd_error: float
    reliable: float

    @property
    def error(self) -> float:
        return float(np.nan_to_num(np.max([self.mean_error, self.sd_error]), nan=np.inf))


class Entrant(NamedTuple):
    sampler: Any
    settings: tuple[Any, ...]
    is_centred: bool | None

    def __str__(self) -> str:
        form = {True: ["centred"], False: ["non-centred"], None: []}[self.is_centred]
        return ", ".join(map(str, [*self.settings, *form]))


def _measure(folders: list[Path], name: str, entrant: Entrant, seed: int) -> Measurement:
    common.configure(x64=entrant.sampler is not ours, quiet=True)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    model, errors = pymc_models.load(folders, name, bool(entrant.is_centred))
    start = time.perf_counter()
    try:
        draws, reliable = entrant.sampler(model, seed, *entrant.settings)
    except Exception as error:
        print(f"<!-- {name}, {entrant}: {type(error).__name__}: {str(error)[:80]!r} -->")
        return Measurement(time.perf_counter() - start, np.inf, np.inf, False)
    seconds = time.perf_counter() - start
    with jax.enable_x64(True):
        return Measurement(seconds, *errors(draws), reliable)


def measure(folders: list[Path], name: str, entrant: Entrant, seed: int, cache: str) -> Measurement:
    """In a new process, where PyTensor and Numba keep what they compile in `cache`."""
    os.environ.update(PYTENSOR_FLAGS=f"base_compiledir={cache}", NUMBA_CACHE_DIR=cache)
    return common.in_new_process(_measure, folders, name, entrant, seed)


def choose(run: Any, entrants: list[Entrant]) -> Entrant:
    """The most accurate, and among those the fastest once its code is in the cache."""
    first = {entrant: run(entrant, PILOT_SEED) for entrant in entrants}
    limit = max(GOOD_ERROR, NEAR * min(found.error for found in first.values()))
    accurate = [entrant for entrant in entrants if first[entrant].error <= limit]
    if len(accurate) == 1:
        return accurate[0]
    return min(accurate, key=lambda entrant: run(entrant, PILOT_SEED).seconds)


def compare(name: str, options: argparse.Namespace, cache: str) -> dict[str, float]:
    """Print the rows of one model, and return their times."""
    run = functools.partial(measure, options.folders, name, cache=cache)
    usual = pymc_models.CASES[name].is_centred
    entrants = {OURS: Entrant(ours, (), usual), OURS_CACHED: Entrant(ours, (cache,), usual)}
    run(entrants[OURS_CACHED], PILOT_SEED)
    for peer, (sampler, settings) in PEERS.items():
        pairs = itertools.product(settings, [None] if usual is None else [True, False])
        entrants[peer] = choose(run, [Entrant(sampler, *pair) for pair in pairs])
    entrants[NUTPIE_UNCACHED] = entrants["nutpie"]
    # They take turns, so that a slow spell of the machine meets all.
    runs: dict[str, list[Measurement]] = {title: [] for title in entrants}
    for seed, (title, entrant) in itertools.product(range(options.keys), entrants.items()):
        with tempfile.TemporaryDirectory() as empty:
            runs[title].append(
                run(entrant, seed, cache=empty if title == NUTPIE_UNCACHED else cache)
            )
    medians = {title: Measurement(*np.median(runs[title], axis=0).tolist()) for title in runs}
    for title, median in medians.items():
        is_ours = entrants[title].sampler is ours
        common.row(
            *(name, title, entrants[OURS if is_ours else title], median.seconds),
            *(f"{median.mean_error:.2g}", f"{median.sd_error:.0%}"),
            f"{sum(one.reliable for one in runs[title])} of {options.keys}" if is_ours else "",
        )
    return {title: median.seconds for title, median in medians.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="hold the posteriors' JSON files")
    parser.add_argument("--models", nargs="+", choices=pymc_models.CASES, default=pymc_models.CASES)
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    common.configure()
    common.header("model", "by", "settings", "s", "mean error, sd", "sd error", "reliable")
    with tempfile.TemporaryDirectory() as cache:
        times = [compare(name, options, cache) for name in options.models]
    print()
    common.header("geometric mean of our time ÷ that of", OURS, OURS_CACHED)
    for peer in NUTPIE_UNCACHED, *PEERS:
        ratios = ([row[own] / row[peer] for row in times] for own in (OURS, OURS_CACHED))
        common.row(peer, *map(statistics.geometric_mean, ratios))


if __name__ == "__main__":
    main()

"""Hard PyMC and Bambi models: `fit_pymc` against nutpie, whose disk cache already holds each.

Every measurement gets a new process, and ends with 2,000 draws. Imports, and building the model,
are not timed. Errors are against a long and careful run of nutpie, which also fills the cache.
"""

import argparse
import logging
import os
import statistics
import tempfile
import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import nutpie

import iterlap_jax as il
from benchmarks import common, gallery_models
from benchmarks.hierarchical import least_ess
from benchmarks.hierarchical_models import Posterior

MODELS = ("epilepsy", "horseshoe", "media_mix", "frailty", "latent_gp")
NUM_DRAWS, NUM_CHAINS = 2000, 2
REFERENCE = {"draws": 20_000, "tune": 1500, "target_accept": 0.95}
ENTRANTS = {"ours": None, "nutpie": {}, "nutpie, low rank": {"adaptation": "low_rank"}}


class Run(NamedTuple):
    seconds: float
    draws: dict[str, np.ndarray]
    ess: float
    verdict: str


def _run(name: str, seed: int, settings: dict[str, Any] | None) -> Run:
    common.configure(x64=settings is not None, quiet=True)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    model = getattr(gallery_models, name)()
    names, start = [variable.name for variable in model.free_RVs], time.perf_counter()
    if settings is None:
        fit = il.fit_pymc(model, key=jax.random.key(seed))
        draws = fit.sample(jax.random.key(seed), NUM_DRAWS)
        seconds, verdict = time.perf_counter() - start, "reliable" if fit.reliable else "flagged"
        return Run(seconds, {n: draws[n] for n in names}, float(fit.diagnostics.ess), verdict)
    options = {"draws": NUM_DRAWS // NUM_CHAINS, "chains": NUM_CHAINS, "save_warmup": False}
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    data = nutpie.sample(compiled, seed=seed, progress_bar=False, **options | settings)
    seconds, chains = time.perf_counter() - start, {n: data.posterior[n].values for n in names}
    draws = {name: np.concatenate(values) for name, values in chains.items()}
    verdict = f"{int(data.sample_stats['diverging'].sum())} divergences"
    return Run(seconds, draws, least_ess(chains.values()), verdict)


def _as_reference(run: Run) -> Posterior:
    def figures(values: np.ndarray) -> dict[str, np.ndarray]:
        rows = values.reshape(len(values), -1)
        low, high = np.quantile(rows, [0.05, 0.95], axis=0)
        return {"mean": rows.mean(axis=0), "sd": rows.std(axis=0), "q05": low, "q95": high}

    return Posterior(None, {}, {name: figures(values) for name, values in run.draws.items()})


def compare(name: str, num_keys: int) -> dict[str, float]:
    """Print the rows of one model, with median times and worst errors, and return the times."""
    careful = common.in_new_process(_run, name, num_keys, REFERENCE)
    common.row(name, "the reference", "", round(careful.ess), "", careful.verdict)
    reference, runs = _as_reference(careful), {title: [] for title in ENTRANTS}
    # They take turns, so that a slow spell of the machine meets all.
    for seed in range(num_keys):
        for title, settings in ENTRANTS.items():
            runs[title].append(common.in_new_process(_run, name, seed, settings))
    times = {title: common.median(run.seconds for run in own) for title, own in runs.items()}
    for title, own in runs.items():
        errors = np.max([reference.errors(run.draws) for run in own], axis=0)
        common.row(
            *(name, title, times[title], round(common.median(run.ess for run in own))),
            f"{errors[0]:.2f}, {errors[1]:.0%}",
            ", ".join(dict.fromkeys(run.verdict for run in own)).replace(" divergences,", ","),
        )
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    common.configure()
    common.header("model", "by", "s", "ESS", "errors", "verdict")
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(PYTENSOR_FLAGS=f"base_compiledir={cache}", NUMBA_CACHE_DIR=cache)
        times = [compare(name, options.keys) for name in options.models]
    print()
    common.header("against", "geometric mean of our time ÷ theirs")
    for peer in list(ENTRANTS)[1:]:
        common.row(peer, statistics.geometric_mean(row["ours"] / row[peer] for row in times))


if __name__ == "__main__":
    main()

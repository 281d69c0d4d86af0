"""The wait for a first answer: a fit, its summary and 4,000 draws, against NUTS.

Every measurement gets a new process. Imports, and reading the data, are not timed.
"""

import argparse
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import iterlap_jax as il
from benchmarks import common, peers
from benchmarks.numpyro_models import NUMPYRO_MODELS
from benchmarks.posterior_models import MODELS, Posterior, load


def fit(name: str, posterior: Posterior, key: jax.Array) -> tuple[Any, Any]:
    result = il.fit(posterior.model.logdensity_fn, posterior.start, args=(posterior.data,), key=key)
    result.summary()
    return result.sample(key, peers.NUM_DRAWS), result.reliable


def fit_under_jit(name: str, posterior: Posterior, key: jax.Array) -> tuple[Any, Any]:
    @jax.jit
    def program(key: jax.Array, data: Any) -> tuple[Any, Any]:
        result = il.fit(posterior.model.logdensity_fn, posterior.start, args=(data,), key=key)
        return result.sample(key, peers.NUM_DRAWS), result.reliable

    return program(key, posterior.data)


def blackjax_nuts(name: str, posterior: Posterior, key: jax.Array) -> tuple[Any, Any]:
    return peers.nuts(posterior.model.logdensity_fn, posterior.model.dim)(key, posterior.data), None


def fit_numpyro(name: str, posterior: Posterior, key: jax.Array) -> tuple[Any, Any]:
    result = il.fit_numpyro(NUMPYRO_MODELS[name], args=(jax.device_get(posterior.data),), key=key)
    result.summary()
    return result.sample(key, peers.NUM_DRAWS), result.reliable


def numpyro_nuts(name: str, posterior: Posterior, key: jax.Array) -> tuple[Any, Any]:
    # Without a bar the whole chain is one compiled loop, which is its faster form.
    kernel = NUTS(NUMPYRO_MODELS[name], dense_mass=True)
    chain = MCMC(
        kernel, num_warmup=peers.WARMUP_STEPS, num_samples=peers.NUM_DRAWS, progress_bar=False
    )
    chain.run(key, jax.device_get(posterior.data))
    return chain.get_samples(), None


PAIRS = {
    "densities": (fit, blackjax_nuts),
    "numpyro": (fit_numpyro, numpyro_nuts),
    "jit": (fit_under_jit, blackjax_nuts),
}


class Measurement(NamedTuple):
    seconds: float
    mean_error: float
    sd_error: float
    reliable: bool


def measure(sampler: Any, folder: Path, name: str, seed: int) -> Measurement:
    common.configure(quiet=True)
    posterior, key = load(folder, name), jax.random.key(seed)
    start = time.perf_counter()
    draws, reliable = jax.block_until_ready(sampler(name, posterior, key))
    seconds = time.perf_counter() - start
    if isinstance(draws, dict):
        return Measurement(seconds, *posterior.errors_of(draws["parameters"]), bool(reliable))
    return Measurement(seconds, *posterior.errors(draws), bool(reliable))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds one JSON file per posterior")
    parser.add_argument("--parts", nargs="+", choices=PAIRS, default=list(PAIRS))
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    common.configure()
    for part in options.parts:
        common.header(
            part, "ours, s", "NUTS, s", "ratio", "our errors", "NUTS's errors", "reliable"
        )
        ratios = []
        for name in MODELS:
            # The two take turns, so that a slow spell of the machine meets both.
            runs = [
                [
                    common.in_new_process(measure, sampler, options.folder, name, seed)
                    for sampler in PAIRS[part]
                ]
                for seed in range(options.keys)
            ]
            ours, theirs = (Measurement(*side) for side in np.median(runs, axis=0).tolist())
            ratios.append(ours.seconds / theirs.seconds)
            common.row(
                *(name, ours.seconds, theirs.seconds, ratios[-1]),
                *(f"{side.mean_error:.3f}, {side.sd_error:.1%}" for side in (ours, theirs)),
                f"{sum(own.reliable for own, _ in runs)} of {options.keys}",
            )
        common.row("geometric mean", "", "", statistics.geometric_mean(ratios), "", "", "")
        print()


if __name__ == "__main__":
    main()

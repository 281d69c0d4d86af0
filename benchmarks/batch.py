"""Many logistic regressions (d = 5, 100 rows each): fit_batch against NUTS at its best."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import iterlap_jax as il
from benchmarks import common, peers
from iterlap_jax._numerics.hardware import compiler_options, count_cores, on_cpu

DIM = 5
START = np.zeros(DIM)


def logistic(coefficients: Array, data: tuple[Array, Array]) -> Array:
    features, outcomes = data
    logits = features @ coefficients
    return jnp.sum(outcomes * logits - jax.nn.softplus(logits)) - coefficients @ coefficients / 12.5


def simulate(size: int, num_rows: int = 100, seed: int = 0) -> tuple[Array, Array]:
    random = np.random.default_rng(seed)
    features = random.standard_normal((size, num_rows, DIM))
    logits = np.einsum("bnd,bd->bn", features, random.standard_normal((size, DIM)))
    return jnp.asarray(features), jnp.asarray(random.logistic(size=logits.shape) < logits, float)


def moments(draws: Array) -> Array:
    return jnp.stack([draws.mean(axis=-2), draws.std(axis=-2)], axis=-2)


@jax.jit
def reference_moments(fits: il.Fit, data: Any) -> Array:
    """By importance sampling with 20,000 draws each, which is free of the fit's bias."""

    def of_member(member: Any) -> Array:
        weighted = il.importance_sample(
            jax.random.key(9), logistic, member[0], 20_000, args=member[1:]
        )
        mean, square = weighted.expectation(lambda x: (x, x**2))
        return jnp.stack([mean, jnp.sqrt(square - mean**2)])

    return jax.lax.map(of_member, (fits, data))


def nuts_for(data: Any, **options: Any) -> Any:
    """NUTS for all members: one at a time on each core of a CPU, vmapped on an accelerator."""
    sample = peers.nuts(logistic, DIM)
    if not on_cpu():
        together = jax.jit(jax.vmap(sample))
        return lambda key: together(jax.random.split(key, len(data[0])), data)
    alone = jax.jit(lambda *args: sample(*args), compiler_options=options or None)
    rows = list(zip(*jax.device_get(data), strict=True))

    def run(key: Array) -> list[Array]:
        keys = list(jax.random.split(key, len(rows)))
        with ThreadPoolExecutor(count_cores()) as pool:
            return list(pool.map(lambda *args: alone(*args).block_until_ready(), keys, rows))

    alone(jax.random.key(0), rows[0])
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    common.configure()
    data = simulate(options.size)

    def batched(key: Array) -> Array:
        return il.fit_batch(logistic, START, args=(data,), key=key).sample(key, peers.NUM_DRAWS)

    batched(jax.random.key(0))
    samplers = {
        "fit_batch": batched,
        "NUTS": nuts_for(data),
        "NUTS with our compiler options": nuts_for(data, **compiler_options(one_core=True)),
    }
    fits = il.fit_batch(logistic, START, args=(data,))
    exact = np.asarray(reference_moments(fits, data))

    def measure(sampler: Any, seed: int) -> list[float]:
        start = time.process_time()
        draws, seconds = common.timed(sampler, jax.random.key(seed))
        cpu_seconds = time.process_time() - start
        errors = np.abs(moments(np.asarray(draws)) - exact) / exact[:, 1:]
        return [seconds, cpu_seconds, *np.median(errors.max(axis=-1), axis=0)]

    # The samplers take turns, so that a slow spell of the machine meets all.
    runs = [[measure(each, seed) for each in samplers.values()] for seed in range(options.keys)]
    medians = np.median(runs, axis=0).tolist()
    common.header("", "run, s", "÷ fit_batch", "CPU time ÷ fit_batch", "mean error, sd", "sd error")
    for name, (seconds, cpu, mean_error, sd_error) in zip(samplers, medians, strict=True):
        ratios = seconds / medians[0][0], cpu / medians[0][1]
        common.row(name, seconds, *ratios, f"{mean_error:.3f}", f"{sd_error:.1%}")
    print(f"\n{fits.summary().splitlines()[0]}")


if __name__ == "__main__":
    main()

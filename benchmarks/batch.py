"""Many logistic regressions (d = 5, 100 rows each): fit_batch, a loop of fits and vmapped NUTS."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import iterlap_jax as il
from benchmarks import common, peers

DIM = 5
START = np.zeros(DIM)


def logistic(coefficients: Array, data: tuple[Array, Array]) -> Array:
    features, outcomes = data
    logits = features @ coefficients
    return jnp.sum(outcomes * logits - jax.nn.softplus(logits)) - coefficients @ coefficients / 12.5


def simulate(size: int, num_rows: int = 100) -> tuple[Array, Array]:
    random = np.random.default_rng(0)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    size = parser.parse_args().size
    common.configure()
    data = simulate(size)
    rows = [jax.tree.map(lambda leaf, i=i: leaf[i], data) for i in range(size)]

    def batched(key: Array) -> Array:
        return il.fit_batch(logistic, START, args=(data,), key=key).sample(key, peers.NUM_DRAWS)

    def looped(key: Array) -> list[Array]:
        return [
            il.fit(logistic, START, args=(row,), key=own).sample(own, peers.NUM_DRAWS)
            for own, row in zip(jax.random.split(key, size), rows, strict=True)
        ]

    # One call of NUTS takes minutes, so it is compiled ahead and run once.
    keys, nuts = jax.random.split(jax.random.key(0), size), jax.vmap(peers.nuts(logistic, DIM))
    program, compile_seconds = common.timed(lambda: jax.jit(nuts).lower(keys, data).compile())
    draws, seconds = common.timed(program, keys, data)
    runs = {
        "fit_batch": common.run_keys(batched, 3),
        "loop of fit": common.run_keys(looped, 1),
        "vmapped NUTS": common.Runs([draws], compile_seconds + seconds, seconds),
    }
    fits = il.fit_batch(logistic, START, args=(data,))
    exact = reference_moments(fits, data)
    common.header("", "compile, s", "run, s", "run ÷ fit_batch", "mean error, sd", "sd error")
    for name, run in runs.items():
        errors = np.abs(moments(np.asarray(run.results[0])) - exact) / exact[:, 1:]
        mean_error, sd_error = np.median(errors.max(axis=-1), axis=0)
        common.row(
            *(name, run.compile_seconds, run.run_seconds),
            *(
                run.run_seconds / runs["fit_batch"].run_seconds,
                f"{mean_error:.3f}",
                f"{sd_error:.1%}",
            ),
        )
    print(f"\n{fits.summary()}")


if __name__ == "__main__":
    main()

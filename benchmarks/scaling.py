"""How time and memory grow with capacity, batch, rows and dimension, and where the time goes."""

import argparse
import tracemalloc
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import iterlap_jax as il
from benchmarks import batch, common
from benchmarks.posterior_models import load


def compiled_fit(logdensity_fn: Any, start: Any, args: Any, **options: Any) -> tuple[Any, float]:
    """Runs of one jitted fit, and the megabytes of working memory that XLA plans for it."""
    fit = jax.jit(lambda key, args: il.fit(logdensity_fn, start, args=args, key=key, **options))
    runs = common.run_keys(lambda key: fit(key, args), 3)
    memory = fit.lower(jax.random.key(0), args).compile().memory_analysis()
    return runs, (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def capacity() -> None:
    def three_modes(x: Array) -> Array:
        centres = 8 * jnp.eye(3, 5)
        return jax.nn.logsumexp(-0.5 * jnp.sum((x[None] - centres) ** 2, axis=1))

    def fit_with_room_for(size: int) -> Any:
        method = il.RefinedIterLap(max_components=size)
        # Under `jit`, since tracing the density would take longer than this fit.
        return jax.jit(lambda key: il.fit(three_modes, np.zeros(5), key=key, method=method))

    common.header("max_components", "components", "run, s", "ratio")
    sizes = 8, 256
    found = common.run_in_turns(list(map(fit_with_room_for, sizes)), 31)
    for size, runs in zip(sizes, found, strict=True):
        ratio = runs.run_seconds / found[0].run_seconds
        common.row(size, runs.results[0].mixture.num_components, runs.run_seconds, ratio)


def batch_size() -> None:
    def fit(data: Any) -> Any:
        return il.fit_batch(batch.logistic, batch.START, args=(data,))

    common.header("batch", "run, s", "ratio to the row above", "result, MB", "working memory, MB")
    fit(batch.simulate(10))
    before = None
    for size in (1000, 10_000, 100_000):
        data = batch.simulate(size)
        tracemalloc.start()
        fits, seconds = common.timed(fit, data)
        peak, held = (
            tracemalloc.get_traced_memory()[1],
            sum(x.nbytes for x in jax.tree.leaves(fits)),
        )
        tracemalloc.stop()
        common.row(
            f"{size:,}",
            seconds,
            seconds / before if before else "",
            held / 1e6,
            (peak - held) / 1e6,
        )
        before = seconds


def rows() -> None:
    common.header("rows", "run, s", "ratio to the row above", "working memory, MB")
    before = None
    for size in (10_000, 100_000, 1_000_000):
        data = jax.tree.map(lambda leaf: leaf[0], batch.simulate(1, size))
        fit = jax.jit(lambda data: il.fit(batch.logistic, batch.START, args=(data,)))
        program = fit.lower(data).compile()
        seconds = common.median(
            common.timed(program, data)[1] for _ in range(3 if size < 1e6 else 1)
        )
        megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
        common.row(f"{size:,}", seconds, seconds / before if before else "", megabytes)
        before = seconds


def dimension() -> None:
    """Logs of gamma variables of shape 10·d, mixed to a correlation of 0.7 between neighbours."""

    def logdensity(x: Array, unmix: Array) -> Array:
        shape = 10.0 * x.size
        logs = unmix @ x / shape**0.5
        return jnp.sum(shape * (logs - jnp.expm1(logs)))

    common.header("d", "components", "compile, s", "run, s", "memory, MB", "L1", "reliable")
    for dim in (10, 30, 100, 300):
        mix = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim))))
        unmix, shape = jnp.asarray(np.linalg.inv(mix)), 10.0 * dim
        runs, megabytes = compiled_fit(logdensity, np.ones(dim), (unmix,))
        fit = runs.results[0]
        exact = shape**0.5 * np.log(np.random.default_rng(0).gamma(shape, 1 / shape, (5000, dim)))
        log_z = jax.scipy.special.gammaln(shape) + shape - (shape - 0.5) * np.log(shape)
        log_p = jax.vmap(logdensity, (0, None))(exact @ mix.T, unmix) - dim * log_z
        log_ratios = fit.mixture.log_prob(exact @ mix.T) - log_p + np.log(np.diag(mix)).sum()
        l1_error = float(2 * np.maximum(0, -np.expm1(log_ratios)).mean())
        common.row(
            *(dim, fit.mixture.num_components, runs.compile_seconds, runs.run_seconds),
            *(megabytes, l1_error, fit.reliable),
        )


def density_share(folder: Path) -> None:
    """The share follows from how much longer a fit takes if each evaluation is done twice."""
    posterior = load(folder, "Lotka-Volterra")
    once = posterior.model.logdensity_fn

    def twice(u: Array, data: Any, zero: Array) -> Array:
        # `zero` is data, so the compiler cannot merge the two evaluations.
        return 0.5 * once(u, data) + 0.5 * once(u + zero, data)

    def fit_of(density: Any, *args: Any) -> Any:
        return lambda key: il.fit(density, posterior.start, args=args, key=key, jit=True)

    fits = [fit_of(once, posterior.data), fit_of(twice, posterior.data, 0.0)]
    seconds = [runs.run_seconds for runs in common.run_in_turns(fits, 9)]
    common.header("run, s", "with the density doubled, s", "share inside the density")
    common.row(*seconds, f"{seconds[1] / seconds[0] - 1:.0%}")


def main() -> None:
    parts = {part.__name__: part for part in (capacity, batch_size, rows, dimension)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--folder", type=Path, help="the posteriors, for the density's share")
    options = parser.parse_args()
    common.configure()
    for name in options.parts:
        parts[name]()
        print()
    if options.folder:
        density_share(options.folder)
    print(f"\nPeak memory: {common.peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()

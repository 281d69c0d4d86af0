"""Later calls of the default fit, with its diagnostics and 4,000 draws, against other samplers."""

import argparse
import functools
import math
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import Array
from matplotlib.figure import Figure

import iterlap_jax as il
from benchmarks import common, peers
from benchmarks.posterior_models import MODELS, Posterior, load

OURS = "under jax.jit"
_two_keys = jax.jit(lambda key: tuple(jax.random.split(key)))


def plain_calls(logdensity_fn: peers.Density, dim: int, jit: bool | None = None) -> peers.Sampler:
    """With no `jax.jit` around, so each call traces the density."""
    start = [0.0] * dim

    def sample(key: Array, data: Any) -> Array:
        fit_key, key = _two_keys(key)
        return il.fit(logdensity_fn, start, args=(data,), key=fit_key, jit=jit).sample(
            key, peers.NUM_DRAWS
        )

    return sample


OUR_FORMS = {
    OURS: lambda *target: jax.jit(plain_calls(*target)),
    "plain, compiled": functools.partial(plain_calls, jit=True),
    "plain, on NumPy": functools.partial(plain_calls, jit=False),
}
SAMPLERS = OUR_FORMS | {
    "NUTS": peers.nuts,
    "Pathfinder": peers.pathfinder,
    "AutoMultivariateNormal": peers.auto_normal,
}


class Measurement(NamedTuple):
    run_seconds: float
    mean_error: float
    sd_error: float


def measure(sampler_name: str, posterior: Posterior, num_keys: int) -> Measurement:
    jax.clear_caches()
    sample = SAMPLERS[sampler_name](posterior.model.logdensity_fn, posterior.model.dim)
    runs = common.run_keys(lambda key: sample(key, posterior.data), num_keys)
    errors = zip(*map(posterior.errors, runs.results), strict=True)
    medians = (common.median(math.inf if math.isnan(e) else e for e in kind) for kind in errors)
    return Measurement(runs.run_seconds, *medians)


def plot(results: dict[str, dict[str, Measurement]], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    ax = figure.subplots()
    for (name, rows), marker in zip(results.items(), "o.+s^x", strict=False):
        errors = [min(max(row.mean_error, row.sd_error), 10) for row in rows.values()]
        label = f"ours, {name}" if name in OUR_FORMS else name
        ax.loglog([row.run_seconds for row in rows.values()], errors, marker, label=label)
    ax.set(xlabel="later calls, s", ylabel="worst error of a mean or sd (cut off at 10)")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds one JSON file per posterior")
    parser.add_argument(
        "--peers", nargs="*", choices=list(SAMPLERS)[1:], default=list(SAMPLERS)[1:]
    )
    parser.add_argument("--keys", type=int, default=5)
    parser.add_argument("--plot", type=Path, help="save error against time here")
    options = parser.parse_args()
    common.configure()

    results: dict[str, dict[str, Measurement]] = {name: {} for name in (OURS, *options.peers)}
    common.header("posterior", "sampler", "run, s", "÷ ours", "mean error, sd", "sd error")
    for model in MODELS:
        for name, rows in results.items():
            row = rows[model] = measure(name, load(options.folder, model), options.keys)
            common.row(
                *(model, name, row.run_seconds, row.run_seconds / results[OURS][model].run_seconds),
                *(f"{row.mean_error:.2g}", f"{row.sd_error:.1%}"),
            )

    print()
    common.header("geometric mean", "÷ ours")
    for name in options.peers:
        ratios = (results[name][m].run_seconds / results[OURS][m].run_seconds for m in MODELS)
        common.row(name, statistics.geometric_mean(ratios))
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()

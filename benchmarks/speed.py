"""The default fit, with its diagnostics and 4,000 draws, against NUTS, Pathfinder and ADVI."""

import argparse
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

OURS = "iterlap_jax"
_two_keys = jax.jit(lambda key: tuple(jax.random.split(key)))


def ours(logdensity_fn: peers.Density, dim: int) -> peers.Sampler:
    """As a user would write it, with no `jit` around."""
    start = [0.0] * dim

    def sample(key: Array, data: Any) -> Array:
        fit_key, key = _two_keys(key)
        return il.fit(logdensity_fn, start, args=(data,), key=fit_key).sample(key, peers.NUM_DRAWS)

    return sample


SAMPLERS = {
    OURS: ours,
    "NUTS": peers.nuts,
    "Pathfinder": peers.pathfinder,
    "AutoMultivariateNormal": peers.auto_normal,
}


class Measurement(NamedTuple):
    first_seconds: float
    run_seconds: float
    mean_error: float
    sd_error: float


def measure(sampler_name: str, posterior: Posterior, num_keys: int) -> Measurement:
    jax.clear_caches()
    sample = SAMPLERS[sampler_name](posterior.model.logdensity_fn, posterior.model.dim)
    runs = common.run_keys(lambda key: sample(key, posterior.data), num_keys)
    errors = zip(*map(posterior.errors, runs.results), strict=True)
    medians = (common.median(math.inf if math.isnan(e) else e for e in kind) for kind in errors)
    return Measurement(runs.first_seconds, runs.run_seconds, *medians)


def plot(results: dict[str, dict[str, Measurement]], path: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    titles = {"run_seconds": "later calls, s", "first_seconds": "first call, s"}
    for ax, (field, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for (name, rows), marker in zip(results.items(), "os^x", strict=False):
            errors = [min(max(row.mean_error, row.sd_error), 10) for row in rows.values()]
            ax.loglog([getattr(row, field) for row in rows.values()], errors, marker, label=name)
        ax.set(xlabel=title)
    figure.axes[0].set(ylabel="worst error of a mean or sd (cut off at 10)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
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
    common.header(
        *("posterior", "sampler", "compile, s", "run, s", "mean error, sd", "sd error"),
        *("first call ÷ ours", "run ÷ ours"),
    )
    for model in MODELS:
        for name, rows in results.items():
            row = rows[model] = measure(name, load(options.folder, model), options.keys)
            own = results[OURS][model]
            common.row(
                *(model, name, row.first_seconds - row.run_seconds, row.run_seconds),
                *(f"{row.mean_error:.2g}", f"{row.sd_error:.1%}"),
                *(row.first_seconds / own.first_seconds, row.run_seconds / own.run_seconds),
            )

    print()
    common.header("geometric mean", "first call ÷ ours", "run ÷ ours")
    for name in options.peers:
        pairs = [(results[name][model], results[OURS][model]) for model in MODELS]
        common.row(
            name, *(statistics.geometric_mean(a[i] / b[i] for a, b in pairs) for i in (0, 1))
        )
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()

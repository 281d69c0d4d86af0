"""Accuracy on real posteriors, from u = 0: the worst errors against their reference draws."""

import argparse
from pathlib import Path

import jax

import iterlap_jax as il
from benchmarks import common
from benchmarks.posterior_models import MODELS, Posterior, load

_NUM_DRAWS = 50_000


def report(name: str, posterior: Posterior, method_name: str, num_keys: int, jit: bool) -> None:
    method, model = getattr(il, method_name)(), posterior.model
    runs = common.run_keys(
        lambda key: il.fit(
            model.logdensity_fn,
            posterior.start,
            args=(posterior.data,),
            key=key,
            method=method,
            jit=jit,
        ),
        num_keys,
    )
    draws = (fit.sample(jax.random.key(0), _NUM_DRAWS) for fit in runs.results)
    mean_errors, sd_errors = zip(*map(posterior.errors, draws), strict=True)
    common.row(
        name,
        method_name,
        f"{common.median(mean_errors):.3f} ({max(mean_errors):.3f})",
        f"{common.median(sd_errors):.1%} ({max(sd_errors):.1%})",
        f"{sum(bool(fit.reliable) for fit in runs.results)} of {num_keys}",
        common.median(fit.mixture.num_components for fit in runs.results),
        f"{common.median(fit.diagnostics.num_evaluations for fit in runs.results):,.0f}",
        runs.compile_seconds,
        runs.run_seconds,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds one JSON file per posterior")
    parser.add_argument("--methods", nargs="+", default=["RefinedIterLap", "ModIterLap"])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--keys", type=int, default=5)
    parser.add_argument("--jit", action="store_true", help="compile the whole fit")
    options = parser.parse_args()
    common.configure()
    common.header(
        *("posterior", "method", "mean error, sd: median (worst key)", "sd error", "reliable"),
        *("components", "evaluations", "compile, s", "run, s"),
    )
    for method_name in options.methods:
        for name in options.models:
            report(name, load(options.folder, name), method_name, options.keys, options.jit)


if __name__ == "__main__":
    main()

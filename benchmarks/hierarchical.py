"""Hierarchical models: `fit_numpyro` against NumPyro's default NUTS, and against their size.

Every measurement gets a new process, and ends with 1,000 draws of every site. Imports, and making
the data, are not timed.
"""

import argparse
import functools
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from scipy import special

import iterlap_jax as il
from benchmarks import common, hierarchical_models, large_models
from iterlap_jax._diagnosis.mixing import measure_mixing

NUM_DRAWS = 1000
# Our errors come from more draws, made after the clock has stopped, so that they are the fit's.
NUM_JUDGED_DRAWS = 8000
SCALED = ("counts", "binary", "state space", "count series")


def least_ess(sites: Iterable[Any]) -> float:
    """The least bulk or tail ESS of any entry of arrays `[chain, draw, ...]`, as ArviZ has it."""
    columns = [np.moveaxis(np.reshape(site, (*site.shape[:2], -1)), 2, 0) for site in sites]
    with np.errstate(all="ignore"):
        return float(measure_mixing(np.concatenate(columns)).ess.min())


class Problem(NamedTuple):
    model: Callable[..., Any]
    data: dict[str, Any]
    errors: Callable[[Any], tuple[float, float]] | None


class Measurement(NamedTuple):
    seconds: float
    effective_draws: float
    mean_error: float = np.nan
    sd_error: float = np.nan
    reliable: float = np.nan
    log_evidence: float = np.nan
    log_evidence_error: float = np.nan
    gigabytes: float = np.nan
    by_chains: float = np.nan


def ours(problem: Problem, key: jax.Array) -> Measurement:
    def run() -> tuple[il.Fit, Any]:
        fit = il.fit_numpyro(problem.model, kwargs=problem.data, key=key)
        return fit, fit.sample(key, NUM_DRAWS)

    (fit, _), seconds = common.timed(run)
    gigabytes, errors = common.peak_gigabytes(), (np.nan, np.nan)
    if problem.errors is not None:
        errors = problem.errors(fit.sample(jax.random.fold_in(key, 1), NUM_JUDGED_DRAWS))
    effective = min(NUM_DRAWS, float(fit.diagnostics.ess))
    verdict = map(float, (fit.reliable, fit.log_evidence, fit.log_evidence_error))
    return Measurement(seconds, effective, *errors, *verdict, gigabytes, fit.drawn_by == "chains")


def nuts(problem: Problem, key: jax.Array) -> Measurement:
    def run() -> Any:
        # Without a bar the whole chain is one compiled loop, which is its faster form.
        kernel = NUTS(problem.model)
        chain = MCMC(kernel, num_warmup=1000, num_samples=NUM_DRAWS, progress_bar=False)
        chain.run(key, **problem.data)
        return chain.get_samples()

    draws, seconds = common.timed(run)
    least = least_ess(np.asarray(site)[None] for site in draws.values())
    assert problem.errors is not None
    return Measurement(seconds, float(least), *problem.errors(draws))


def real_problem(folder: Path, name: str) -> Problem:
    posterior = hierarchical_models.load(folder, name)
    return Problem(posterior.model, posterior.data, posterior.errors)


def large_problem(name: str, size: int, answer: Any) -> Problem:
    model = large_models.CASES[name][0](size).model
    return Problem(model, {}, None if answer is None else answer.errors)


def _measure(sampler: Any, make_problem: Callable[[], Problem], seed: int) -> Measurement:
    common.configure(quiet=True)
    return sampler(make_problem(), jax.random.key(seed))


def measure(*args: Any) -> Measurement:
    return common.in_new_process(_measure, *args)


def compare(
    name: str, make_problem: Any, options: argparse.Namespace, log_evidence: float | None = None
) -> float:
    """Print one row, with median times and worst errors, and return its ratio."""
    runs: dict[Any, list[Measurement]] = {ours: [], nuts: []}
    # The two take turns, so that a slow spell of the machine meets both.
    for seed in range(options.keys):
        runs[ours].append(measure(ours, make_problem, seed))
        if seed < options.nuts_keys:
            runs[nuts].append(measure(nuts, make_problem, seed))
    medians = [Measurement(*np.median(side, axis=0).tolist()) for side in runs.values()]
    worst = [Measurement(*np.max(side, axis=0).tolist()) for side in runs.values()]
    ratio, evidence = medians[0].seconds / medians[1].seconds, []
    if log_evidence is not None:
        farthest = max(runs[ours], key=lambda run: abs(run.log_evidence - log_evidence))
        gap = farthest.log_evidence - log_evidence
        evidence = [f"{gap:+.3f} ± {farthest.log_evidence_error:.3f}"]
    common.row(
        *(name, medians[0].seconds, medians[1].seconds, ratio),
        *(f"{side.mean_error:.2f}, {side.sd_error:.0%}" for side in worst),
        *(round(side.effective_draws) for side in medians),
        ratio * medians[1].effective_draws / medians[0].effective_draws,
        f"{sum(run.reliable for run in runs[ours]):.0f} of {options.keys}",
        f"{sum(run.by_chains for run in runs[ours]):.0f}",
        *evidence,
    )
    return ratio


def table(title: str, rows: list[tuple[Any, ...]], *more_titles: str) -> None:
    titles = "ours, s", "NUTS, s", "ratio", "our errors", "NUTS's errors", "our ESS"
    common.header(
        title, *titles, "NUTS's ESS", "ratio per ESS", "reliable", "by chains", *more_titles
    )
    ratios = [compare(*row) for row in rows]
    common.row("geometric mean", "", "", statistics.geometric_mean(ratios))


def real(options: argparse.Namespace) -> None:
    rows = [
        (name.partition("-")[2], functools.partial(real_problem, options.folder, name), options)
        for name in hierarchical_models.names(options.folder)
        if options.only in name
    ]
    table("posterior", rows)


def large(options: argparse.Namespace) -> None:
    rows = []
    for name, (make, size) in large_models.CASES.items():
        answer = make(size).answer()
        problem = functools.partial(large_problem, name, size, answer)
        rows.append((name, problem, options, answer.log_evidence))
    table("model", rows, "error of log Z")


def scaling(options: argparse.Namespace) -> None:
    common.header("model", "10,000, s", "100,000, s", "ratio", "GB at 100,000", "reliable")
    for name in SCALED:
        runs: dict[int, list[Measurement]] = {10_000: [], 100_000: []}
        for seed in range(options.keys):
            for size, found in runs.items():
                problem = functools.partial(large_problem, name, size, None)
                found.append(measure(ours, problem, seed))
        small, big = (statistics.median(run.seconds for run in side) for side in runs.values())
        gigabytes = max(run.gigabytes for run in runs[100_000])
        num_reliable = sum(run.reliable for side in runs.values() for run in side)
        verdict = f"{num_reliable:.0f} of {2 * options.keys}"
        common.row(name, small, big, big / small, gigabytes, verdict)


def _by_chains(size: int) -> tuple[Any, ...]:
    common.configure(quiet=True)
    shapes = np.random.default_rng(0).uniform(2, 20, size)

    def log_density(x: jax.Array) -> jax.Array:
        return shapes @ x - jax.numpy.exp(x).sum()

    fit, seconds = common.timed(functools.partial(il.fit, log_density, np.zeros(size)))
    fit.summary()
    gigabytes, error = common.peak_gigabytes(), fit.log_evidence - special.gammaln(shapes).sum()
    figures = round(float(fit.diagnostics.ess)), f"{error:+.1f} ± {fit.log_evidence_error:.1f}"
    return f"{size:,}", fit.drawn_by, seconds, gigabytes, *figures, bool(fit.reliable)


def memory(_: argparse.Namespace) -> None:
    common.header("parameters", "drawn by", "s", "GB", "ESS", "error of log Z", "reliable")
    common.row(*common.in_new_process(_by_chains, 100_000))


PARTS = {"real": real, "large": large, "scaling": scaling, "memory": memory}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds models.py and a JSON file per posterior")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--only", default="", help="the real posteriors whose names hold this")
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--nuts-keys", type=int, default=3, help="NUTS runs for the first so many")
    options = parser.parse_args()
    common.configure()
    for part in options.parts:
        PARTS[part](options)
        print()


if __name__ == "__main__":
    main()

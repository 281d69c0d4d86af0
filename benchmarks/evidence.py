"""The evidence of `fit_pymc` against that of nautilus, on three models whose evidence is known.

Every measurement gets a new process. Imports, and building the model, are not timed.
"""

import argparse
import functools
import time
from typing import Any

import jax
import nautilus
import numpy as np

import iterlap_jax as il
from benchmarks import common
from benchmarks.evidence_models import Problem, eight_schools, regression, sinusoid

# Live points and effective draws. With 50 live points its evidence can be far off.
NAUTILUS_SIZES = (100, 10_000), (100, 100_000), (500, 100_000)
# Its defaults save evaluations, and take minutes here. These suit cheap, vectorised likelihoods.
NAUTILUS_OPTIONS = {"n_networks": 0, "n_batch": 10_000, "vectorized": True}


def ours(problem: Problem, seed: int) -> tuple[float, float, bool]:
    fit = il.fit_pymc(problem.model, key=jax.random.key(seed))
    return float(fit.log_evidence), float(fit.log_evidence_error), bool(fit.reliable)


def with_nautilus(
    problem: Problem, seed: int, num_live: int, num_draws: int
) -> tuple[float, float, bool]:
    sampler = nautilus.Sampler(
        np.asarray,
        problem.log_likelihood,
        problem.dim,
        n_live=num_live,
        seed=seed,
        **NAUTILUS_OPTIONS,
    )
    # Its documentation advises this for an evidence without bias.
    has_finished = sampler.run(n_eff=num_draws, discard_exploration=True)
    return sampler.log_z, sampler.n_eff**-0.5, has_finished


def _measure(make_problem: Any, sampler: Any, seed: int, *settings: Any) -> tuple[float, ...]:
    common.configure(x64=False, quiet=True)
    problem, start = make_problem(), time.perf_counter()
    return *sampler(problem, seed, *settings), time.perf_counter() - start


measure = functools.partial(common.in_new_process, _measure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    common.configure()
    entrants = {"fit_pymc": (ours,)}
    entrants |= {
        f"nautilus, {live} live, ESS {draws:,}": (with_nautilus, live, draws)
        for live, draws in NAUTILUS_SIZES
    }
    common.header("model", "by", "s", "÷ ours", "error of log Z", "its own error", "reliable")
    for make_problem in regression, sinusoid, eight_schools:
        exact = make_problem().log_evidence()
        # They take turns, so that a slow spell of the machine meets all.
        runs = [
            [measure(make_problem, sampler, seed, *more) for sampler, *more in entrants.values()]
            for seed in range(options.keys)
        ]
        evidence, errors, reliable, seconds = np.transpose(runs)
        medians = np.median(seconds, axis=1).tolist()
        for index, title in enumerate(entrants):
            common.row(
                *(make_problem.__name__.replace("_", " "), title),
                *(medians[index], medians[index] / medians[0]),
                f"{max(evidence[index] - exact, key=abs):+.3f}",
                f"{np.median(errors[index]):.3f}",
                "" if index else f"{reliable[index].sum():.0f} of {options.keys}",
            )


if __name__ == "__main__":
    main()

"""The evidence of `fit_pymc` against that of nautilus, on three models whose evidence is known.

Every measurement gets a new process. Imports, and building the model, are not timed.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import nautilus
import numpy as np
import pymc as pm
from scipy import special, stats

import iterlap_jax as il
from benchmarks import common

# Live points and effective draws. With 50 live points its evidence can be far off.
NAUTILUS_SIZES = (100, 10_000), (100, 100_000), (500, 100_000)
# Its defaults save evaluations, and take minutes here. These suit cheap, vectorised likelihoods.
NAUTILUS_OPTIONS = {"n_networks": 0, "n_batch": 10_000, "vectorized": True}


class Problem(NamedTuple):
    model: pm.Model
    dim: int
    # For nautilus: of rows in the unit cube, which the priors' quantiles map to parameters.
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    log_evidence: Callable[[], float]


def _log_normal(values: np.ndarray, mean: Any, sd: Any = 1.0) -> np.ndarray:
    return -(((values - mean) / sd) ** 2 / 2 + np.log(sd * np.sqrt(2 * np.pi))).sum(axis=-1)


def _log_integral(log_density: Callable[[float], float], grid: np.ndarray) -> float:
    """By the midpoint rule, on the cells between the points of an even grid."""
    values = list(map(log_density, (grid[1:] + grid[:-1]) / 2))
    return float(special.logsumexp(values) + np.log(grid[1] - grid[0]))


def regression() -> Problem:
    """Ten correlated predictors and 100 rows, with an unknown noise."""
    random = np.random.default_rng(0)
    features = random.normal(size=(100, 10)) + random.normal(size=(100, 1))
    y = features @ random.normal(size=10) + random.normal(size=100)
    with pm.Model() as model:
        mean = features @ pm.Normal("slopes", 0, 2, shape=10)
        pm.Normal("y", mean, pm.HalfNormal("noise", 2), observed=y)

    def log_likelihood(cube: np.ndarray) -> np.ndarray:
        slopes, noise = 2 * special.ndtri(cube[:, 1:]), 2 * special.ndtri((1 + cube[:, :1]) / 2)
        return _log_normal(y, slopes @ features.T, noise)

    def given(noise: float) -> float:
        covariance = 4 * features @ features.T + noise**2 * np.eye(100)
        return stats.halfnorm.logpdf(noise, 0, 2) + stats.multivariate_normal.logpdf(
            y, cov=covariance
        )

    return Problem(
        model, 11, log_likelihood, lambda: _log_integral(given, np.linspace(0.3, 3, 300))
    )


def sinusoid() -> Problem:
    """An unknown frequency, whose posterior is a needle among ripples."""
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(-50, 50, 50))
    y = 2 * np.sin(2 * np.pi * 0.083 * times + 1) + random.normal(size=50)
    with pm.Model() as model:
        phases, sizes = 2 * np.pi * pm.Uniform("f", 0, 0.5) * times, pm.Normal("a", 0, 3, shape=2)
        pm.Normal("y", sizes[0] * pm.math.sin(phases) + sizes[1] * pm.math.cos(phases), observed=y)

    def log_likelihood(cube: np.ndarray) -> np.ndarray:
        phases, sizes = np.pi * cube[:, :1] * times, 3 * special.ndtri(cube[:, 1:])
        return _log_normal(y, sizes[:, :1] * np.sin(phases) + sizes[:, 1:] * np.cos(phases))

    def given(frequency: float) -> float:
        covariance = 9 * np.cos(2 * np.pi * frequency * (times[:, None] - times)) + np.eye(50)
        return np.log(2) + stats.multivariate_normal.logpdf(y, cov=covariance)

    return Problem(
        model, 3, log_likelihood, lambda: _log_integral(given, np.linspace(0, 0.5, 5000))
    )


def eight_schools() -> Problem:
    """Rubin's (1981) data. nautilus gets the non-centred form."""
    y, sds = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mean", 0, 5), pm.HalfCauchy("scale", 5), shape=8)
        pm.Normal("y", effects, sds, observed=y)

    def log_likelihood(cube: np.ndarray) -> np.ndarray:
        scale, normals = 5 * np.tan(np.pi / 2 * cube[:, :1]), special.ndtri(cube[:, 1:])
        return _log_normal(y, 5 * normals[:, :1] + scale * normals[:, 1:], sds)

    def given(share: float) -> float:
        variances = sds**2 + stats.halfcauchy.ppf(share, 0, 5) ** 2
        return stats.multivariate_normal.logpdf(y, cov=25 + np.diag(variances))

    return Problem(model, 10, log_likelihood, lambda: _log_integral(given, np.linspace(0, 1, 2000)))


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

"""Three PyMC models whose evidence is known from a closed form and quadrature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import special, stats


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

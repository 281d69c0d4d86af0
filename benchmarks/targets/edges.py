"""Supports that end where the density is high, and that no constraint declares."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import special, stats

import iterlap_jax as il
from benchmarks.targets import shapes
from benchmarks.targets.case import Case, Random, log_uniform, on_cells


def half_space(random: Random, dim: int) -> Case:
    """A Gaussian, cut by a plane from 1.5 sds before its mode to 2 beyond it."""
    edge = random.uniform(-1.5, 2)
    log_mass, (mean, variance) = stats.norm.logsf(edge), stats.truncnorm.stats(edge, np.inf)

    def density(z: Any) -> Any:
        return jnp.where(z[0] > edge, norm.logpdf(z).sum() - log_mass, -jnp.inf)

    first, start = np.eye(dim)[0], random.normal(size=dim)
    start[0] = edge + random.uniform(0.1, 2)
    return shapes.mapped(random, density, mean * first, np.diag(1 + (variance - 1) * first), start)


def gammas(random: Random, dim: int) -> Case:
    """Gamma variables of shape 1 to 6, whose density is NaN below zero."""
    powers = log_uniform(random, 1, 6, dim)

    def density(z: Any) -> Any:
        return jnp.sum((powers - 1) * jnp.log(z) - z - special.gammaln(powers))

    return shapes.mapped(random, density, powers, np.diag(powers), random.uniform(0.5, 3, dim))


def ball(random: Random, dim: int) -> Case:
    """A Gaussian, cut to a radius of 0.5 to 3 sds."""
    square = random.uniform(0.5, 3) ** 2
    mass = stats.chi2.cdf(square, dim)

    def density(z: Any) -> Any:
        return jnp.where(z @ z < square, norm.logpdf(z).sum() - np.log(mass), -jnp.inf)

    covariance = stats.chi2.cdf(square, dim + 2) / mass * np.eye(dim)
    return shapes.mapped(random, density, np.zeros(dim), covariance, random.uniform(-0.2, 0.2, dim))


def pareto_model(y: Any) -> None:
    least = numpyro.sample("m", dist.LogNormal(0, 1))
    numpyro.sample("y", dist.Pareto(least, numpyro.sample("alpha", dist.Gamma(2, 0.5))), obs=y)


def pareto(random: Random) -> Case:
    """The least value of Pareto data, which lies under all of them."""
    y = log_uniform(random, 0.05, 5) * (1 + random.pareto(random.uniform(2, 5), 20))

    def log_density(alpha: Any, least: Any) -> Any:
        prior = stats.gamma.logpdf(alpha, 2, scale=2) + stats.lognorm.logpdf(least, 1)
        return (
            prior + len(y) * (np.log(alpha) + alpha * np.log(least)) - (alpha + 1) * np.log(y).sum()
        )

    answer = on_cells(log_density, (0, 20), (0.5 * y.min(), y.min()), size=1000)
    return Case(functools.partial(il.fit_numpyro, pareto_model, args=(y,)), answer)


def _uniform_model(y: Any) -> None:
    high, low = (numpyro.sample(name, dist.Normal(0, 10)) for name in ("high", "low"))
    numpyro.sample("y", dist.Uniform(low, high), obs=y)


def both_ends(random: Random) -> Case:
    """The two ends of uniform data."""
    y = random.normal(0, 4) + log_uniform(random, 0.5, 10) * random.uniform(size=30)

    def log_density(high: Any, low: Any) -> Any:
        return stats.norm.logpdf([high, low], 0, 10).sum(axis=0) - len(y) * np.log(high - low)

    limits = (y.max(), y.max() + np.ptp(y)), (y.min() - np.ptp(y), y.min())
    answer = on_cells(log_density, *limits, size=1000)
    return Case(functools.partial(il.fit_numpyro, _uniform_model, args=(y,)), answer)


KINDS = {
    **shapes.by_dim(half_space, "half space, ", (1, 3, 10)),
    **shapes.by_dim(gammas, "gammas, ", (1, 3)),
    **shapes.by_dim(ball, "ball, ", (2, 5)),
    "Pareto data": pareto,
    "uniform data": both_ends,
}

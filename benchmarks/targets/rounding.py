"""Densities that float32 computes badly, from harmless to hopeless. Answers are in float64."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm
from scipy import stats

import iterlap_jax as il
from benchmarks.targets.case import Answer, Case, Random, linear_posterior, log_uniform, on_cells


def _case(density: Any, start: Any, answer: Answer) -> Case:
    return Case(functools.partial(il.fit, density, start), answer, x64=False)


def far_from_zero(random: Random) -> Case:
    """A Gaussian whose mean is 1e3 to 1e8 sds."""
    mean = log_uniform(random, 1e3, 1e8) * random.uniform(0.5, 1, 3)
    return _case(lambda x: norm.logpdf(x, mean).sum(), 0.99 * mean, Answer(0.0, mean, np.ones(3)))


def cancelling_sums(random: Random) -> Case:
    """A Poisson rate from a count of 1e3 to 1e8, whose terms nearly cancel."""
    count = np.round(log_uniform(random, 1e3, 1e8))
    constant = count * np.log(count) - count

    def log_density(xp: Any, x: Any) -> Any:
        return count * x - xp.exp(x) - constant

    limits = np.log(count) - 10 / count**0.5, np.log(count) + 10 / count**0.5
    answer = on_cells(functools.partial(log_density, np), limits, size=2000)
    return _case(functools.partial(log_density, jnp), 10.0, answer)


def collinear(random: Random) -> Case:
    """A regression on times that are 1e2 to 1e7 from zero."""
    t, y = np.round(log_uniform(random, 1e2, 1e7)) + np.arange(21.0), random.normal(size=21)
    log_z, means, variances = linear_posterior(np.column_stack([t**0, t - t.mean()]), y, 1e6, 1.0)
    log_z += 2 * np.log(1e6 * np.sqrt(2 * np.pi))
    back = np.array([[1, -t.mean()], [0, 1]])
    answer = Answer(log_z, back @ means, np.sqrt(back**2 @ variances))
    return _case(lambda b: norm.logpdf(y, b[0] + b[1] * t).sum(), [0, 0], answer)


def gaussian_process(random: Random, noise: float | None = None) -> Case:
    """The log amplitude and log length of a process that is seen with little noise."""
    x, sd = np.linspace(0, 5, 30), noise or log_uniform(random, 0.001, 0.1)
    y, squares = np.sin(x) + sd * random.normal(size=30), (x[:, None] - x) ** 2

    def covariance(xp: Any, amplitude: Any, length: Any) -> Any:
        return xp.exp(2 * amplitude - 0.5 * squares * xp.exp(-2 * length)) + sd**2 * np.eye(30)

    def exact(*logs: Any) -> Any:
        matrices = covariance(np, *(values[:, None, None] for values in logs))
        misfit = np.linalg.solve(matrices, y) @ y + np.linalg.slogdet(2 * np.pi * matrices)[1]
        return stats.norm.logpdf(logs).sum(axis=0) - misfit / 2

    def density(p: Any) -> Any:
        return norm.logpdf(p).sum() + multivariate_normal.logpdf(y, 0 * y, covariance(jnp, *p))

    return _case(density, [0, 0], on_cells(exact, (-2.5, 4.5), (-1, 2.5), size=100))


def cut_normal(random: Random) -> Case:
    """The location of a normal that is cut to (-1, 1), whose mass is a difference of two CDFs."""
    location, sd = random.uniform(0.5, 2.6), 0.3
    y = stats.truncnorm.rvs(
        *(np.array([-1, 1]) - location) / sd, location, sd, 100, random_state=random
    )

    def exact(m: Any) -> Any:
        terms = stats.truncnorm.logpdf(y[:, None], (-1 - m) / sd, (1 - m) / sd, m, sd)
        return stats.norm.logpdf(m, 0, 3) + terms.sum(axis=0)

    def density(m: Any) -> Any:
        mass = norm.cdf(m, -1, sd) - norm.cdf(m, 1, sd)
        return norm.logpdf(m, 0, 3) + norm.logpdf(y, m, sd).sum() - len(y) * jnp.log(mass)

    return _case(density, 0.0, on_cells(exact, (0, 5), size=2000))


KINDS = {
    "far from zero": far_from_zero,
    "cancelling sums": cancelling_sums,
    "collinear": collinear,
    "Gaussian process": gaussian_process,
    "cut normal": cut_normal,
}

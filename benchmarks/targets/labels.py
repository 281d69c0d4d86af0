"""Modes that map onto each other. Clusters lie so far apart that each labelling is conjugate."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import special, stats

import iterlap_jax as il
from benchmarks.targets.case import Answer, Case, Random, log_uniform, mixed, on_cells

_NUM_ROWS = 120
_PRIOR_SD = 10.0


def _clusters(random: Random, count: int, sds: Any) -> list[Any]:
    centres = np.cumsum(random.uniform(12, 30, count) * np.max(sds))
    centres += random.normal(0, 3) - centres.mean()
    sizes = 15 + random.multinomial(_NUM_ROWS - 15 * count, random.dirichlet(np.full(count, 3)))
    return list(map(random.normal, centres, np.broadcast_to(sds, count), sizes))


def _cluster_answer(y: Any, sd: Any) -> tuple[Any, Any, Any]:
    """Log evidence, mean and variance of a cluster's centre, given its sd."""
    log_z = stats.norm.logpdf(y.mean(), 0, np.hypot(_PRIOR_SD, sd / len(y) ** 0.5))
    log_z -= len(y) * y.var() / (2 * sd**2) + (len(y) - 1) * np.log(sd * np.sqrt(2 * np.pi))
    variance = 1 / (len(y) / sd**2 + _PRIOR_SD**-2)
    return log_z - 0.5 * np.log(len(y)), variance * y.sum() / sd**2, variance


def _over_labellings(log_z: float, means: Any, variances: Any) -> Answer:
    """The answer, from that of one labelling, whose moments are `[site, cluster]`."""
    orders = list(map(list, itertools.permutations(range(means.shape[1]))))
    moments = (
        np.stack([rows[:, order].ravel() for order in orders]) for rows in (means, variances)
    )
    return mixed(np.full(len(orders), log_z), *moments)


def _log_likelihood(y: Any, means: Any, sds: Any, shares: Any) -> Any:
    return jax.nn.logsumexp(norm.logpdf(y[:, None], means, sds) + jnp.log(shares), axis=1).sum()


def _means_model(y: Any, count: int, sd: float) -> None:
    means = numpyro.sample("mean", dist.Normal(0, _PRIOR_SD).expand([count]))
    numpyro.factor("y", _log_likelihood(y, means, sd, 1 / count))


def unknown_means(random: Random, count: int) -> Case:
    sd = log_uniform(random, 0.03, 0.3)
    clusters = _clusters(random, count, sd)
    log_z, means, variances = np.array([_cluster_answer(y, sd) for y in clusters]).T
    answer = _over_labellings(log_z.sum() - _NUM_ROWS * np.log(count), means[None], variances[None])
    args = np.concatenate(clusters), count, sd
    return Case(functools.partial(il.fit_numpyro, _means_model, args=args), answer)


def _full_model(y: Any, count: int) -> None:
    means = numpyro.sample("mean", dist.Normal(0, _PRIOR_SD).expand([count]))
    sds = numpyro.sample("sd", dist.LogNormal(-2, 0.7).expand([count]))
    shares = numpyro.sample("share", dist.Dirichlet(np.full(count, 3.0)))
    numpyro.factor("y", _log_likelihood(y, means, sds, shares))


def _flat_density(x: Any, y: Any) -> Any:
    """Means, then log sds, of clusters with equal shares."""
    means, log_sds = x.reshape(2, -1)
    prior = norm.logpdf(means, 0, _PRIOR_SD).sum() + norm.logpdf(log_sds, -2, 0.7).sum()
    return prior + _log_likelihood(y, means, jnp.exp(log_sds), 1 / len(means))


def unknown_shapes(random: Random, count: int, is_model: bool) -> Case:
    clusters, logs = (
        _clusters(random, count, log_uniform(random, 0.08, 0.25, count)),
        np.linspace(-5, 1, 2001),
    )
    log_prior = stats.norm.logpdf(logs, -2, 0.7) + np.log(logs[1] - logs[0])

    def with_sd(y: Any) -> Answer:
        log_z, mean, variance = _cluster_answer(y, np.exp(logs))
        means = np.column_stack([mean, np.exp(logs) if is_model else logs])
        return mixed(log_z + log_prior, means, np.column_stack([variance, 0 * logs]))

    log_z, means, sds = map(np.array, zip(*map(with_sd, clusters), strict=True))
    y = np.concatenate(clusters)
    if not is_model:
        start = np.append(np.quantile(y, (np.arange(count) + 0.5) / count), np.zeros(count))
        answer = _over_labellings(log_z.sum() - _NUM_ROWS * np.log(count), means.T, sds.T**2)
        return Case(functools.partial(il.fit, _flat_density, start, args=(y,)), answer)
    before, after = np.full(count, 3.0), 3.0 + np.array(list(map(len, clusters)))
    log_betas = [special.gammaln(a).sum() - special.gammaln(a.sum()) for a in (before, after)]
    answer = _over_labellings(
        log_z.sum() + log_betas[1] - log_betas[0],
        np.vstack([means.T, stats.dirichlet.mean(after)]),
        np.vstack([sds.T**2, stats.dirichlet.var(after)]),
    )
    return Case(functools.partial(il.fit_numpyro, _full_model, args=(y, count)), answer)


def free_sign(random: Random, dim: int) -> Case:
    """Only the squares of some entries are seen, so each has two signs."""
    squares, noise = log_uniform(random, 1, 50, dim), log_uniform(random, 0.02, 0.3, dim)

    def term(xp: Any, x: Any, square: Any, sd: Any) -> Any:
        return -0.5 * xp.square((x**2 - square) / sd) - x**2 / 50

    parts = [
        on_cells(functools.partial(term, np, square=square, sd=sd), (-8, 8), size=100_000)
        for square, sd in zip(squares, noise, strict=True)
    ]
    log_z, means, sds = (np.ravel(column) for column in zip(*parts, strict=True))
    start = random.normal(0, 2, dim)
    fit = functools.partial(il.fit, lambda x: term(jnp, x, squares, noise).sum(), start)
    return Case(fit, Answer(log_z.sum(), means, sds))


KINDS = {
    **{f"{k} means": functools.partial(unknown_means, count=k) for k in (2, 3, 4, 5)},
    **{
        f"{k} clusters, {form}": functools.partial(
            unknown_shapes, count=k, is_model=form == "model"
        )
        for k in (2, 3)
        for form in ("model", "density")
    },
    **{f"{k} signs": functools.partial(free_sign, dim=k) for k in (2, 4)},
}

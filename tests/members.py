"""A batch of labelled regressions of unequal lengths, two of which have bad data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import iterlap_jax as il
from tests.helpers import quietly


def _rows(size):
    random = np.random.default_rng(size)
    return {"x": random.normal(3, 1, size), "y": random.normal(1, 1, size)}


GOOD = {"short": _rows(3), "$x^2$ <b>": _rows(8), ("a", 1): _rows(40), "long": _rows(300)}
DATASETS = (
    {"gap": _rows(3) | {"y": np.full(3, np.nan)}} | GOOD | {"uneven": _rows(8) | {"y": np.ones(3)}}
)


def centred_regression(x, y):
    b = numpyro.sample("b", dist.Normal(0, 3 / len(y) ** 0.25).expand([2]))
    numpyro.deterministic("intercept", b[0] - b[1] * x.mean())
    line = numpyro.deterministic("line", b[0] + b[1] * (x - jnp.mean(x)))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(line), obs=y)


def centred_answer(x, y, columns=2):
    """The log evidence, and the means and sds of the first `columns` coefficients."""
    design, variance = (
        np.stack([np.ones_like(x), x - x.mean()], axis=1)[:, :columns],
        9 / len(y) ** 0.5,
    )
    log_z = stats.multivariate_normal(cov=np.eye(len(y)) + variance * design @ design.T).logpdf(y)
    covariance = np.linalg.inv(design.T @ design + np.eye(columns) / variance)
    return log_z, covariance @ design.T @ y, np.sqrt(np.diag(covariance))


@functools.cache
def regressions():
    with jax.numpy_rank_promotion("allow"):
        return quietly(il.fit_each, centred_regression, DATASETS)

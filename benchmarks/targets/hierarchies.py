"""Scales that govern other parameters."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import stats

import iterlap_jax as il
from benchmarks.targets import shapes
from benchmarks.targets.case import Answer, Case, Random, log_uniform, mixed


def funnel(random: Random, dim: int) -> Case:
    """Neal's funnel, whose log variance has an sd of 0.3 to 3."""
    spread = log_uniform(random, 0.3, 3)

    def density(x: Any) -> Any:
        return norm.logpdf(x[0], 0, spread) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    sd = np.append(spread, np.full(dim - 1, np.exp(spread**2 / 4)))
    fit = functools.partial(il.fit, density, random.normal(size=dim))
    return Case(fit, Answer(0.0, np.zeros(dim), sd))


def _model(y: Any, is_centred: bool) -> None:
    scale = numpyro.sample("scale", dist.HalfNormal(3))
    effects = numpyro.sample("effect", dist.Normal(0, scale if is_centred else 1).expand(y.shape))
    numpyro.sample("y", dist.Normal(effects if is_centred else scale * effects, 1), obs=y)


def _density(p: dict[str, Any], y: Any) -> Any:
    prior = (
        np.log(2) + norm.logpdf(p["scale"], 0, 3) + norm.logpdf(p["effect"], 0, p["scale"]).sum()
    )
    return prior + norm.logpdf(y, p["effect"]).sum()


def groups(random: Random, size: int, form: str) -> Case:
    """One observation of each group, whose true scale is 0.1 to 5 times the noise."""
    y = random.normal(0, np.hypot(1, log_uniform(random, 0.1, 5)), size)
    scales = (np.arange(20_000)[:, None] + 0.5) / 1000
    log_masses = stats.norm.logpdf(y, 0, np.hypot(1, scales)).sum(axis=1)
    log_masses += stats.halfnorm.logpdf(scales[:, 0], 0, 3) - np.log(1000)
    shrunk, units = scales**2 / (1 + scales**2), scales if form == "non-centred" else 1
    answer = mixed(
        log_masses,
        np.hstack([shrunk * y / units, scales]),
        np.hstack([shrunk / units**2 + 0 * y, 0 * scales]),
    )
    fit = functools.partial(il.fit_numpyro, _model, args=(y, form == "centred"))
    if form == "nothing integrated out":
        start, bounds = {"effect": y, "scale": 1}, {"scale": il.positive}
        fit = functools.partial(il.fit, _density, start, args=(y,), constraints=bounds)
    return Case(fit, answer)


KINDS = {
    **shapes.by_dim(funnel, "funnel, ", (2, 5, 10)),
    **{
        f"{size} groups, {form}": functools.partial(groups, size=size, form=form)
        for size in (4, 20)
        for form in ("centred", "non-centred", "nothing integrated out")
    },
}

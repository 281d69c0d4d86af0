"""Small hierarchical models whose answers need only a one-dimensional grid, and shared fits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import special, stats

import iterlap_jax as il

SCORES = np.array([2.8, 0.8, -0.3, 0.7, -2.1, 0.1, 1.8, 1.2])
POSITION = {"effects": np.zeros(8), "scale": 1.0}
OPTIONS = {"constraints": {"scale": il.positive}, "latent": ("effects",)}
LOG_SCALES = np.linspace(-5, 4, 451)


def funnel(position, scores):
    """Normal effects, seen with unit noise. Their scale is log-normal."""
    effects, log_scale = position["effects"], jnp.log(position["scale"])
    prior = norm.logpdf(log_scale) - log_scale + norm.logpdf(effects, 0, position["scale"]).sum()
    return prior + norm.logpdf(scores, effects).sum()


def funnel_model(scores, is_centred=True):
    scale = numpyro.sample("scale", dist.LogNormal())
    with numpyro.plate("groups", len(scores)):
        if is_centred:
            effects = numpyro.sample("effects", dist.Normal(0, scale))
        else:
            effects = numpyro.deterministic("effects", scale * numpyro.sample("raw", dist.Normal()))
        numpyro.sample("scores", dist.Normal(effects), obs=scores)


def over_scales(log_likelihoods, means, variances, log_scales=LOG_SCALES):
    """The log evidence, and the means and sds of the log scale and then of each effect."""
    terms = log_likelihoods + stats.norm.logpdf(log_scales)
    weights = special.softmax(terms)
    means = np.column_stack([log_scales, means])
    variances = np.column_stack([0 * log_scales, variances])
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    return special.logsumexp(terms) + np.log(log_scales[1] - log_scales[0]), mean, sd


def funnel_answer(scores):
    totals = 1 + np.exp(2 * LOG_SCALES)[:, None]
    shrinkage = 1 - 1 / totals + 0 * scores
    log_likelihoods = stats.norm.logpdf(scores, 0, np.sqrt(totals)).sum(axis=1)
    return over_scales(log_likelihoods, shrinkage * scores, shrinkage)


def as_matrix(draws):
    return np.column_stack([np.log(draws["scale"]), draws["effects"]])


def assert_answer(fit, answer, tolerance=0.1):
    log_evidence, mean, sd = answer
    assert fit.reliable
    assert abs(fit.log_evidence - log_evidence) < max(0.02, 4 * fit.log_evidence_error) < 0.2
    draws = as_matrix(fit.sample(jax.random.key(1), 4000))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose(draws.std(axis=0) / sd, 1, atol=tolerance)


@functools.cache
def small_fit():
    return il.fit(funnel, POSITION, args=(SCORES,), **OPTIONS)


MANY_SCORES = 1.5 * np.random.default_rng(0).normal(size=2500)


@functools.cache
def large_fit():
    return il.fit_numpyro(funnel_model, args=(MANY_SCORES,))


def groups(likelihood, size, spread=2):
    """A model of groups z ~ N(mean, scale), whose data are given by `likelihood(z)`."""
    mean = numpyro.sample("mean", dist.Normal(0, 2))
    scale = numpyro.sample("scale", dist.HalfNormal(spread))
    likelihood(numpyro.sample("z", dist.Normal(mean, scale).expand([size])))


def poisson_groups(y, exposure=1, spread=2):
    def likelihood(z):
        numpyro.sample("y", dist.Poisson(exposure * jnp.exp(z)[:, None]), obs=y)

    groups(likelihood, len(y), spread)


def groups_answer(log_likelihoods, z, means, scales, spread=2):
    """From `log_likelihoods[group, z]` on even grids: log Z, and each group's weights on `z`."""
    mean, scale = (axis.reshape(-1, 1) for axis in np.meshgrid(means, scales))
    step, peaks = z[1] - z[0], log_likelihoods.max(axis=1, keepdims=True)
    # The grid cannot hold a narrower prior.
    priors = step * stats.norm.pdf(z, mean, np.maximum(scale, 0.6 * step))
    likelihoods = np.exp(log_likelihoods - peaks)
    masses = priors @ likelihoods.T + 1e-300
    terms = stats.norm.logpdf(mean, 0, 2) + stats.halfnorm.logpdf(scale, 0, spread)
    terms = terms[:, 0] + np.log(masses).sum(axis=1) + peaks.sum()
    cell = (means[1] - means[0]) * (scales[1] - scales[0])
    weights = likelihoods * ((special.softmax(terms)[:, None] / masses).T @ priors)
    return special.logsumexp(terms) + np.log(cell), weights


def moments_on(weights, values):
    mean = weights @ values
    return mean, np.sqrt(weights @ values**2 - mean**2)


def assert_evidence(fit, log_z):
    assert fit.reliable, fit.summary()
    assert abs(float(fit.log_evidence) - log_z) < max(0.05, 4 * fit.log_evidence_error) < 0.5

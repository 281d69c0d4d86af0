"""What `sample` gives of latent sites, in their tails and on their own scales."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import iterlap_jax as il
from iterlap_jax._numerics import noise
from tests.helpers import KEY, assert_moments, quietly
from tests.hierarchies import assert_evidence, groups, groups_answer, moments_on, poisson_groups

pytestmark = pytest.mark.usefixtures("lenient")
Z = np.linspace(-9, 6, 1501)


def assert_field(draws, mean, sd):
    """Of thousands of entries, nearly all are within a tenth, and their total is in place."""
    draws = np.asarray(draws, float)
    assert abs(draws.sum(axis=1).mean() - mean.sum()) < 0.15 * draws.sum(axis=1).std()
    assert abs((draws.mean(axis=0) - mean) / sd).max() < 0.15
    assert np.mean(abs(draws.std(axis=0) / sd - 1) > 0.1) < 0.01
    assert (draws.std(axis=0) / sd).mean() == pytest.approx(1, abs=0.015)


@pytest.mark.slow
def test_gamma_rates_in_a_large_field(tmp_path):
    random = np.random.default_rng(0)
    y = random.poisson(random.gamma(0.5, 6, 3000))

    def model():
        a, b = (numpyro.sample(name, dist.LogNormal()) for name in "ab")
        numpyro.sample(
            "y", dist.Poisson(numpyro.sample("rates", dist.Gamma(a, b).expand([3000]))), obs=y
        )

    grids = np.linspace(-0.95, -0.45, 41), np.linspace(-2.1, -1.5, 41)
    a, b = (np.exp(axis).reshape(-1, 1) for axis in np.meshgrid(*grids))
    values, index, counts = np.unique(y, return_inverse=True, return_counts=True)
    terms = stats.nbinom.logpmf(values, a, b / (1 + b)) @ counts
    terms += stats.norm.logpdf(np.log([a, b])).sum(axis=0)[:, 0]
    weights, means = special.softmax(terms), (a + values) / (b + 1)
    mean = weights @ means
    sd = np.sqrt(weights @ (means / (b + 1) + (means - mean) ** 2))

    fit = il.fit_numpyro(model)
    assert_evidence(fit, special.logsumexp(terms) + np.log(0.0125 * 0.015))
    rates = fit.sample(KEY, 4000)["rates"]
    assert fit.drawn_by == "nested" and (mean[0], sd[0]) == pytest.approx((0.414, 0.6), abs=0.005)
    assert_field(rates, mean[index], sd[index])
    assert_moments(rates.sum(axis=1), 9012, 95)
    il.save(tmp_path / "fit.npz", fit)
    assert np.array_equal(
        il.load(tmp_path / "fit.npz").sample(KEY, 5)["rates"], fit.sample(KEY, 5)["rates"]
    )


def test_each_vector_of_a_latin_hypercube_is_uniform_and_each_entry_is_stratified():
    quantiles = noise.latin_hypercubes(np.uint32(1), np.arange(500, dtype=np.uint32), 500, 6, 40)
    assert (np.sort(6 * quantiles, axis=1).astype(int) == np.arange(6)[:, None]).all()
    rows = quantiles.reshape(-1, 40)
    assert max(stats.kstest(column, "uniform").statistic for column in rows.T) < 0.003
    assert abs(np.corrcoef(rows.T) - np.eye(40)).max() < 0.08


def many_counts():
    random = np.random.default_rng(0)
    y = random.poisson(np.exp(random.normal(size=3000)))
    y[:2] = 0
    terms = stats.poisson.logpmf(y[:, None], np.exp(Z))
    return y[:, None], *groups_answer(
        terms, Z, np.linspace(-0.2, 0.2, 21), np.linspace(0.8, 1.2, 21)
    )


@pytest.mark.slow
def test_rates_of_many_poisson_groups():
    y, log_z, weights = many_counts()
    fit = il.fit_numpyro(poisson_groups, args=(y,))
    assert_evidence(fit, log_z)
    assert_field(np.exp(fit.sample(KEY, 4000)["z"]), *moments_on(weights, np.exp(Z)))


@pytest.mark.slow
def test_a_link_that_is_flat_at_the_start_and_at_the_mode():
    y = many_counts()[0]

    def likelihood(z):
        numpyro.sample("y", dist.Poisson(jnp.exp(z)), obs=y[:, 0])
        numpyro.factor("link", -10 * jnp.maximum(z[0] - z[1] - 0.6, 0) ** 2)

    fit = il.fit_numpyro(groups, args=(likelihood, 3000))
    z = fit.sample(KEY, 4000)["z"]
    assert fit.reliable
    assert_moments(z[:, 0] - z[:, 1], -0.401, 0.83, 0.15)


@pytest.mark.slow
def test_a_large_field_that_only_looks_gaussian_is_found_out():
    scores = np.append([0, 0], np.random.default_rng(0).normal(0, 1.4, 2100))

    def likelihood(z):
        numpyro.sample("y", dist.Normal(z), obs=scores)
        gap = jnp.abs(z[0] - z[1])
        numpyro.factor("link", -3.0 * ((gap > 0.9) & (gap < 1.4)))

    fit = quietly(il.fit_numpyro, groups, args=(likelihood, len(scores)), chains=False)
    assert fit.status == il.Status.WRONG_STRUCTURE


@pytest.mark.slow
def test_rates_along_a_poisson_chain(optimised):
    random, size, memory, step = np.random.default_rng(0), 2200, 0.7, 0.5
    states = np.zeros(size)
    for at in range(size):
        states[at] = memory * states[at - 1] + step * random.normal()
    y, z = random.poisson(np.exp(states)), np.linspace(-5, 4, 181)

    def density(p):
        steps = p["z"] - memory * jnp.append(0, p["z"][:-1])
        return (y * p["z"] - jnp.exp(p["z"]) - 0.5 * (steps / step) ** 2).sum() - p["other"] ** 2

    # Forwards and backwards on a grid.
    moves, seen = (
        stats.norm.pdf(z, memory * z[:, None], step),
        stats.poisson.pmf(y[:, None], np.exp(z)),
    )
    ahead, behind = np.ones((2, size, len(z)))
    for at in range(size):
        ahead[at] = seen[at] * (ahead[at - 1] @ moves if at else stats.norm.pdf(z, 0, step))
        behind[-1 - at] = moves @ (seen[-at] * behind[-at]) if at else 1
        ahead[at], behind[-1 - at] = (row / row.sum() for row in (ahead[at], behind[-1 - at]))
    weights = ahead * behind / (ahead * behind).sum(axis=1, keepdims=True)
    fit = il.fit(density, {"z": np.zeros(size), "other": 0.0}, latent=["z"])
    assert fit.reliable and fit.drawn_by == "nested"
    assert_field(np.exp(fit.sample(KEY, 4000)["z"]), *moments_on(weights, np.exp(z)))


@pytest.mark.slow
@pytest.mark.parametrize("size", [40, pytest.param(2100, marks=pytest.mark.long)])
def test_one_group_with_two_modes(size, optimised):
    random = np.random.default_rng(0)
    y = random.normal(size=(size, 1)) + 0.2 * random.standard_t(4, (size, 5))
    y[0] = 1.0, 1.05, 3.15, 3.2, 3.25

    def likelihood(z):
        numpyro.sample("y", dist.StudentT(4, z[:, None], 0.2), obs=y)

    z, reach = np.linspace(-5, 5, 1001), 5 / size**0.5
    terms = sum(stats.t.logpdf(column[:, None], 4, z, 0.2) for column in y.T)
    grids = np.linspace(-reach, reach, 41), np.linspace(1 - 0.7 * reach, 1 + 1.2 * reach, 41)
    log_z, weights = groups_answer(terms, z, *grids)
    fit = il.fit_numpyro(groups, args=(likelihood, size))
    assert_evidence(fit, log_z)
    assert fit.drawn_by == "nested"
    assert_moments(fit.sample(KEY, 8000)["z"], *moments_on(weights, z), 0.15)

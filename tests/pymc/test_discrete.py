"""Discrete variables of PyMC models, against sums and quadrature by hand."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import iterlap_jax as il
from benchmarks import gallery_models
from benchmarks.change_point import COUNTS, YEARS, change_point_answer
from tests.discrete_answers import (
    SEEN,
    assert_frequencies,
    occupancy_answer,
)
from tests.helpers import KEY, assert_moments, assert_right, on_grid
from tests.pymc.test_fits import fit_of

pytestmark = pytest.mark.filterwarnings("ignore:.*missing values", "ignore:invalid value .* cast")


def test_the_change_point_of_the_gallery():
    fit = il.fit_pymc(gallery_models.change_point(pm.DiscreteUniform))
    assert_right(fit, -187.470)
    assert_moments(fit.sample(KEY, 8000)["change"], 41.65, 2.25, 0.08)


def test_a_change_point_with_missing_counts():
    counts = np.where(np.isin(YEARS, [39, 83]), np.nan, COUNTS)
    with pm.Model():
        change = pm.DiscreteUniform("change", 1851, 1960)
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        pm.Poisson("y", pm.math.switch(change >= 1851 + YEARS, early, late), observed=counts)
        data = il.sample_pymc(2000, random_seed=0, initvals={"change": 1900, late: 1})
        predicted = pm.sample_posterior_predictive(data.isel(draw=slice(5)), progressbar=False)
    (log_z, chances), posterior = change_point_answer(counts), data.posterior
    assert posterior.attrs["log_evidence"] == pytest.approx(log_z, abs=0.01)
    assert_frequencies(posterior["change"].values.ravel() - 1851, chances)
    assert predicted.posterior_predictive["y"].shape == (4, 5, 110)

    rates = np.where(posterior["change"] >= 1890, posterior["early"], posterior["late"]).ravel()
    imputed = posterior["y_unobserved"].values[..., 0].ravel()
    assert_frequencies(imputed, stats.poisson.pmf(np.arange(30)[:, None], rates).mean(axis=1))
    assert (posterior["y"].values[..., 39].ravel() == imputed).all()


@pytest.mark.parametrize("by_visit", [False, True])
def test_occupancy(by_visit):
    sites, visits = np.divmod(np.arange(4 * len(SEEN)), 4)

    def build():
        present = pm.Bernoulli("present", pm.Uniform("share"), shape=len(SEEN))
        pm.Deterministic("occupied", present.sum())
        chance = present * pm.Uniform("chance")
        if by_visit:
            pm.Bernoulli("seen", chance[sites], observed=visits < SEEN[sites])
        else:
            pm.Binomial("seen", 4, chance, observed=SEEN)

    fit, (log_z, mean, sd, unseen) = fit_of(build), occupancy_answer()
    assert_right(fit, log_z - by_visit * np.log(special.comb(4, SEEN)).sum(), mean, sd, "share")
    draws = fit.sample(KEY, 8000)
    assert draws["present"][:, SEEN > 0].all()
    assert (draws["occupied"] == draws["present"].sum(axis=1)).all()
    np.testing.assert_allclose(draws["present"][:, SEEN == 0].mean(axis=0), unseen, atol=0.025)


def test_labels_of_a_mixture_have_the_evidence_of_their_sum():
    random = np.random.default_rng(0)
    y, grid = random.normal(random.choice([-3, 0, 3], 200)), np.linspace(0.5, 1.5, 400)
    shares, means, sds = np.array([0.2, 0.3, 0.5]), np.array([-3, 0, 3.0]), np.array([1, 2, 1.0])

    def build():
        labels = pm.Categorical("labels", shares, shape=200)
        scales = pm.HalfNormal("scale") * sds
        pm.Normal("y", pm.math.constant(means)[labels], scales[labels], observed=y)

    parts = shares * stats.norm.pdf(y[:, None], means, grid[:, None, None] * sds)
    log_values = np.log(parts.sum(axis=2)).sum(axis=1) + stats.halfnorm.logpdf(grid)
    fit = fit_of(build)
    assert_right(fit, on_grid(log_values, grid)[0])
    chances = np.tensordot(special.softmax(log_values), parts / parts.sum(2, keepdims=True), 1)
    found = (fit.sample(KEY, 8000)["labels"][..., None] == np.arange(3)).mean(axis=0)
    np.testing.assert_allclose(found, chances, atol=0.025)


def test_a_count_whose_limit_is_another_count():
    def build():
        size = pm.Truncated("size", pm.Poisson.dist(20), upper=70)
        pm.Binomial("y", pm.Binomial("alive", size, 0.5), pm.Beta("chance", 2, 2), observed=9)

    alive = np.arange(9, 71)
    terms = stats.poisson.logpmf(alive, 10) + stats.betabinom.logpmf(9, alive, 2, 2)
    fit = fit_of(build)
    assert_right(fit, special.logsumexp(terms))
    draws = fit.sample(KEY, 8000)
    assert_frequencies(draws["alive"] - 9, special.softmax(terms))
    assert_frequencies(draws["size"] - draws["alive"], stats.poisson.pmf(np.arange(50), 10))


@pytest.mark.parametrize(
    ("prior", "chances"),
    [
        (lambda: pm.BetaBinomial("k", 2, 3, 4), stats.betabinom.pmf(range(5), 4, 2, 3)),
        (lambda: pm.HyperGeometric("k", 9, 5, 4), stats.hypergeom.pmf(range(5), 9, 5, 4)),
        (lambda: pm.ZeroInflatedBinomial("k", 0.8, 2, 0.5), [0.4, 0.4, 0.2]),
        (lambda: pm.Censored("k", pm.Geometric.dist(0.5), 0, 3), [0, 0.5, 0.25, 0.25]),
        (
            lambda: pm.OrderedLogistic("k", 0, np.log([1 / 3, 3]), compute_p=False),
            [0.25, 0.5, 0.25],
        ),
    ],
)
def test_the_range_of_each_distribution(prior, chances):
    fit = fit_of(lambda: pm.Normal("y", prior() + pm.Normal("x"), observed=3.0))
    terms = chances * stats.norm.pdf(3, np.arange(len(chances)), 2**0.5)
    assert_right(fit, np.log(terms.sum()))
    assert_frequencies(fit.sample(KEY, 8000)["k"], terms / terms.sum())


def test_missing_counts_with_an_excess_of_zeros():
    y = np.array([0, 0, np.nan, 504, 489, 0])
    fit = fit_of(lambda: pm.ZeroInflatedPoisson("y", pm.Uniform("share"), 500, observed=y))
    assert_right(fit, special.betaln(3, 4) + stats.poisson.logpmf([504, 489], 500).sum())
    imputed = fit.sample(KEY, 4000)["y"][:, 2]
    assert (imputed > 0).mean() == pytest.approx(3 / 7, abs=0.025)
    assert_moments(imputed[imputed > 0], 500, 500**0.5)


def test_each_member_of_a_batch_has_its_own_labels():
    with pm.Model() as model:
        seen = pm.Data("seen", SEEN)
        present = pm.Bernoulli("present", pm.Uniform("share"), shape=len(SEEN))
        pm.Binomial("y", 4, present * pm.Uniform("chance"), observed=seen)
    fits = il.fit_each(model, [{"seen": SEEN}, {"seen": SEEN[::-1]}])
    np.testing.assert_allclose(fits.log_evidence, occupancy_answer()[0], atol=0.05)
    always = fits.sample(KEY, 500)["present"].all(axis=1)
    assert always.tolist() == [(SEEN > 0).tolist(), (SEEN > 0)[::-1].tolist()]


def markov_chain(x):
    states = pm.Bernoulli("k", 0.5, shape=50)
    pm.Potential("ties", x * pm.math.eq(states[1:], states[:-1]).sum())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: pm.Normal("y", x + pm.Poisson("k", 3), observed=1), "'k'.* no finite range"),
        (
            lambda x: pm.Normal("y", pm.DiscreteUniform("k", 1, 10**7), observed=1),
            "'k'.* 10,000,000",
        ),
        (markov_chain, r"'k'.* 10\^15 combinations"),
        (lambda x: pm.Normal("y", pm.Multinomial("k", 3, [0.5, 0.5]), observed=[1, 2]), "'k'"),
        (lambda x: pm.Uniform("u", 0, 1 + pm.Bernoulli("k", 0.5)), "support of 'u' depends on 'k'"),
        (
            lambda x: pm.Normal(
                "y", pm.math.stack([x, -x])[pm.DiscreteUniform("k", 1, 2)], observed=1
            ),
            "'y' cannot be computed: index .*out of",
        ),
    ],
)
def test_what_cannot_be_summed_out_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        fit_of(lambda: build(pm.Normal("x")))

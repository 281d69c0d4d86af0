"""Discrete sites of NumPyro models, in float32, against sums and quadrature by hand."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import iterlap_jax as il
from benchmarks.change_point import COUNTS, YEARS, change_point_answer
from iterlap_jax._model.discrete.imputation import draw_integers
from iterlap_jax._numerics import noise
from tests.discrete_answers import (
    SEEN,
    assert_frequencies,
    occupancy_answer,
)
from tests.helpers import KEY, assert_moments, assert_right, on_grid

pytestmark = pytest.mark.usefixtures("lenient")
Y = np.array([-2.1, -1.2, 0.2, 1.4, 2.2, 2.9])


def change_point(counts):
    change = numpyro.sample("change", dist.DiscreteUniform(0, len(counts) - 1))
    early, late = (numpyro.sample(name, dist.Exponential(1.0)) for name in ("early", "late"))
    rate = numpyro.deterministic("rate", jnp.where(np.arange(len(counts)) <= change, early, late))
    numpyro.sample("y", dist.Poisson(rate), obs=counts)


@functools.cache
def change_point_fit():
    return il.fit_numpyro(change_point, args=(COUNTS,))


def test_a_change_point_and_what_follows_from_it():
    fit, (log_z, chances) = change_point_fit(), change_point_answer(COUNTS)
    assert_right(fit, log_z)
    draws = jax.device_get(fit.sample(KEY, 8000))
    assert_frequencies(draws["change"], chances)
    is_early = draws["change"][:, None] >= YEARS
    expected = np.where(is_early, draws["early"][:, None], draws["late"][:, None])
    np.testing.assert_array_equal(draws["rate"], expected)
    assert np.isfinite(fit.log_prob({name: x[0] for name, x in draws.items()}))


def test_a_corner_has_a_bin_for_each_discrete_value():
    axes = il.plot.corner(change_point_fit(), axes=Figure().subplots(3, 3))
    assert [ax.get_xlabel() for ax in axes[-1]] == ["change", "early", "late"]
    assert {(bar.get_x() % 1, bar.get_width()) for bar in axes[0, 0].patches} == {(0.5, 1)}


def test_every_group_of_an_export_has_the_same_discrete_draws(tmp_path):
    il.save(tmp_path / "fit.npz", change_point_fit())
    data = il.to_arviz(KEY, il.load(tmp_path / "fit.npz"), 300, log_prior=True)
    np.testing.assert_array_equal(
        data.posterior["change"][0], change_point_fit().sample(KEY, 300)["change"]
    )
    expected = stats.poisson.logpmf(COUNTS, data.posterior["rate"])
    np.testing.assert_allclose(data.log_likelihood["y"], expected, atol=1e-4)
    np.testing.assert_allclose(data.log_prior["change"], -np.log(110), rtol=1e-6)
    np.testing.assert_allclose(data.log_prior["late"], -data.posterior["late"], rtol=1e-5)


def test_occupancy_with_impossible_values():
    def model():
        share, chance = (numpyro.sample(name, dist.Uniform()) for name in ("share", "chance"))
        with numpyro.plate("sites", len(SEEN)):
            present = numpyro.sample("present", dist.Bernoulli(share))
            numpyro.sample("seen", dist.Binomial(4, present * chance), obs=SEEN)

    fit, (log_z, mean, sd, unseen) = il.fit_numpyro(model), occupancy_answer()
    assert_right(fit, log_z, mean, sd, "share")
    present = np.asarray(fit.sample(KEY, 8000)["present"])
    assert present[:, SEEN > 0].all()
    np.testing.assert_allclose(present[:, SEEN == 0].mean(axis=0), unseen, atol=0.025)


def test_labels_that_share_a_scalar_are_drawn_jointly():
    def model():
        mean = numpyro.sample("mean", dist.Normal())
        gap = 1 + 2 * numpyro.sample("is_wide", dist.Bernoulli(0.3))
        labels = numpyro.sample("labels", dist.Bernoulli(0.5).expand([6]).to_event(1))
        numpyro.factor("y", dist.Normal(mean + gap * labels).log_prob(Y).sum())

    cases = np.array(list(itertools.product((0, 1), repeat=7)))
    residuals = Y - (1 + 2 * cases[:, :1]) * cases[:, 1:]
    terms = stats.multivariate_normal(cov=np.eye(6) + 1).logpdf(residuals) - 6 * np.log(2)
    terms += stats.bernoulli.logpmf(cases[:, 0], 0.3)
    fit = il.fit_numpyro(model)
    assert_right(fit, special.logsumexp(terms))
    draws = fit.sample(KEY, 20_000)
    numbers = np.column_stack([draws["is_wide"], draws["labels"]]) @ 2 ** np.arange(7)[::-1]
    assert_frequencies(numbers, special.softmax(terms))


def test_a_large_unknown_count_whose_coefficients_float32_would_spoil():
    seen, sizes = np.array([30_100, 29_800]), np.arange(59_000, 62_001)

    def model():
        size = numpyro.sample("size", dist.DiscreteUniform(59_000, 62_000))
        chance = numpyro.sample("chance", dist.Beta(20_000.0, 20_000.0))
        numpyro.sample("seen", dist.Binomial(size, chance), obs=seen)

    first = stats.betabinom.logpmf(seen[0], sizes, 20_000, 20_000)
    second = stats.betabinom.logpmf(seen[1], sizes, 20_000 + seen[0], 20_000 + sizes - seen[0])
    log_z, mean, sd = on_grid(first + second - np.log(len(sizes)), sizes)
    fit = il.fit_numpyro(model)
    assert fit.reliable and fit.log_evidence == pytest.approx(log_z, abs=0.05)
    assert_moments(fit.sample(KEY, 4000)["size"], mean, sd)


def test_each_discrete_value_may_have_a_narrow_mode_of_its_own():
    shifts, sds = np.random.default_rng(1).normal(0, 2, (3, 8)), np.array([0.05, 0.2, 0.1])

    def model():
        k = numpyro.sample("k", dist.Categorical(np.ones(3) / 3))
        mean = numpyro.sample("x", dist.Normal(0, 5).expand([8])) + jnp.asarray(shifts)[k]
        numpyro.sample("y", dist.Normal(mean, jnp.asarray(sds)[k]), obs=np.zeros(8))

    terms = stats.norm.logpdf(shifts, 0, np.hypot(5, sds)[:, None]).sum(axis=1) - np.log(3)
    fit = il.fit_numpyro(model)
    assert_right(fit, special.logsumexp(terms))
    assert_frequencies(fit.sample(KEY, 8000)["k"], special.softmax(terms))


def test_missing_counts_are_imputed():
    counts, is_known = COUNTS[:10], np.arange(10) != 3

    def model():
        rate = numpyro.sample("rate", dist.Exponential(1.0))
        with numpyro.plate("rows", 10):
            numpyro.sample("y", dist.Poisson(rate), obs=counts, obs_mask=is_known)

    fit, total = il.fit_numpyro(model), counts[is_known].sum()
    assert_right(fit, change_point_answer(counts[is_known], places=[9])[0])
    draws = np.asarray(fit.sample(KEY, 8000)["y"])
    assert (draws[:, is_known] == counts[is_known]).all()
    assert_frequencies(draws[:, 3], stats.nbinom.pmf(np.arange(40), 1 + total, 10 / 11))


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (dist.Poisson(0.01), stats.poisson(0.01)),
        (dist.Poisson(2e5), stats.poisson(2e5)),
        (dist.NegativeBinomial2(40.0, 0.5), stats.nbinom(0.5, 0.5 / 40.5)),
        (dist.Binomial(1000, 0.999), stats.binom(1000, 0.999)),
        (dist.DiscreteUniform(-70, -3), stats.randint(-70, -2)),
        (
            dist.ZeroInflatedPoisson(0.95, 900.0),
            stats.rv_discrete(
                values=(n := np.arange(1300), 0.95 * (n == 0) + 0.05 * stats.poisson.pmf(n, 900))
            ),
        ),
    ],
)
def test_draws_from_log_probabilities(prior, exact):
    limits = [getattr(prior.support, f"{x}_bound", np.inf) for x in ("lower", "upper")]
    low, high = (jnp.full(2, limit, float) for limit in limits)
    draw = jax.jit(jax.vmap(functools.partial(draw_integers, prior.log_prob, low, high)))
    draws = np.asarray(draw(noise.words(np.uint32(0), 2000)))
    places = np.unique(draws)
    assert abs((draws.ravel() <= places[:, None]).mean(1) - exact.cdf(places)).max() < 0.03
    assert abs(np.corrcoef(draws.T)[0, 1]) < 0.08


def test_a_markov_chain_is_summed_out_but_not_drawn():
    moves = np.array([[0.9, 0.1], [0.2, 0.8]])

    def model():
        mean = numpyro.sample("mean", dist.Normal())

        def step(state, y):
            state = numpyro.sample("state", dist.Categorical(jnp.asarray(moves)[state]))
            numpyro.sample("y", dist.Normal(mean + 3 * state), obs=y)
            return state, None

        scan(step, 0, Y)

    paths = np.array(list(itertools.product((0, 1), repeat=6)))
    terms = np.log(moves[np.pad(paths, ((0, 0), (1, 0)))[:, :-1], paths]).sum(axis=1)
    terms += stats.multivariate_normal(cov=np.eye(6) + 1).logpdf(Y - 3 * paths)
    with pytest.warns(UserWarning, match="state are tied to each other"):
        fit = il.fit_numpyro(model)
    assert_right(fit, special.logsumexp(terms))
    assert list(fit.sample(KEY, 1)) == ["mean"]
    assert not hasattr(il.to_arviz(KEY, fit, 5), "log_likelihood")


def test_labels_within_labelled_groups_are_summed_out():
    y = np.random.default_rng(0).normal(size=(20, 30))

    def model():
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("groups", 30):
            outer = numpyro.sample("outer", dist.Bernoulli(0.5))
            with numpyro.plate("rows", 20):
                inner = numpyro.sample("inner", dist.Bernoulli(0.5))
                numpyro.sample("y", dist.Normal(mean + outer - inner), obs=y)

    means = 0.3 + np.subtract.outer([0, 1], [0, 1])[..., None, None]
    by_group = stats.norm.pdf(y, means).mean(axis=1).prod(axis=1).mean(axis=0)
    found = jax.jit(il.numpyro_logdensity(model))({"mean": 0.3})
    assert found == pytest.approx(np.log(by_group).sum() + stats.norm.logpdf(0.3), rel=1e-5)


def chosen_predictors(x):
    with numpyro.plate("predictors", 40):
        return numpyro.sample("culprit", dist.Bernoulli(0.5)).sum() * x


@pytest.mark.parametrize(
    ("mean_of", "message"),
    [
        (chosen_predictors, r"10\^12 combinations"),
        (lambda x: x + numpyro.sample("culprit", dist.DiscreteUniform(1, 10**6)), "1,000,000 comb"),
        (lambda x: x + numpyro.sample("culprit", dist.Poisson(3.0)), "no finite range"),
        (lambda x: numpyro.sample("culprit", dist.Multinomial(3, np.ones(2) / 2))[0], "no finite"),
        (
            lambda x: numpyro.sample("culprit", dist.Binomial(1 + (x > 0), 0.5)),
            "depends on a continuous",
        ),
    ],
)
def test_what_cannot_be_summed_out_is_refused_by_name(mean_of, message):
    def model():
        numpyro.sample("y", dist.Normal(mean_of(numpyro.sample("x", dist.Normal()))), obs=1.0)

    with pytest.raises(ValueError, match=f"cannot sum out 'culprit'.*{message}"):
        il.fit_numpyro(model)


def test_change_points_of_series_of_unequal_lengths():
    datasets = [{"counts": COUNTS[first:last]} for first, last in ((30, 50), (25, 60), (33, 52))]
    fits = il.fit_each(change_point, datasets)
    for fit, data, drawn in zip(fits, datasets, fits.sample(KEY, 8000)["change"], strict=True):
        log_z, chances = change_point_answer(**data)
        assert_right(fit, log_z)
        assert_frequencies(drawn, chances)


@pytest.mark.long
def test_under_jit_and_vmap():
    def answers(counts):
        fit = il.fit_numpyro(change_point, args=(counts,))
        return fit.log_evidence, fit.sample(KEY, 8000)["change"]

    series = np.stack([COUNTS[20:60], COUNTS[30:70]])
    for counts, found, drawn in zip(series, *jax.jit(jax.vmap(answers))(series), strict=True):
        log_z, chances = change_point_answer(counts)
        assert found == pytest.approx(log_z, abs=0.05)
        assert_frequencies(drawn, chances)

"""The density that is fitted is PyMC's own, or the model is refused."""

import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import iterlap_jax as il
from iterlap_jax._adapters import pymc_operations
from tests.helpers import KEY, assert_moments, assert_right, on_grid, quietly

pytestmark = pytest.mark.usefixtures("lenient")
GRID = np.linspace(-8, 8, 4001)


def test_a_check_in_a_branch_that_is_not_taken_rules_nothing_out():
    with pm.Model():
        z, mean = pm.Bernoulli("z", 0.5), pm.Normal("mean")
        branches = pm.logp(pm.Poisson.dist(mean), 0), pm.logp(pm.Normal.dist(mean, 1), 0)
        pm.Potential("either", pt.switch(z, *branches))
        fit = il.fit_pymc()
    assert_right(fit, -1.303)
    assert fit.sample(KEY, 20_000)["z"].mean() == pytest.approx(0.481, abs=0.02)


def test_an_inner_check_on_discrete_values_ties_no_rows():
    y, scales = np.array([0.3, -1.0, 2.0] * 10), np.array([1.0, 2.0])
    with pm.Model():
        z, mean = pm.Bernoulli("z", 0.5, shape=30), pm.Normal("mean")
        pm.Potential("y", 1.0 + pm.logp(pm.Normal.dist(mean, pt.as_tensor(scales)[z]), y))
        fit = il.fit_pymc()
    terms = stats.norm.pdf(y[:, None], GRID[:, None, None], scales).mean(axis=2)
    expected = on_grid(stats.norm.logpdf(GRID) + np.log(terms).sum(axis=1) + 30, GRID)
    assert_right(fit, *expected, site="mean")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (
            lambda x: pt.log(pt.hyp2f1(1.43 + 0.1 * pt.tanh(x), 1.7, 2.43, 0.999)),
            lambda x: np.log(special.hyp2f1(1.43 + 0.1 * np.tanh(x), 1.7, 2.43, 0.999)),
        ),
        (
            lambda x: pt.inc_subtensor(pt.zeros(2)[[0, 0]], x, ignore_duplicates=True).sum(),
            lambda x: x,
        ),
        (
            lambda x: 1.0 * pt.unravel_index(1 + (x > 0) * 0, (2, 3), order="F")[0] * x,
            lambda x: x,
        ),
    ],
    ids=["hyp2f1", "ignore_duplicates", "unravel_index"],
)
def test_operations_whose_jax_form_differs(term, expected):
    with pm.Model():
        pm.Potential("term", term(pm.Normal("x")))
        fit = il.fit_pymc()
    assert_right(fit, *on_grid(stats.norm.logpdf(GRID) + expected(GRID), GRID), site="x")


def pareto_nbd(shape, log, gammaln, hyp2f1):
    """The log likelihood of four customers, whose rate of leaving puts 2F1 near z = 1."""
    purchases, last = np.array([0, 2, 5, 1.0]), np.array([0, 20, 35, 2.0])
    end, alpha, s, beta = 39.0, 10.0, 0.6, 0.05
    total = shape + s + purchases

    def tail(time):
        return hyp2f1(total, s + 1, total + 1, (alpha - beta) / (alpha + time)) / (
            (alpha + time) ** total
        )

    stays = (alpha + end) ** -(shape + purchases) * (beta + end) ** -s
    either = log(stays + s / total * (tail(last) - tail(end)))
    return (gammaln(shape + purchases) - gammaln(shape) + shape * np.log(alpha) + either).sum(-1)


def test_a_pareto_nbd_model():
    with pm.Model():
        shape = pm.Gamma("shape", 4, 3)
        pm.Potential("customers", pareto_nbd(shape, pt.log, pt.gammaln, pt.hyp2f1))
        fit = il.fit_pymc()
    grid = np.linspace(0.01, 8, 800)
    likelihood = pareto_nbd(grid[:, None], np.log, special.gammaln, special.hyp2f1)
    expected = on_grid(stats.gamma.logpdf(grid, 4, scale=1 / 3) + likelihood, grid)
    assert_right(fit, *expected, site="shape")


@pytest.mark.parametrize("is_discrete", [False, True])
def test_any_other_is_refused_by_the_oracle(is_discrete, monkeypatch):
    monkeypatch.setitem(pymc_operations._OWN_FORMS, "Tanh", jnp.sin)
    with pm.Model() as model:
        shift = pm.Bernoulli("z", 0.5) if is_discrete else 0
        pm.Normal("y", pt.tanh(3 * pm.Normal("x")) + shift, observed=pm.Data("data", [0.5, 0.7]))
    with pytest.raises(ValueError, match="operation in 'y' differs from PyMC's own"):
        quietly(il.fit_pymc, model)
    if not is_discrete:
        with pytest.raises(ValueError, match=r"datasets\[0\].* in 'y' differs"):
            quietly(il.fit_each, model, [{"data": [0.1, 0.2, 0.9]}])


def test_entries_that_sum_to_one_may_be_negative():
    with pm.Model():
        pm.Normal("x", shape=2, transform=pm.distributions.transforms.sum_to_1)
        fit = il.fit_pymc()
    assert_right(fit, stats.norm.logpdf(1, 0, 2**0.5), 0.5, 0.5**0.5, site="x")


def test_an_index_out_of_range_within_a_scan_is_refused():
    with pm.Model():
        effects = pm.Normal("effects", shape=3)
        means = pytensor.scan(
            lambda at, total, effects: total + effects[at],
            pm.Data("group", [1, 2, 3]),
            pt.zeros(()),
            effects,
            return_updates=False,
        )
        pm.Normal("y", means, observed=[0.0, 1, 2])
        with pytest.raises(ValueError, match="out of"):
            il.fit_pymc()


def test_a_rate_of_exactly_zero():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1) * np.arange(3), observed=[0, 1, 3])
        fit = il.fit_pymc()
    assert_right(fit, np.log(8 / 6 * 120 / 4**6), 1.5, 0.612, site="rate")


def test_a_chance_of_exactly_zero():
    times, events = np.array([0.0, 1, 2, 0.5]), np.array([0, 1, 0, 1])
    with pm.Model():
        hazard = pt.exp(pm.Normal("x"))
        pm.Bernoulli("y", 1 - pt.exp(-hazard * times), observed=events)
        fit = il.fit_pymc()
    chances = -np.expm1(-np.exp(GRID)[:, None] * times)
    log_values = stats.norm.logpdf(GRID) + stats.bernoulli.logpmf(events, chances).sum(axis=1)
    assert_right(fit, *on_grid(log_values, GRID), site="x")


def test_an_interpolated_prior():
    points = np.linspace(-3, 5, 50)
    heights = stats.gamma.pdf(points + 3.1, 3)
    with pm.Model():
        pm.Normal("y", pm.Interpolated("x", points, heights), observed=1.0)
        fit = il.fit_pymc()
    grid = np.linspace(-3, 5, 4001)
    prior = np.interp(grid, points, heights) / np.trapezoid(heights, points)
    assert_right(fit, *on_grid(np.log(prior) + stats.norm.logpdf(1, grid), grid), site="x")


def test_an_imputed_count_with_a_far_part():
    with pm.Model():
        pm.Normal("x")
        pm.Mixture("count", [0.5, 0.5], pm.Poisson.dist([5, 1e5]))
        counts = il.fit_pymc().sample(KEY, 2000)["count"]
    assert (counts > 100).mean() == pytest.approx(0.5, abs=0.04)
    assert_moments(counts[counts < 100], 5, 5**0.5)
    assert_moments(counts[counts > 100], 1e5, 1e5**0.5)


def gamma_groups():
    import bambi
    import pandas as pd

    random, group = np.random.default_rng(0), np.repeat(np.arange(20), 6)
    x = random.normal(size=120)
    y = random.gamma(4, 1 / (4 * (0.01 + 0.001 * x + random.normal(0, 0.002, 20)[group])))
    return bambi.Model("y ~ x + (1|g)", pd.DataFrame({"y": y, "x": x, "g": group}), family="gamma")


def test_a_start_behind_a_wall():
    fit = il.fit_pymc(gamma_groups())
    assert fit.sample(KEY, 4000)["Intercept"].mean() == pytest.approx(0.01, abs=0.002)


def test_an_assertion_that_fails_within_the_mass_of_a_nested_fit_is_flagged():
    with pm.Model():
        mean = pm.Normal("mean", initval=-1)
        checked = pytensor.raise_op.Assert("too high")(mean, mean < 0.35)
        effects = pm.Normal("effects", checked, shape=6)
        pm.Normal("y", effects, observed=[-1.0, 0.2, 0.4, 1.1, -0.3, 0.6])
        fit = quietly(il.fit_pymc, latent=("effects",))
    assert fit.status == il.Status.SOLVER_FAILS

"""Everyday models that are awkward to fit, and PyMC's own switches."""

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import special, stats

import iterlap_jax as il
from benchmarks import gallery_models
from iterlap_jax._adapters.pymc_model import trace_model
from tests.helpers import (
    KEY,
    assert_moments,
    assert_reliable_or_advised_anew,
    assert_right,
    quietly,
)
from tests.hierarchies import assert_evidence

TRANSFORMS = pm.distributions.transforms


def fit_formula(formula, frame, **options):
    model = bambi.Model(formula, pd.DataFrame(frame), center_predictors=False, **options)
    model.build()
    fit = il.fit_pymc(model.backend.model)
    return fit, fit.sample(KEY, 4000)


@pytest.mark.slow
def test_skewed_units():
    random = np.random.default_rng(0)
    y = random.binomial(10, random.beta(0.7, 6, 2500))
    with pm.Model():
        rates = pm.Beta("rates", pm.LogNormal("a", 0, 2), pm.LogNormal("b", 0, 2), shape=2500)
        pm.Binomial("y", 10, rates, observed=y)
        fit = il.fit_pymc()
    grids = np.linspace(-0.9, 0.2, 45), np.linspace(1.2, 2.4, 49)
    a, b = (np.exp(axis).reshape(-1, 1) for axis in np.meshgrid(*grids))
    terms = stats.betabinom.logpmf(np.arange(11), 10, a, b) @ np.bincount(y, minlength=11)
    terms += stats.norm.logpdf(np.log([a, b]), 0, 2).sum(axis=0)[:, 0]
    assert_evidence(fit, special.logsumexp(terms) + 2 * np.log(0.025))
    weights, given = special.softmax(terms), stats.beta(a + np.arange(11), b + 10 - np.arange(11))
    mean = weights @ given.mean()
    sd = np.sqrt(weights @ (given.var() + (given.mean() - mean) ** 2))
    assert fit.drawn_by == "nested"
    assert_moments(fit.sample(KEY, 4000)["rates"], mean[y], sd[y], 0.15)


@pytest.mark.slow
def test_a_predictor_that_must_stay_positive():
    random, g = np.random.default_rng(0), np.repeat(np.arange(20), 6)
    x = random.uniform(-1, 1, 120)
    y = random.gamma(4, 1 / (4 * (1.2 + 0.2 * x + random.normal(0, 0.3, 20)[g])))
    fit, draws = fit_formula("y ~ x + (1|g)", {"y": y, "x": x, "g": g}, family="gamma")
    assert_evidence(fit, -70.13)
    assert_moments(draws["Intercept"], 1.306, 0.096, 0.15)
    assert_moments(draws["1|g_sigma"], 0.301, 0.095, 0.15)


@pytest.mark.slow
def test_an_effect_for_each_row_beside_the_noise():
    random, site = np.random.default_rng(0), np.repeat(np.arange(6), 10)
    x = 1.0 * (site >= 3)
    y = 5 + x + random.normal(0, 0.7, 6)[site] + random.normal(size=60)
    frame = {"y": y, "x": x, "site": site, "row": np.arange(60)}
    fit, draws = fit_formula("y ~ x + (1|site) + (1|row)", frame)
    assert_evidence(fit, -90.857)
    assert_moments(draws["1|row_sigma"], 0.631, 0.288, 0.15)
    assert_moments(draws["sigma"], 0.553, 0.296, 0.15)


@pytest.mark.slow
def test_a_jump_in_the_density():
    fit = il.fit_pymc(gallery_models.change_point())
    assert_evidence(fit, -187.460)
    assert_moments(fit.sample(KEY, 4000)["change"], 42.15, 2.27, 0.15)


@pytest.mark.long
@pytest.mark.parametrize("name", ["frailty", "media_mix"])
def test_no_advice_has_been_followed_already(name, optimised):
    assert_reliable_or_advised_anew(quietly(il.fit_pymc, getattr(gallery_models, name)()))


def standard_normal(value):
    return -0.5 * value**2 - 0.5 * np.log(2 * np.pi)


def two_normals(centre, **options):
    parts = pm.Normal.dist([centre, centre + 1], 1)
    return pm.Mixture("x", [0.5, 0.5], parts, initval=centre + 1, **options)


@pytest.mark.parametrize(
    ("prior", "is_improper"),
    [
        (
            lambda: pm.HalfNormal(
                "x", 10, default_transform=TRANSFORMS.Interval(0, 1), initval=0.5
            ),
            True,
        ),
        (
            lambda: pm.Uniform("x", 0, 2, default_transform=TRANSFORMS.Interval(0, 1), initval=0.5),
            True,
        ),
        (
            lambda: pm.CustomDist("x", logp=standard_normal, transform=TRANSFORMS.log, initval=1),
            True,
        ),
        (lambda: pm.CustomDist("x", logp=lambda x: -(x**2)), True),
        (lambda: two_normals(0, transform=TRANSFORMS.log), True),
        (lambda: two_normals(20, transform=TRANSFORMS.log), False),
        (lambda: pm.CustomDist("x", logp=lambda x: -x, transform=TRANSFORMS.log, initval=1), False),
        (lambda: pm.CustomDist("x", logp=standard_normal, shape=3), False),
        (lambda: pm.HalfCauchy("x", 5, default_transform=TRANSFORMS.log_exp_m1), False),
        (lambda: pm.Uniform("x", 0, pm.HalfNormal("high")), False),
    ],
)
def test_a_prior_is_named_if_it_does_not_integrate_to_one(prior, is_improper, x64):
    with pm.Model() as model:
        prior()
    assert trace_model(model).improper == ("x",) * is_improper


def test_a_latent_censored_variable_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"'x' is free, but its prior puts mass"):
        pm.Censored("x", pm.Normal.dist(), 0, None)
        il.fit_pymc()


def test_a_potential_that_forbids_a_region_leaves_no_draw_there():
    with pm.Model():
        pm.Potential("wall", pt.switch(pm.Normal("x", initval=1) < 0, -np.inf, 0))
        fit = il.fit_pymc()
    assert_right(fit, np.log(0.5), stats.halfnorm.mean(), stats.halfnorm.std(), "x")
    assert fit.sample(KEY, 100_000)["x"].min() >= 0


@pytest.mark.parametrize("check_bounds", [True, False])
def test_the_checks_of_parameters_can_be_turned_off(check_bounds, x64):
    with pm.Model(check_bounds=check_bounds) as model:
        pm.Poisson("y", pm.Normal("rate"), observed=[0])
    found = trace_model(model).log_joint({"rate": np.float64(-0.5)})
    with model:
        assert found == pytest.approx(model.compile_logp(mode="FAST_COMPILE")({"rate": -0.5}))
    assert np.isfinite(found) != check_bounds


def test_an_assertion_on_values_is_kept():
    def fit(limit):
        with pm.Model():
            x = pm.Normal("x")
            pm.Normal("y", Assert("x is too large")(x, x < limit), observed=0)
            return quietly(il.fit_pymc)

    assert_right(fit(8.0), stats.norm.logpdf(0, 0, 2**0.5))
    assert fit(0.5).status == il.Status.SOLVER_FAILS
    with pytest.raises(ValueError, match="x is too large"):
        fit(-1e9)


def test_an_angle_with_named_dimensions():
    dims = pytest.importorskip("pymc.dims")
    if not hasattr(dims, "VonMises"):
        pytest.skip("this PyMC has no pymc.dims.VonMises")
    with pm.Model(coords={"site": ["a", "b"]}):
        dims.VonMises("x", 0, 2, dims="site")
        assert_right(il.fit_pymc(), 0, 0, stats.vonmises_line(2).std(), "x")

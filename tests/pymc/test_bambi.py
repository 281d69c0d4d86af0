"""Bambi's models, against what its own `fit` gives."""

import functools
import inspect

import arviz
import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.figure import Figure
from scipy import special

import iterlap_jax as il
from tests.helpers import KEY, pointwise_loo

DRAWS = "chain", "draw"


@functools.cache
def frame():
    """No predictor has a mean near zero, so a centred intercept would be far off."""
    random, size = np.random.default_rng(0), 160
    x, w, group = random.normal(5, 1, size), random.uniform(1, 4, size), np.arange(size) % 8
    kind = random.choice(["p", "q", "r"], size)
    eta = 0.6 * (x - 5) + 0.5 * (kind == "q") + random.normal(0, 0.7, 8)[group]
    grades = pd.cut(
        eta + random.logistic(size=size), [-99, -0.5, 1, 99], labels=["lo", "mid", "hi"]
    )
    return pd.DataFrame(
        {"x": x, "w": w, "kind": kind, "g": [f"g{8 - at}" for at in group], "trials": 8}
        | {"y": random.normal(eta + np.sin(1.5 * w)), "counts": random.poisson(np.exp(eta))}
        | {"hits": random.binomial(8, special.expit(eta)), "grade": grades}
        | {"vote": np.where(grades == "lo", "no", "yes"), "party": np.asarray(grades)}
        | {"time": random.gamma(3, np.exp(eta) / 3), "share": special.expit(random.normal(eta))}
        | {"status": random.choice(["none", "right"], size)}
    )


def aliased():
    model = bambi.Model(bambi.Formula("y ~ x * kind + (1|g)", "sigma ~ w"), frame())
    model.set_alias({"mu": {"Intercept": "a", "x": "slope", "1|g": "u"}, "sigma": {"w": "growth"}})
    return model


def with_hsgp():
    lacks_argument = "drop_first" not in inspect.signature(pm.gp.HSGP).parameters
    if lacks_argument and bambi.__version__.startswith("0.21."):
        pytest.skip("Bambi 0.21 cannot build an HSGP term on this PyMC")
    scales = {
        "sigma": bambi.Prior("HalfNormal", sigma=1),
        "ell": bambi.Prior("Gamma", mu=1, sigma=0.1),
    }
    term = "hsgp(w, m=6, c=1.5)"
    return bambi.Model(f"y ~ x + {term}", frame(), priors={term: scales})


def of(formula, family="gaussian", **options):
    return lambda: bambi.Model(formula, frame(), family=family, **options)


MODELS = {
    "poisson, groups": of("counts ~ x + (1|g)", "poisson"),
    "distributional, aliases": aliased,
    "categorical": of("party ~ x + kind", "categorical"),
    "hsgp": with_hsgp,
    "splines": of("y ~ x + bs(w, df=4)", "t"),
    "bernoulli": of("vote['yes'] ~ x + kind", "bernoulli", link="probit"),
    "binomial, centred groups": of("p(hits, trials) ~ x + (1|g)", "binomial", noncentered=False),
    "slopes of a factor": of("y ~ x + (kind|g)"),
    "negative binomial, offset": of("counts ~ x + offset(np.log(w))", "negativebinomial"),
    "zero-inflated": of(bambi.Formula("counts ~ x", "psi ~ w"), "zero_inflated_poisson"),
    "gamma": of("time ~ x", "gamma", link="log"),
    "beta": of("share ~ x", "beta"),
    "ordinal": of("grade ~ x", "cumulative"),
    "censored": of("censored(time, status) ~ x", "weibull", link="log"),
    "uncentred": of("y ~ x", center_predictors=False),
    "bounded intercept": of("y ~ x", priors={"Intercept": bambi.Prior("HalfNormal", sigma=1)}),
}
GROUPS, ALIASED = list(MODELS)[:2]


@functools.cache
def ours(name):
    model = MODELS[name]()
    return model, il.fit_pymc(model)


@functools.cache
def theirs(name):
    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    options["idata_kwargs"] = {"log_likelihood": True}
    return ours(name)[0].fit(4000, random_seed=0, target_accept=0.9, **options)


def exported(fit):
    return il.to_arviz(KEY, fit, 2000, num_chains=4)


def assert_alike(found, expected):
    assert found.dims == expected.dims
    for dim in found.dims[2:]:
        assert found[dim].values.tolist() == expected[dim].values.tolist()
    sd = expected.std(DRAWS)
    assert (abs(found.mean(DRAWS) - expected.mean(DRAWS)) <= 0.15 * sd).all(), found.name
    assert (abs(found.std(DRAWS) - sd) <= 0.15 * sd).all(), found.name


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x == GROUPS else [pytest.mark.long]) for x in MODELS]
)
def test_the_posterior_the_predictions_and_loo_are_bambis(name):
    (model, fit), expected = ours(name), theirs(name)
    found, parent = exported(fit), model.family.likelihood.parent
    assert fit.reliable and set(found.posterior.data_vars) == set(expected.posterior.data_vars)
    assert found.posterior.attrs["modeling_interface"] == "bambi"
    for variable in found.posterior.data_vars:
        assert_alike(found.posterior[variable], expected.posterior[variable])
    new = frame()[:7].assign(x=np.linspace(3, 7, 7))
    assert_alike(
        *(model.predict(x, data=new, inplace=False).posterior[parent] for x in (found, expected))
    )
    np.testing.assert_allclose(pointwise_loo(found), pointwise_loo(expected), atol=0.1)


def test_new_groups_and_interpret_from_a_saved_fit(tmp_path):
    (model, fit), expected = ours(GROUPS), theirs(GROUPS)
    il.save(tmp_path / "fit.npz", fit)
    loaded, fresh = il.load(tmp_path / "fit.npz"), MODELS[GROUPS]()
    assert loaded.summary() == fit.summary()
    new = pd.DataFrame({"x": [5.0], "g": ["unseen"]})
    means = [
        fresh.predict(data, data=new, sample_new_groups=True, inplace=False)
        .posterior["mu"]
        .median()
        for data in (exported(loaded), expected)
    ]
    assert float(means[0]) == pytest.approx(float(means[1]), rel=0.1)
    tables = [
        bambi.interpret.predictions(model, data, {"x": np.array([4.0, 6.0])})
        for data in (exported(loaded), expected)
    ]
    np.testing.assert_allclose(*(getattr(x, "summary", x)["estimate"] for x in tables), rtol=0.02)


def test_positions_have_bambis_intercept():
    fit = ours(ALIASED)[1]
    draws = fit.sample(KEY, 3)
    position = {name: values[0] for name, values in draws.items()}
    assert "mu" not in draws
    assert fit.constrain(fit.unconstrain(position))["a"] == pytest.approx(position["a"])
    assert fit.log_prob(position) > fit.log_prob(position | {"a": position["a"] + 3}) + 10


def test_the_inner_model_warns_if_it_is_centred(recwarn):
    for is_centred in False, True:
        model = bambi.Model("y ~ x", frame(), center_predictors=is_centred)
        model.build()
        inner = il.fit_pymc(model.backend.model)
        caught = [x for x in recwarn if "Pass the Bambi model itself" in str(x.message)]
        assert [x.filename for x in caught] == [__file__] * is_centred
    assert inner.log_evidence == pytest.approx(il.fit_pymc(model).log_evidence, abs=0.01)


def test_bambis_own_options():
    model = ours(GROUPS)[0]
    options = {"omit_offsets": False, "include_response_params": True}
    data = il.sample_pymc(50, model=model, chains=2, idata_kwargs={"log_prior": True}, **options)
    assert {"1|g_offset", "mu"} < set(data.posterior.data_vars)
    assert set(data.log_prior.data_vars) == {"Intercept", "x", "1|g_sigma", "1|g_offset"}
    named = il.sample_pymc(50, model=model, var_names=["x", "1|g_offset"])
    assert set(named.posterior.data_vars) == {"x", "1|g_offset"}
    with pytest.raises(TypeError, match=r"write sample_pymc\(model=model\)"):
        il.sample_pymc(model)


@pytest.mark.skipif(not hasattr(arviz, "psense_summary"), reason="needs ArviZ 1")
def test_prior_sensitivity_finds_a_prior_at_odds_with_the_data():
    priors = {"x": bambi.Prior("Normal", mu=0, sigma=0.1)}
    groups = {"log_prior": True, "log_likelihood": True}
    data = il.sample_pymc(model=of("y ~ x", priors=priors)(), random_seed=0, idata_kwargs=groups)
    table = arviz.psense_summary(data)
    assert "conflict" in table.loc["x", "diagnosis"]


def test_tables_and_plots_lead_with_the_coefficients():
    fit, groups = ours(GROUPS)[1], sorted(set(frame().g))
    rows = ["Intercept", "x", "1|g_sigma", *(f"1|g[{group}]" for group in groups)]
    table = fit.summary().split("\n\n")[1].splitlines()
    assert [line.split()[0] for line in table[1:-1]] == rows
    assert table[-1] == "Not shown unless named: 1|g_offset."
    ax = il.plot.forest(fit, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == rows
    corner = il.plot.corner(fit, axes=Figure().subplots(3, 3))
    assert [ax.get_xlabel() for ax in corner[-1]] == rows[:3]

    corner = il.plot.corner(fit, ["1|g[g2]", "1|g[3]"], axes=Figure().subplots(2, 2))
    assert [ax.get_xlabel() for ax in corner[-1]] == ["1|g[g2]", "1|g[g4]"]
    ax = il.plot.forest(fit, ["1|g"], ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == groups

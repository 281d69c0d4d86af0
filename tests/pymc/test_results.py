"""What can be done with a PyMC fit, with x64 off as PyMC leaves it."""

import copy
import functools
import pickle
import warnings

import arviz
import jax
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from matplotlib.figure import Figure
from scipy import stats

import iterlap_jax as il
from tests.helpers import (
    KEY,
    assert_moments,
    assert_right,
    finish,
    normal_mean_answers,
    pointwise_loo,
    start_python,
)
from tests.test_docs import WITH_PYMC, fits_of_examples

Y = np.random.default_rng(0).normal(1, 1, 12)
LABELS = list("abcdefghijkl")
FAR = 1.7e9  # float32 has a step of 128 there.


@functools.cache
def mean_fit(prior_sd=3.0):
    with pm.Model(coords={"row": LABELS}) as model:
        centre, weights = pm.Data("centre", FAR), pm.Data("weights", np.ones(12), dims="row")
        mean = pm.Normal("mean", centre, prior_sd)
        fitted = pm.Deterministic("fitted", mean * weights, dims="row")
        pm.Normal("y", fitted, observed=FAR + Y, dims="row")
    return model, il.fit_pymc(model)


def test_every_result_keeps_float64():
    fit, variance = mean_fit()[1], 1 / (12 + 1 / 9)
    exact = stats.norm(FAR + variance * Y.sum(), variance**0.5)
    assert not jax.config.jax_enable_x64
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_right(fit, normal_mean_answers(Y, 3)[0], exact.mean(), exact.std(), "mean")
        assert fit.log_prob({"mean": FAR + 1}) == pytest.approx(exact.logpdf(FAR + 1), abs=0.02)
        assert fit.mixture.marginal(0).mean()[0] == pytest.approx(exact.mean(), abs=0.02)
        assert fit.outer.covariance()[0, 0] == pytest.approx(variance, rel=0.05)
        assert fit.constrain(fit.unconstrain({"mean": FAR + 1}))["fitted"][0] == FAR + 1
        assert "Reliable" in repr(fit) and "dim=1" in repr(fit.mixture)
        corner = il.plot.corner(fit, ["mean"], axes=Figure().subplots())[0, 0]
        assert np.mean(corner.get_xlim()) == pytest.approx(exact.mean(), abs=0.1)
        assert il.plot.history(fit, ax=Figure().subplots()).lines


def test_jax_code_is_told_to_enable_x64():
    model, fit = mean_fit()
    for use in (
        lambda: jax.jit(lambda key: fit.sample(key, 3))(KEY),
        lambda: jax.jit(lambda fit: fit.sample(KEY, 3))(fit),
        lambda: jax.vmap(lambda key: il.fit_pymc(model, key=key))(KEY[None]),
        lambda: il.to_numpyro(fit),
    ):
        with pytest.raises((TypeError, ValueError), match="jax_enable_x64"):
            use()
    with jax.enable_x64(True):
        draws = jax.jit(lambda key: fit.sample(key, 3))(KEY)
    np.testing.assert_allclose(draws["mean"], fit.sample(KEY, 3)["mean"], rtol=1e-14)


def test_with_x64_on_it_is_an_ordinary_fit(x64):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 3), observed=Y)
    assert isinstance(il.fit_pymc(model).sample(KEY, 3)["mean"], jax.Array)
    fit = jax.jit(lambda key: il.fit_pymc(model, key=key, method=il.Laplace()))(KEY)
    assert_right(fit, normal_mean_answers(Y, 3)[0])


def test_a_float32_model():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("y", pm.Normal("mean", 0, 3), observed=Y)
        fit = il.fit_pymc()
    assert fit.log_evidence.dtype == np.float32
    assert_right(fit, normal_mean_answers(Y, 3)[0])


def test_saving_and_copying(tmp_path):
    model, fit = mean_fit()
    il.save(tmp_path / "fit.npz", fit)
    loaded, copies = il.load(tmp_path / "fit.npz"), [copy.deepcopy(fit)]
    copies.append(pickle.loads(pickle.dumps(fit)))
    for other in loaded, *copies:
        assert np.array_equal(other.sample(KEY, 9)["mean"], fit.sample(KEY, 9)["mean"])
        terms = [il.to_arviz(KEY, one, 9).log_likelihood["y"] for one in (fit, other)]
        np.testing.assert_allclose(*terms)
    assert_right(il.fit_pymc(model, warm_start=loaded), fit.log_evidence)


def test_loo_and_compare():
    data = {sd: il.to_arviz(KEY, mean_fit(sd)[1], 2000, num_chains=2) for sd in (3.0, 0.1)}
    for sd, own in data.items():
        found = pointwise_loo(own).sel(row=LABELS)
        np.testing.assert_allclose(found, normal_mean_answers(Y, sd)[1], atol=0.03)
    assert list(arviz.compare({"tight": data[0.1], "wide": data[3.0]}).index) == ["wide", "tight"]
    ranked = il.compare({sd: mean_fit(sd)[1] for sd in (0.1, 3.0)})
    gap = normal_mean_answers(Y, 0.1)[0] - normal_mean_answers(Y, 3)[0]
    assert ranked.names == (3.0, 0.1)
    assert ranked.log_bayes_factor[1] == pytest.approx(gap, abs=0.02)


def test_pymc_predicts_from_the_draws():
    model, fit = mean_fit()
    data, variance = il.to_arviz(KEY, fit, 4000), 1 / (12 + 1 / 9)
    assert data.posterior["fitted"].dims == ("chain", "draw", "row")
    assert data.observed_data["y"].sel(row="c") == FAR + Y[2]
    # Were `centre` missing from the constant data, PyMC would draw `mean` from its prior.
    new = pm.sample_posterior_predictive(data, model, random_seed=0, progressbar=False)
    predicted = new.posterior_predictive["y"].values[0]
    assert_moments(predicted, FAR + variance * Y.sum(), np.sqrt(1 + variance), 0.07)


def test_labels_of_every_kind():
    pairs = pd.MultiIndex.from_product([["a"], ["x", "y"]])
    with pm.Model(coords={"pair": pairs, "day": pd.date_range("2020", periods=3)}) as model:
        model.add_coord("copy", length=2)
        mean = pm.Normal("mean", dims="day")
        # Bambi's ordinal families have such labels, which do not fit.
        pm.Deterministic("steps", mean[1:] - mean[:-1], dims="day")
        pm.Normal("paired", dims="pair")
        pm.MvNormal("y", mean, np.eye(3), observed=np.ones((2, 3)), dims=("copy", "day"))
        data = il.to_arviz(KEY, il.fit_pymc(), 5)
    assert data.posterior["pair"].values.tolist() == list(pairs)
    assert data.posterior["steps"].dims[2:] == ("steps_dim_0",)
    assert data.observed_data["y"].dims == ("copy", "day")
    assert data.log_likelihood["y"].dims == ("chain", "draw", "copy")


def test_many_rows_are_computed_in_float64_when_read():
    y = np.linspace(-100, 100, 40_000)
    with pm.Model():
        pm.Normal("y", pm.Normal("mean", FAR), 50.1, observed=FAR + y)
        data = il.to_arviz(KEY, il.fit_pymc(), 1000)
    expected = stats.norm.logpdf(FAR + y, float(data.posterior["mean"][0, 7]), 50.1)
    np.testing.assert_allclose(data.log_likelihood["y"][0, 7], expected, rtol=1e-9)


@pytest.mark.parametrize("page", WITH_PYMC, ids=lambda page: page.name)
def test_the_manuals_examples(page):
    fits = fits_of_examples(page)
    assert fits and all(fit.reliable for fit in fits)


SETTINGS = """
import os, sys, jax, pymc as pm, pytensor, iterlap_jax as il
x64, pytensor.config.floatX = sys.argv[1] == "True", sys.argv[2]
jax.config.update("jax_enable_x64", x64)
flags = os.environ.get("XLA_FLAGS")
for _ in range(2):
    with pm.Model():
        pm.Normal("x", shape=(2, 2))
        assert il.fit_pymc().reliable
    assert (jax.config.jax_enable_x64, jax.device_count()) == (x64, 1)
    assert os.environ.get("XLA_FLAGS") == flags
import pymc.sampling.jax
with pm.Model():
    pm.Normal("x")
    assert il.fit_pymc().reliable
print(jax.config.jax_enable_x64)
"""


@pytest.mark.parametrize(("x64", "float_type"), [(False, "float64"), (True, "float32")])
def test_jaxs_settings_stay_and_pymcs_own_samplers_still_get_theirs(x64, float_type):
    assert finish(start_python("-c", SETTINGS, x64, float_type)).strip() == str(not x64)

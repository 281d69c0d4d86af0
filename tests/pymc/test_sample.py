"""`sample_pymc` in the place of `pm.sample`, and saved fits of PyMC's models."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import iterlap_jax as il
from tests.helpers import KEY, assert_moments, assert_trees_close, normal_mean_answers

Y = np.random.default_rng(0).normal(1, 1, 12)


@functools.cache
def mean_model():
    with pm.Model(coords={"row": list("abcdefghijkl")}) as model:
        mean = pm.Normal("mean", 0, 3)
        fitted = pm.Deterministic(
            "fitted", mean * pm.Data("x", np.ones(12), dims="row"), dims="row"
        )
        pm.Normal("y", fitted, observed=Y, dims="row")
    return model


def sample(*args, **options):
    with mean_model():
        return il.sample_pymc(*args, **options)


def groups_of(data):
    return set(data.children if hasattr(data, "children") else data.groups())


def test_it_returns_what_pm_sample_does():
    found = sample(random_seed=1)
    expected = pm.sample(5, tune=5, chains=1, model=mean_model(), progressbar=False)
    assert type(found) is type(expected) and groups_of(found) == groups_of(expected)
    for group in "posterior", "observed_data", "constant_data":
        dims = (
            {name: x.dims for name, x in own[group].data_vars.items()} for own in (found, expected)
        )
        assert next(dims) == next(dims)
    posterior, variance = found.posterior, 1 / (12 + 1 / 9)
    assert posterior["mean"].shape == found.sample_stats["diverging"].shape == (4, 1000)
    assert_moments(posterior["mean"].values.ravel(), variance * Y.sum(), variance**0.5)
    assert posterior.attrs["log_evidence"] == pytest.approx(normal_mean_answers(Y, 3)[0], abs=0.01)
    assert posterior.attrs["reliable"] == 1 and posterior.attrs["verdict"].startswith("Reliable")
    pm.compute_log_likelihood(found, model=mean_model(), progressbar=False)
    assert found.log_likelihood["y"].shape == (4, 1000, 12)


def test_a_model_can_be_fitted_again_after_predicting():
    with pm.Model():
        pm.Normal("y", pm.Normal("mean", 0, 3), observed=Y)
        pm.sample_posterior_predictive(il.sample_pymc(2), progressbar=False)
        assert il.fit_pymc().log_evidence == pytest.approx(normal_mean_answers(Y, 3)[0], abs=0.01)


def test_seeds():
    seeds = 1, 1, np.random.default_rng(1), None, None, [1, 2], np.random.RandomState(1)
    firsts = [sample(1, chains=1, random_seed=seed).posterior["mean"].item() for seed in seeds]
    assert firsts[0] == firsts[1] == firsts[2] and len(set(firsts)) == 5


def test_the_choice_of_variables_and_groups():
    groups = {"log_prior": ["mean"], "log_likelihood": True, "coords": {"row": np.arange(12) + 1}}
    data = sample(
        7,
        chains=2,
        var_names=["mean"],
        initvals=[{"mean": 1}, None, {"mean": 2}],
        idata_kwargs=groups,
    )
    mean = data.posterior["mean"].values
    assert list(data.posterior.data_vars) == ["mean"] and mean.shape == (2, 7)
    np.testing.assert_allclose(data.log_prior["mean"], stats.norm.logpdf(mean, 0, 3))
    np.testing.assert_allclose(data.log_likelihood["y"].sel(row=1), stats.norm.logpdf(Y[0], mean))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tune": 500, "target_accept": 0.9}, "no use for tune, target_accept"),
        ({"return_inferencedata": False}, "return_inferencedata=False"),
        ({"idata_kwargs": {"save_warmup": True}}, "save_warmup"),
        ({"omit_offsets": False}, "omit_offsets without a Bambi model"),
        ({"var_names": ["y"]}, "posterior has no variable 'y'"),
        ({"var_names": []}, "var_names is empty"),
        ({"initvals": {"fitted": Y}}, r"some of the sites \['mean'\]"),
        ({"initvals": 1.0}, "initvals must be a dict"),
        ({"chains": True}, "chains must be a Python integer"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"random_seed": "one"}, "random_seed must be"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(**options)


def test_an_unreliable_fit_warns_and_says_so():
    with pm.Model(), pytest.warns(il.UnreliableFitWarning) as caught:
        pm.Exponential("scale", 1)
        data = il.sample_pymc(10, method=il.Laplace())
    assert caught.pop(il.UnreliableFitWarning).filename == __file__
    assert (
        data.posterior.attrs["reliable"] == 0 and "NOT RELIABLE" in data.posterior.attrs["verdict"]
    )


def test_a_saved_fit_keeps_its_labels_and_supports(tmp_path):
    days = pd.date_range("2020-01-01", periods=2)
    with pm.Model(coords={"subject": [3, 1, 2], "day": days}):
        effect = pm.ZeroSumNormal("effect", dims="subject")
        factor = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.3))[0]
        pm.Deterministic("scaled", factor @ pm.Normal("z", dims="day"), dims="day")
        pm.Normal("y", effect, 0.1, observed=[-1, 3, -2])
        fit = il.fit_pymc(latent=())
    il.save(tmp_path / "fit.npz", fit)
    loaded = il.load(tmp_path / "fit.npz")
    assert loaded.summary() == fit.summary() and "cov_corr[0,1]" in fit.summary()
    assert_trees_close(loaded.sample(KEY, 5), fit.sample(KEY, 5), atol=1e-12)
    assert loaded.to_dataframe("effect[1]")["mean"].item() == pytest.approx(3 / 1.01, abs=0.02)
    for name in "scaled", "effect":
        assert (
            il.to_arviz(KEY, loaded, 5)
            .posterior[name]
            .equals(il.to_arviz(KEY, fit, 5).posterior[name])
        )

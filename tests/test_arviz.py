"""What a NumPyro fit brings to ArviZ, and the memory that a large model's results need."""

import copy
import functools
import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from scipy import stats

import iterlap_jax as il
from tests.helpers import KEY, normal_mean_answers, peak_bytes, pointwise_loo

pytestmark = pytest.mark.usefixtures("lenient")
Y = np.random.default_rng(0).normal(1, 1, 12)


def mean_model(y, prior_sd):
    mean = numpyro.sample("mean", dist.Normal(0, prior_sd))
    numpyro.factor("nothing", 0.0)
    with numpyro.plate("rows", len(y)):
        numpyro.deterministic("residuals", y - mean)
        numpyro.sample("y", dist.Normal(mean), obs=y)


@functools.cache
def mean_fit(prior_sd=3.0):
    return il.fit_numpyro(mean_model, args=(Y, prior_sd))


def test_loo_matches_its_closed_form_and_compares_models():
    data = {sd: il.to_arviz(KEY, mean_fit(sd), 2000, num_chains=2) for sd in (3.0, 0.1)}
    for sd, own in data.items():
        np.testing.assert_allclose(pointwise_loo(own), normal_mean_answers(Y, sd)[1], atol=0.03)
    assert list(data[3.0].log_likelihood.data_vars) == ["y"]
    assert np.array_equal(data[3.0].observed_data["y"], Y)
    assert list(arviz.compare({"tight": data[0.1], "wide": data[3.0]}).index) == ["wide", "tight"]


def test_plates_name_dimensions_and_default_names_remain():
    plain = il.to_arviz(KEY, mean_fit(), 10)
    assert plain.posterior["residuals"].dims == ("chain", "draw", "residuals_dim_0")
    assert plain.log_likelihood["y"].dims == ("chain", "draw", "rows")
    labelled = il.to_arviz(KEY, mean_fit(), 10, coords={"rows": list("abcdefghijkl")})
    assert labelled.observed_data["y"].sel(rows="c") == Y[2]
    residuals = labelled.posterior["residuals"].sel(rows="c")
    np.testing.assert_allclose(residuals, Y[2] - labelled.posterior["mean"], atol=1e-6)
    assert not hasattr(il.to_arviz(KEY, mean_fit(), 10, log_likelihood=False), "log_likelihood")


def test_the_data_are_those_of_the_fit_and_copies_keep_them():
    y = Y.copy()
    fit = il.fit_numpyro(mean_model, args=(y, 3.0))
    y[:] = 0
    for own in fit, copy.deepcopy(fit), pickle.loads(pickle.dumps(fit)):
        data = il.to_arviz(KEY, own, 5)
        expected = stats.norm.logpdf(Y, data.posterior["mean"].values[..., None])
        np.testing.assert_allclose(data.log_likelihood["y"], expected, rtol=1e-5)
        assert np.array_equal(data.observed_data["y"], Y)


def test_fits_of_different_numbers_of_rows_still_stack():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 3))), obs=y)

    fits = [il.fit_numpyro(model, args=(y,)) for y in (Y, Y[:5])]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)
    expected = [normal_mean_answers(y, 3)[0] for y in (Y, Y[:5])]
    np.testing.assert_allclose(stacked.log_evidence, expected, atol=0.01)


def test_vector_and_computed_observations():
    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 3))
        with numpyro.plate("rows", 3):
            pairs = dist.Normal(mean).expand([2]).to_event(1)
            numpyro.sample("pairs", pairs, obs=jnp.exp(Y[:6].reshape(3, 2)))
        numpyro.sample("residual", dist.Normal(), obs=1 - mean)

    data = il.to_arviz(KEY, il.fit_numpyro(model), 7)
    assert data.observed_data["pairs"].dims == ("rows", "pairs_dim_1")
    np.testing.assert_allclose(data.observed_data["pairs"].values.ravel(), np.exp(Y[:6]), 1e-5)
    assert data.log_likelihood["pairs"].dims == ("chain", "draw", "rows")
    assert "residual" not in data.observed_data


@pytest.mark.parametrize("is_nan", [np.isnan, jnp.isnan])
def test_loo_of_the_rows_that_are_not_missing(is_nan):
    y = np.where(np.arange(12) == 4, np.nan, Y)

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 3))
        with numpyro.plate("rows", 12):
            numpyro.sample("y", dist.Normal(mean), obs=np.nan_to_num(y), obs_mask=~is_nan(y))

    data = il.to_arviz(KEY, il.fit_numpyro(model), 4000)
    found, seen = pointwise_loo(data), np.delete(Y, 4)
    np.testing.assert_allclose(found, normal_mean_answers(seen, 3)[1], atol=0.03)
    assert 4 not in found["y_observed_row"] and 11 in found["y_observed_row"]
    np.testing.assert_allclose(data.observed_data["y_observed"], seen, rtol=1e-6)


def test_a_deterministic_site_may_be_a_pytree():
    def model():
        with numpyro.plate("rows", 2):
            x = numpyro.sample("x", dist.Normal())
            numpyro.deterministic("parts", {"double": 2 * x, "pair": (x, -x)})

    fit = il.fit_numpyro(model)
    posterior = il.to_arviz(KEY, fit, 5).posterior
    np.testing.assert_allclose(posterior["parts.pair[1]"], -posterior["x"].values)
    assert "parts.double[1]" in fit.summary()
    ax = il.plot.forest(fit, ["parts.double"], ax=Figure().subplots())
    assert len(ax.get_yticks()) == 2


X = np.linspace(-1, 1, 25_000)


@functools.cache
def long_fit():
    def model():
        a, b = (numpyro.sample(name, dist.Normal()) for name in "ab")
        numpyro.deterministic("sum", a + b)
        numpyro.sample("y", dist.Normal(numpyro.deterministic("fitted", a + b * X), 30), obs=X)

    return il.fit_numpyro(model)


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: il.plot.corner(fit, ["a", "sum"], axes=Figure().subplots(2, 2)),
        lambda fit: il.plot.corner(fit, axes=Figure().subplots(3, 3)),
        lambda fit: il.plot.forest(fit, ["fitted[7]", "b"], ax=Figure().subplots()),
        lambda fit: fit.summary(),
        lambda fit: il.to_arviz(KEY, fit, 4000),
    ],
    ids=["corner", "default corner", "forest", "summary", "to_arviz"],
)
def test_a_large_deterministic_site_is_never_held_whole(use):
    # 4,000 draws of it are 400 MB.
    fit = long_fit()
    assert peak_bytes(lambda: use(fit))[1] < 150e6


def test_large_groups_are_computed_where_they_are_read():
    data = il.to_arviz(KEY, long_fit(), 1000, num_chains=2)
    a, b = (data.posterior[name].values[..., None] for name in "ab")
    rows = [24_999, 3, 12_000]
    terms = data.log_likelihood["y"].isel(y_dim_0=rows)
    np.testing.assert_allclose(terms, stats.norm.logpdf(X[rows], a + b * X[rows], 30), rtol=1e-5)
    np.testing.assert_allclose(data.posterior["fitted"][1, 5], a[1, 5] + b[1, 5] * X, atol=1e-5)
    whole, peak = peak_bytes(lambda: data.log_likelihood["y"].values)
    assert whole.shape == (2, 1000, 25_000) and peak < 1.5 * whole.nbytes
    assert "and 24,997 more" in long_fit().summary()

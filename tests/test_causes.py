"""An unreliable fit leads with its cause, names the parameters, and gives one thing to try."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import stats

import iterlap_jax as il
from benchmarks import hierarchical_models
from iterlap_jax._diagnosis.probes import probe
from tests.helpers import (
    ROOT,
    assert_right,
    on_grid,
    one_of,
    quietly,
    slow_when_compiled,
    verdict_of,
)

pytestmark = pytest.mark.usefixtures("lenient")

RANDOM = np.random.default_rng(0)
X = np.where(np.arange(20) % 7, RANDOM.normal(size=20), np.nan)
CUT = stats.truncnorm.rvs(-3.4 / 0.25, -1.4 / 0.25, 2.4, 0.25, 100, random_state=RANDOM)
POSITION = {"a": 0.5, "b": 0.5, "c": 0.5}


def cut_normal(p):
    mass = norm.cdf(p["b"], -1, 0.25) - norm.cdf(p["b"], 1, 0.25)
    return norm.logpdf(CUT, p["b"], 0.25).sum() - 100 * jnp.log(mass) - p["a"] ** 2 - p["c"] ** 2


def centred(p):
    effects, scale = jnp.stack([p["a"], p["b"]]), jnp.exp(p["c"])
    return norm.logpdf(effects, 0, scale).sum() - effects @ effects - scale


BROKEN, INDEX = one_of(
    masked=lambda p: (
        jnp.where(p["b"] == p["b"], -(p["b"] ** 2), jnp.sqrt(-1 - p["b"] ** 2))
        - 9 * p["a"] ** 2
        - p["c"] ** 4
    ),
    ignored=lambda p: -(p["a"] ** 2) - p["c"] ** 2,
    rising=lambda p: p["b"] - p["a"] ** 2 - p["c"] ** 2,
    levelling=lambda p: -jax.nn.softplus(p["b"]) - p["a"] ** 2 - p["c"] ** 2,
    ridge=lambda p: -(p["a"] ** 2) - (0.3 * p["b"] + 0.7 * p["c"] - 1) ** 2,
    product=lambda p: -(p["a"] ** 2) - 50 * (p["b"] * p["c"] - 1) ** 2,
    slow_tail=lambda p: -0.4 * jnp.log1p(p["b"] ** 2) - p["a"] ** 2 - p["c"] ** 2,
    cut_normal=cut_normal,
    far=lambda p: -(p["a"] ** 2) - (p["b"] - 3e7) ** 2 - p["c"] ** 2,
    centred=centred,
)


@slow_when_compiled
@pytest.mark.parametrize(
    ("name", "cause", "advice"),
    [
        ("masked", "the log density is finite, but its gradient in b is NaN", "jnp.where"),
        ("ignored", "the density does not depend on b,", "proper prior"),
        ("rising", "the density keeps rising, or stays flat, along b,", "proper prior"),
        ("levelling", "the density keeps rising, or stays flat, along b,", "proper prior"),
        ("ridge", "the density", "b, c"),
        ("slow_tail", "the tails of b reach far", "proper prior"),
        ("cut_normal", "the log density is +inf at some values of", "in logs"),
        (
            "far",
            "floating-point rounding is too coarse for the density, at the values of b.",
            "x64",
        ),
        ("centred", "the scale c ", "`latent`"),
    ],
)
def test_the_cause_comes_first(name, cause, advice, jit):
    fit = quietly(il.fit, BROKEN, POSITION, args=(INDEX[name],), jit=jit, chains=False)
    verdict = verdict_of(fit)
    assert verdict.startswith(cause) and advice in verdict, verdict
    assert not fit.diagnostics.l1_error < 1e-3 and not (fit.history.l1_error == 0).any()


@pytest.mark.parametrize("seed", range(1, 8))
def test_an_underflow_is_named_though_no_draw_meets_it(seed):
    options = {"key": jax.random.key(seed), "jit": False, "chains": False}
    fit = quietly(il.fit, BROKEN, POSITION, args=(INDEX["cut_normal"],), **options)
    assert verdict_of(fit).startswith("the log density is +inf at some values of b, as")


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_ridge_names_its_own_parameters_on_any_key(seed):
    options = {"key": jax.random.key(seed), "jit": False, "chains": False}
    fit = quietly(il.fit, BROKEN, POSITION, args=(INDEX["ridge"],), **options)
    assert re.search(r"along (a combination of )?b, c\b", verdict_of(fit)), verdict_of(fit)


@pytest.mark.slow
def test_a_curved_ridge_is_always_flagged_and_mostly_named(jit):
    # Rounding decides how far the mixture follows it, so one key would test luck.
    options = {"args": (INDEX["product"],), "jit": jit, "chains": False}
    fits = [quietly(il.fit, BROKEN, POSITION, key=jax.random.key(x), **options) for x in range(5)]
    assert not any(fit.reliable for fit in fits)
    named = [x for x in map(verdict_of, fits) if x.startswith("many values of b, c fit equally")]
    assert len(named) >= 3 and "Fix or bound" in named[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", INDEX)
def test_chains_hide_none_of_them(name):
    fit = quietly(il.fit, BROKEN, POSITION, args=(INDEX[name],), max_evaluations=500_000)
    assert re.search(r"\b[bc]\b", verdict_of(fit).partition("Failed checks")[0])


@pytest.mark.slow
def test_members_of_a_batch_keep_their_own_causes():
    indices = np.array([INDEX["ignored"], INDEX["masked"], INDEX["ignored"]])
    text = " ".join(quietly(il.fit_batch, BROKEN, POSITION, args=(indices,)).summary().split())
    assert "2 members (0, 2): the density does not depend on b" in text
    assert "1 member (1): the log density is finite, but its gradient in b is NaN" in text


def test_a_saved_fit_keeps_its_cause():
    fit = il.load(ROOT / "tests" / "data" / "format_1_clues.npz")
    assert verdict_of(fit).startswith("the density does not depend on b,")


def test_a_file_without_clues_still_gets_a_verdict(tmp_path):
    il.save(tmp_path / "new.npz", quietly(il.fit, BROKEN, POSITION, args=(INDEX["far"],)))
    with np.load(tmp_path / "new.npz") as arrays:
        np.savez(tmp_path / "old.npz", **{k: v for k, v in arrays.items() if "clues." not in k})
    assert verdict_of(il.load(tmp_path / "old.npz")).startswith("floating-point rounding")


@pytest.mark.slow
@pytest.mark.parametrize("latent", [(), ["slopes"]])
def test_nan_predictors_under_a_mask(latent):
    def model():
        slopes = numpyro.sample("slopes", dist.Normal().expand([2]))
        sd = numpyro.sample("sd", dist.HalfNormal())
        law = dist.Normal(slopes[0] * X + slopes[1], sd, validate_args=False)
        numpyro.sample("y", law.mask(~np.isnan(X)), obs=np.arange(20.0))

    def given(sd):
        covariance = 1 + np.outer(X[seen], X[seen]) + sd**2 * np.eye(len(seen))
        return stats.halfnorm.logpdf(sd) + stats.multivariate_normal.logpdf(seen, cov=covariance)

    seen, sds = np.flatnonzero(~np.isnan(X)), np.linspace(0.01, 12, 600)
    exact = on_grid(np.array(list(map(given, sds))), sds)
    assert_right(il.fit_numpyro(model, latent=latent), exact[0])


@pytest.mark.slow
def test_a_nearly_singular_gaussian_process_is_as_with_x64(optimised):
    x = np.linspace(0, 5, 30)
    y = np.sin(x) + 0.003 * np.random.default_rng(0).normal(size=30)

    def model():
        amplitude, length = (numpyro.sample(name, dist.LogNormal()) for name in ("amp", "length"))
        kernel = amplitude**2 * jnp.exp(-0.5 * ((x[:, None] - x) / length) ** 2)
        numpyro.sample("y", dist.MultivariateNormal(0 * x, kernel + 0.003**2 * np.eye(30)), obs=y)

    fit = il.fit_numpyro(model)
    with jax.enable_x64(True):
        wide = jax.device_get(il.fit_numpyro(model))
    assert fit.reliable and wide.reliable and abs(fit.log_evidence - wide.log_evidence) < 0.02


def test_steps_in_a_density_are_not_taken_for_rounding():
    def logdensity(x):
        return -0.5 * x**2 + 0.3 * (jnp.floor(x) % 2)

    assert all(il.fit(logdensity, 0.5, key=jax.random.key(seed)).reliable for seed in range(3))


def test_the_neck_of_a_funnel_is_not_taken_for_rounding():
    def funnel(x):
        return norm.logpdf(x[0], 0, 4) + norm.logpdf(x[1], 0, jnp.exp(x[0]))

    def evaluate(points):
        return jax.tree.map(np.asarray, jax.vmap(jax.value_and_grad(funnel))(points))

    @np.errstate(all="ignore")  # As in a fit.
    def noise(draws):
        neck, sds = np.array([-12, 0], np.float32), np.ones(2, np.float32)
        return probe(evaluate, neck, sds, np.uint32(0), np.True_, draws)[0].noise

    log_scales = np.linspace(4, -12, 50)
    draws = np.stack([log_scales, np.exp(log_scales)], axis=1).astype(np.float32)
    assert noise(draws) < 1e-4 and noise(None) > 1


@np.errstate(all="ignore")  # As in a fit.
def test_an_entry_that_matters_only_far_away_is_not_called_ignored():
    def plateau(x):
        return -(jnp.maximum(abs(x[0]) - 10, 0) ** 2) - x[1] ** 2

    def evaluate(points):
        return jax.tree.map(np.asarray, jax.vmap(jax.value_and_grad(plateau))(points))

    near = partial(probe, evaluate, np.zeros(3), np.ones(3), np.uint32(0), np.True_)
    (nearby, cost), (afar, higher_cost) = near(), near(is_suspect=np.True_)
    assert nearby.is_ignored.tolist() == [True, False, True]
    assert afar.is_ignored.tolist() == [False, False, True]
    assert higher_cost == cost + 2 * 3


@pytest.mark.slow
def test_a_collapsed_fit_names_its_scale(hierarchical_folder, x64):
    posterior = hierarchical_models.load(hierarchical_folder, "pilots-pilots")
    with pytest.warns(il.UnreliableFitWarning, match="the scale sigma_a ran to zero"):
        fit = il.fit_numpyro(posterior.model, kwargs=posterior.data, latent=(), chains=False)
    assert fit.status == il.Status.NO_MODE and np.isnan(fit.diagnostics.l1_error)

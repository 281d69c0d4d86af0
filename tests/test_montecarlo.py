"""Importance sampling and independence sampling against exact moments, and PSIS against ArviZ."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import iterlap_jax as il
from iterlap_jax._numerics import psis
from tests.helpers import KEY, assert_moments
from tests.shared_fit import ARGS, LOG_Z, MEAN, SD, as_matrix, logdensity, rough_fit


def weighted(key=KEY, size=100_000, **options):
    return il.importance_sample(key, logdensity, rough_fit(), size, args=ARGS, **options)


def test_plain_draws_are_biased_and_weights_remove_the_bias():
    assert abs(rough_fit().sample(KEY, 100_000)["rate"].mean() - 1.5) > 0.2
    result = weighted()
    assert abs(result.log_evidence - LOG_Z) < 4 * result.log_evidence_error < 0.01
    for smoothed in (True, False):
        means = result.expectation(smoothed=smoothed)
        np.testing.assert_allclose([means["rate"], *means["shares"]], MEAN, rtol=0.01)
    assert result.expectation(lambda p: p["rate"] ** 2) == pytest.approx(3, rel=0.02)
    assert result.expectation(lambda p: p["rate"] < 1) == pytest.approx(
        special.gammainc(3, 2), abs=0.01
    )
    assert 60_000 < result.ess < 100_000 and result.pareto_k < 0.5


def test_gaussian_tails_are_too_light_for_this_target():
    assert weighted(df=None).pareto_k > weighted().pareto_k + 0.3


@pytest.mark.parametrize("replace", [True, False])
def test_resampling(replace):
    draws = as_matrix(weighted().resample(KEY, 5000, replace=replace))
    assert_moments(draws, MEAN, SD, 0.06)
    assert replace or len(np.unique(draws, axis=0)) == 5000


def test_both_methods_under_jit_and_vmap():
    def estimate(key, shape):
        options = {"args": (shape, ARGS[1])}
        chain = il.independence_mh(key, logdensity, rough_fit(), 30_000, **options)
        return chain, il.importance_sample(
            key, logdensity, rough_fit(), 30_000, **options
        ).expectation()

    rough_fit()
    chains, means = jax.jit(jax.vmap(estimate))(jax.random.split(KEY), jnp.array([3.0, 4.0]))
    np.testing.assert_allclose(means["rate"], [1.5, 2], rtol=0.02)
    np.testing.assert_allclose(chains.samples["rate"].mean(axis=1), [1.5, 2], rtol=0.03)
    first = as_matrix(jax.tree.map(lambda leaf: leaf[0], chains.samples))
    assert_moments(first, MEAN, SD, 0.04)
    moves = np.mean(np.diff(first[:, 0]) != 0)
    assert 0.5 < moves == pytest.approx(float(chains.acceptance_rate[0]), abs=1e-3)


def test_log_prob_is_in_the_users_space():
    fit = rough_fit()
    draws = fit.sample(KEY, 100_000)
    # Weighting by log_prob must give the evidence, which it would not without the Jacobian.
    log_ratios = jax.vmap(lambda p: logdensity(p, *ARGS) - fit.log_prob(p))(draws)
    assert special.logsumexp(log_ratios) - np.log(100_000) == pytest.approx(LOG_Z, abs=0.03)
    assert fit.log_prob({"rate": -1, "shares": [0.2, 0.3, 0.5]}) == -np.inf
    assert fit.log_prob({"rate": 1, "shares": [0.2, 0.3, 0.9]}) == -np.inf
    np.testing.assert_allclose(
        fit.unconstrain(fit.constrain([0.1, 0.2, 0.3])), [0.1, 0.2, 0.3], atol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weighted(df=0), "df must be"),
        (lambda: weighted(size=0), "num_samples must be at least 1"),
        (lambda: weighted().resample(KEY, 100_001, replace=False), "at most 100000"),
        (lambda: rough_fit().log_prob(rough_fit().sample(KEY, 100_000)), "one position"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("spread", [0.3, 1.0, 3.0])
def test_psis_matches_arviz(spread, x64):
    log_weights = spread * np.random.default_rng(0).standard_normal(4000)
    if arviz.__version__.startswith("0."):
        smoothed, shape = arviz.psislw(log_weights.copy())
    else:
        from arviz_stats.base import array_stats

        smoothed, shape = array_stats.psislw(-log_weights, r_eff=1, axis=-1)
    assert jax.jit(psis.pareto_k)(log_weights) == pytest.approx(float(shape), abs=0.02)
    np.testing.assert_allclose(jax.jit(psis.smooth)(log_weights), smoothed, atol=0.05)


def test_equal_weights_have_no_tail():
    assert jax.jit(psis.pareto_k)(jnp.full(1000, 7.0)) == -1
    np.testing.assert_allclose(jax.jit(psis.smooth)(jnp.full(1000, 7.0)), -np.log(1000), rtol=1e-6)

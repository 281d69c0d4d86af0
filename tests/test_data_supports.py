"""NumPyro models whose data rule out the usual starts, or lack some responses."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import iterlap_jax as il
from benchmarks.targets.case import linear_posterior
from benchmarks.targets.edges import pareto_model
from tests.helpers import KEY, assert_moments, assert_right, long_when_compiled, slow_when_compiled

pytestmark = pytest.mark.usefixtures("lenient")

PARETO = 0.5 * (1 + np.random.default_rng(0).pareto(3, 20))


@slow_when_compiled
@pytest.mark.parametrize("position", [None, {"m": 0.3}])
def test_a_support_that_the_data_set(position, jit):
    fit = il.fit_numpyro(pareto_model, args=(PARETO,), position=position, jit=jit)
    assert_right(fit, -5.678)
    assert fit.diagnostics.num_modes == 1


def test_data_that_no_parameter_allows_is_still_an_error():
    with pytest.raises(ValueError, match="no start has a finite log density"):
        il.fit_numpyro(pareto_model, args=(np.append(PARETO[1:], -1),))


RANDOM = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(30), RANDOM.normal(size=30)])
RESPONSES, IS_SEEN = DESIGN @ [1, 2] + 0.5 * RANDOM.normal(size=30), np.arange(30) % 6 > 0


def regression(law, y):
    slopes = numpyro.sample("slopes", dist.Normal(0, 5).expand([2]))
    with numpyro.plate("rows", 30):
        numpyro.sample("y", law(DESIGN @ slopes, 0.5), obs=y, obs_mask=IS_SEEN)


@long_when_compiled
def test_missing_responses_are_imputed_and_leave_the_evidence_alone(jit):
    y = np.where(IS_SEEN, RESPONSES, np.nan)
    fit = il.fit_numpyro(regression, args=(dist.Normal, y), jit=jit)
    log_z, means, variances = linear_posterior(DESIGN[IS_SEEN], y[IS_SEEN], 5.0, 0.5)
    assert_right(fit, log_z, means, variances**0.5, "slopes")

    seen, unseen = DESIGN[IS_SEEN], DESIGN[~IS_SEEN]
    spread = unseen @ np.linalg.inv(4 * seen.T @ seen + np.eye(2) / 25) @ unseen.T
    draws = fit.sample(KEY, 20_000)["y"]
    assert_moments(draws[:, ~IS_SEEN], unseen @ means, np.sqrt(0.25 + np.diag(spread)))
    np.testing.assert_allclose(draws[0, IS_SEEN], y[IS_SEEN], rtol=1e-6)


def test_missing_responses_that_are_positive():
    fit = il.fit_numpyro(regression, args=(dist.LogNormal, np.exp(RESPONSES)), latent=())
    seen = RESPONSES[IS_SEEN]
    assert_right(fit, linear_posterior(DESIGN[IS_SEEN], seen, 5.0, 0.5)[0] - seen.sum())


@pytest.mark.filterwarnings("ignore:Some algorithms will automatically enumerate")
def test_missing_responses_that_are_binary():
    y = (RESPONSES > 1).astype(int)

    def model():
        chance = numpyro.sample("chance", dist.Uniform())
        with numpyro.plate("rows", 30):
            numpyro.sample("y", dist.Bernoulli(chance), obs=y, obs_mask=IS_SEEN)

    counts = 1 + y[IS_SEEN].sum(), 1 + (1 - y)[IS_SEEN].sum()
    moments = stats.beta.mean(*counts), stats.beta.std(*counts)
    assert_right(il.fit_numpyro(model), special.betaln(*counts), *moments, "chance")

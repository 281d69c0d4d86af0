"""The map that removes a field's skew, on a chain whose steps are logs of gamma variables."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import iterlap_jax as il
from iterlap_jax._fitting.nested import weighing
from tests.helpers import KEY

SHAPE, MEMORY = 25.0, 0.5


def chain(p):
    steps = p["states"] - MEMORY * jnp.append(0, p["states"][:-1]) - 0.1 * p["drift"]
    return SHAPE * (steps - jnp.expm1(steps)).sum() - 0.5 * p["drift"] ** 2


def fit_and_check(size):
    fit = il.fit(chain, {"drift": 0.0, "states": np.zeros(size)}, latent=("states",))
    of_step = special.gammaln(SHAPE) + SHAPE - SHAPE * np.log(SHAPE)
    error = fit.log_evidence - size * of_step - 0.5 * np.log(2 * np.pi)
    assert fit.reliable and abs(error) < 4 * fit.log_evidence_error < 0.15
    states = np.asarray(fit.sample(KEY, 2000)["states"])[:, 30:]
    mean = (special.digamma(SHAPE) - np.log(SHAPE)) / (1 - MEMORY)
    sd = np.sqrt(special.polygamma(1, SHAPE) / (1 - MEMORY**2) + (0.1 / (1 - MEMORY)) ** 2)
    assert states.mean() == pytest.approx(mean, abs=0.03 * sd)
    assert states.std(axis=0).mean() == pytest.approx(sd, rel=0.03)
    return fit


def test_thousands_of_skewed_steps_get_even_weights_for_few_gradients():
    # The Gaussian's log weights have a variance of size / (6 SHAPE) = 20.
    # For weights as even, annealing would need 50,000 gradients on top of the searches.
    figures = fit_and_check(3000).diagnostics
    assert figures.relative_ess > 0.7 and figures.num_evaluations < 25_000


@pytest.mark.slow
def test_anchors_that_the_map_fails_on_are_annealed(monkeypatch):
    transport, num_failures = weighing.transport, []

    def fail_on_one_side(joint, frame, *rest):
        state, log_weights = transport(joint, frame, *rest)
        fails = frame.outer > 1
        num_failures.append(fails.sum())
        return state, np.where(fails, np.nan, log_weights)

    monkeypatch.setattr(weighing, "transport", fail_on_one_side)
    fit_and_check(600)
    assert sum(num_failures) > 20
